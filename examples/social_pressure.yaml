# Gerber, Green and Larimer's voter mailings (2008): an unequal split, and a pre-period covariate.
# The study randomised households. This table does not identify them, so the confidence intervals are a bit too narrow.
name: social-pressure
units: {path: data/social_pressure.parquet, variant: messages}
control: Control
allocation: {Control: 5, Civic Duty: 1, Hawthorne: 1, Neighbors: 1}
metrics:
  voted: {column: primary2006, covariates: [primary2004]}
