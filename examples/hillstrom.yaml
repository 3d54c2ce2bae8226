# Kevin Hillstrom's e-mail test (MineThatData, 2008): one row per customer, three variants.
name: email
units: {path: data/hillstrom.csv, variant: segment}
control: No E-Mail
allocation: {No E-Mail: 1, Mens E-Mail: 1, Womens E-Mail: 1}
metrics:
  visit: {column: visit, covariates: [recency, history], forest: true}
  conversion: {column: conversion, covariates: [recency, history]}
  spend: {column: spend, covariates: [recency, history], role: secondary}
segments: [womens, mens, newbie, channel, zip_code, history]
factors: [recency, history, mens, womens, newbie, channel, zip_code]
