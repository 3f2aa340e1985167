# Morris, White and Crowther (2019), Using simulation studies to evaluate statistical methods: section 7.
title: Three estimators of a log hazard ratio
aims: >-
  What does it cost to assume a constant hazard when it rises, and to assume nothing when it is Weibull?
  This repeats the experiment of Morris, White and Crowther (2019).
seed: 2019
replicates: 1600
grid: {gamma: [1, 1.5]}
constants: {n: 300, log_hazard_ratio: -0.5}
generate: morris_survival.R:draw
truth: log_hazard_ratio
methods:
  exponential: {use: morris_survival.R:parametric, distribution: exponential}
  weibull: {use: morris_survival.R:parametric, distribution: weibull}
  cox: morris_survival.R:cox
summaries:
  - bias
  - coverage
  - bias_eliminated_coverage
  - empirical_se
  - model_se
  - relative_se_error
  - precision_gain: var(weibull.estimate) / var(estimate) - 1
tables:
  performance: {rows: [gamma, summary], columns: [method]}
figures:
  intervals: {kind: zip, panels: [gamma, method]}
published: ../published/morris_survival.csv
