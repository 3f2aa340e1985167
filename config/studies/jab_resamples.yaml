title: How many resamples does the jackknife-after-bootstrap need?
aims: >-
  Park (2003) found the jackknife-after-bootstrap (JAB) far too large with 400 resamples, and left open how many
  would do. This compares raw and corrected JAB, from 100 to 12,800 resamples, with the jackknife-after-jackknife (JAJ).
seed: 1
replicates: 2000
constants: {population: "norm(0, 1)"}
grid:
  n: [20, 50, 100, 200]
statistics: [mean]
methods:
  bootstrap:
    use: bootstrap
    interval: none
    se_of_se: jab
    vary: {n_resamples: [100, 200, 400, 800, 1600, 3200, 6400, 12800]}
  jackknife: {use: jackknife, se_of_se: true}
summaries:  # each over the true standard error of the method's own se, so that 1 is right
  - raw: mean(se_of_se) / sd(se)
  - corrected: mean(se_of_se_corrected) / sd(se)
  - raw_rmse: sqrt(var(se_of_se) + (mean(se_of_se) - sd(se))^2) / sd(se)
  - corrected_rmse: sqrt(var(se_of_se_corrected) + (mean(se_of_se_corrected) - sd(se))^2) / sd(se)
tables:
  ratio:
    caption: Estimates of the standard error of a standard error, over the true value
    rows: [n, method, n_resamples]
    columns: [summary]
    labels: &labels
      bootstrap: JAB
      jackknife: JAJ
      n_resamples: resamples
      raw: Mean
      corrected: Mean, corrected
      raw_rmse: RMSE
      corrected_rmse: RMSE, corrected
figures:
  ratio:
    caption: The mean estimate over the true value. Raw JAB needs far more resamples than the corrected one.
    x: n_resamples
    y: [raw, corrected]
    color: [method, summary]
    panels: [n]
    reference: 1
    log: [x, y]
    labels: {<<: *labels, raw: raw, corrected: corrected, summary: Mean over the truth}
