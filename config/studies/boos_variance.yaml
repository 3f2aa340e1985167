# Boos and Osborne, on jackknife standard errors in Monte Carlo studies: Table 2.
title: The jackknife variance of a coefficient of variation
aims: >-
  Is the jackknife variance of the coefficient of variation (CV), and of its logarithm, about unbiased in samples
  of ten, and are the estimates about normal? This repeats the first experiment of Boos and Osborne.
seed: 1
replicates: 4000
constants: {n: 10}
cases:
  - {family: normal, cv: 0.1, population: "norm(10, 1)"}
  - {family: normal, cv: 0.2, population: "norm(5, 1)"}
  - {family: normal, cv: 0.5, population: "norm(2, 1)"}
  - {family: gamma, cv: 0.1, population: "gamma(2, loc=12.1)"}
  - {family: gamma, cv: 0.2, population: "gamma(2, loc=5.1)"}
  - {family: gamma, cv: 0.5, population: "gamma(2, loc=0.8)"}
statistics: [cv, log_cv]
methods:
  jackknife: jackknife
summaries:
  - rb: mean(se^2) / var(estimate)
  - rv: var(estimate) / var(corrected)
  - skewness: skewness(estimate)
  - kurtosis: kurtosis(estimate)
  - rb_corrected: mean(se^2) / var(corrected)
  - skewness_corrected: skewness(corrected)
  - kurtosis_corrected: kurtosis(corrected)
tables:
  table2:
    caption: >-
      Mean jackknife variance over true variance (RB), variance of the plain over the corrected estimate (RV),
      skewness and kurtosis; J marks the corrected estimate (Boos and Osborne's Table 2)
    rows: [cv, family, statistic]
    columns: [summary]
    labels:
      statistic: {cv: CV, log_cv: log CV}
      rb: RB
      rv: RV
      skewness: Skew
      kurtosis: Kurt
      rb_corrected: RB (J)
      skewness_corrected: Skew (J)
      kurtosis_corrected: Kurt (J)
    mcse: range
figures:
  relative_bias:
    caption: The jackknife variance is too large for the plain estimates, and too small for corrected ones of gamma data.
    x: [family, cv]
    y: [rb, rb_corrected]
    color: summary
    panels: [statistic]
    reference: 1
    labels:
      statistic: {cv: CV, log_cv: log CV}
      summary: Mean jackknife variance over true variance
      rb: plain estimate
      rb_corrected: corrected estimate
published: ../published/boos_variance.csv
