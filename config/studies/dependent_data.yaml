title: Standard errors for the mean of a time series
aims: >-
  Park (2003) names the moving-block and threshold methods for dependent data, but studies only independent data.
  This compares them, and the plain methods, with the exact standard error of the mean of an AR(1) series.
seed: 1
replicates: 2000
grid:
  n: [200, 800]
  phi: [0, 0.5, 0.8]
generate: dependent_data.py:ar1
statistics: [mean]
truth: 0
methods:
  jackknife:
    use: jackknife
    vary: &schemes
      scheme:
        plain: none
        moving blocks: MovingBlocks(round(sqrt(n)), circular=False)
        circular blocks: MovingBlocks(round(sqrt(n)))
        threshold: Threshold(cycles=4)
  bootstrap: {use: bootstrap, n_resamples: 400, interval: none, vary: *schemes}
summaries:
  - se_ratio: sqrt(mean(se^2) / (((1 + phi) / (1 - phi) - 2 * phi * (1 - phi^n) / (n * (1 - phi)^2)) / n))
  - coverage
tables:
  se:
    caption: The root mean square of the estimated standard error over the exact one, and the coverage of 95% intervals
    rows: [n, phi, scheme]
    columns: [summary, method]
    labels: &labels {se_ratio: SE over the exact SE, coverage: Coverage, phi: φ}
figures:
  se:
    caption: The root mean square of the estimated standard error, over the exact one
    x: phi
    y: se_ratio
    color: scheme
    panels: [n, method]
    reference: 1
    labels: {<<: *labels, scheme: ""}
