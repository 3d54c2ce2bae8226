"""How likely is each size of effect? Posteriors and Bayesian forests, after Taddy and others."""
