title: The power of the jackknife F test
aims: >-
  Boos and Osborne studied only the size of their test for equal coefficients of variation (CV). This adds its power,
  beside a normal-theory test, and that of Miller's test for equal variances, beside Bartlett's and Brown–Forsythe.
seed: 1
replicates: 5000
grid:
  # Three groups with a mean of 10. The last one's standard deviation, and so its CV, is `ratio` times the others'.
  population:
    normal: ["norm(10, 1)", "norm(10, 1)", "norm(10, ratio)"]
    gamma:
      - &gamma gamma(2, loc=10 - sqrt(2), scale=1 / sqrt(2))
      - *gamma
      - gamma(2, loc=10 - ratio * sqrt(2), scale=ratio / sqrt(2))
  n: [10, 25]
  ratio: [1, 1.5, 2, 3]
statistics: [cv, log_cv, log_var]
methods:
  original: {use: equality_test, center: estimate, pooled: true, statistics: [cv, log_cv]}
  corrected: {use: equality_test, center: corrected, pooled: true, statistics: [cv, log_cv]}
  feltz_miller: {use: ftest_power.py:feltz_miller, statistics: [cv]}
  miller: {use: equality_test, center: corrected, pooled: true, statistics: [log_var]}
  bartlett: {use: ftest_power.py:bartlett, statistics: [log_var]}
  brown_forsythe: {use: ftest_power.py:brown_forsythe, statistics: [log_var]}
summaries: [rejection]
tables:
  power:
    caption: Rejection rates at the 0.05 level. A ratio of 1 gives the size.
    rows: [population, n, ratio]
    columns: [statistic, method]
    mcse: range
    labels: &labels
      statistic: {cv: CV, log_cv: log CV, log_var: variance}
      feltz_miller: Feltz–Miller
      miller: Miller
      bartlett: Bartlett
      brown_forsythe: Brown–Forsythe
      rejection: Rejection rate
figures:
  cv:
    caption: Tests for equal CVs
    x: ratio
    y: rejection
    color: [statistic, method]
    panels: [population, n]
    where: {statistic: [cv, log_cv]}
    reference: 0.05
    labels: *labels
  variance:
    caption: Tests for equal variances
    x: ratio
    y: rejection
    color: method
    panels: [population, n]
    where: {statistic: [log_var]}
    reference: 0.05
    labels: *labels
