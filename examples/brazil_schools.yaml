# Bruhn and others' trial of financial education (2016): pupils were measured, but whole schools were randomised.
name: brazil-schools
units: {path: data/brazil_schools.csv, variant: treatment, cluster: school}
control: 0
metrics:
  test_score: {column: outcome.test.score, covariates: [is.female, failed.at.least.one.school.year]}
