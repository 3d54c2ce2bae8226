"""Can it be measured more precisely? Variance-weighted estimators, after Liou and Taylor."""
