title: Does the delete-d jackknife cure the median?
aims: >-
  Draper's notes warn that the jackknife fails for the median, and that leaving out more rows mends it. This follows
  the standard errors of the textbook's jackknife, Woodruff's method, delete-d and the bootstrap as n grows, with the
  mean as a control.
seed: 1
replicates: 4000
constants: {population: "norm(0, 1)"}
grid:
  n: [10, 30, 100, 300, 1000]
statistics: [median, mean]
truth: 0
methods:
  jackknife: {use: jackknife, scheme: DeleteD(1)}
  woodruff: jackknife
  delete_d: {use: jackknife, center: corrected, scheme: "DeleteD(round(n^0.75), n_subsets=500)"}
  bootstrap: {use: bootstrap, n_resamples: 500, interval: none}
summaries:
  - noise: sd(se) / mean(se)  # falls to 0 if the se is consistent
  - relative_se_error
  - coverage
tables:
  median:
    caption: Standard errors of the median and the mean of normal data
    rows: [statistic, method, n]
    columns: [summary]
    labels: &labels
      woodruff: Woodruff
      delete_d: delete-d
      noise: SD of SE over its mean
      relative_se_error: Relative error of SE
      coverage: Coverage
figures:
  noise:
    caption: The textbook's jackknife standard error of a median never settles.
    x: n
    y: noise
    color: method
    panels: [statistic]
    log: [x, y]
    labels: *labels
