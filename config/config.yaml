# See README.md in this folder.
studies:
  - park_precision
  - boos_variance
  - boos_ftest
  - aguirre_coverage
  - worked_examples
follow_ups:
  - jab_resamples
  - interval_coverage
  - ftest_power
  - median_failure
  - bias_order
  - dependent_data
replications:
  - morris_survival
  - cameron_clusters
replicates: null
