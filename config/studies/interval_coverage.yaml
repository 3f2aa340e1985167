title: Can the low coverage of the jackknife interval be mended?
aims: >-
  Aguirre and Cruz (2022) found that the jackknife t interval for a standard deviation covers too rarely, and
  proposed the second-order jackknife. This compares that with the log scale and four bootstrap intervals.
seed: 1
replicates: 3000
grid:
  population: {normal: "norm(0, 2)", exponential: "expon(scale=2)", poisson: "poisson(4)"}
  n: [10, 20, 50, 100, 200]
statistics: {sd: sd_mle}
truth: 2
methods:
  jackknife: {use: jackknife, center: corrected}
  second_order: {use: jackknife, center: second_order}
  log: {use: jackknife, center: corrected, transform: log}
  percentile: {use: bootstrap, n_resamples: 999, interval: percentile}
  bca: {use: bootstrap, n_resamples: 999, interval: bca}
  expanded_bca: {use: bootstrap, n_resamples: 999}
  studentized: {use: bootstrap, n_resamples: 999, interval: studentized}
summaries:
  - coverage
  - gain: coverage - jackknife.coverage
  - width: median(high - low)  # a few studentized intervals have an infinite end, and so would the mean
tables:
  coverage:
    caption: Coverage of 95% intervals for a standard deviation
    rows: [population, n]
    columns: [method]
    where: {summary: [coverage]}
    mcse: range
    labels: &labels {second_order: second order, log: log scale, bca: BCa, expanded_bca: expanded BCa, width: median width}
  width:
    caption: Median width of 95% intervals for a standard deviation of 2
    rows: [population, n]
    columns: [method]
    where: {summary: [width]}
    mcse: range
    labels: *labels
figures:
  coverage:
    caption: Coverage of 95% intervals for a standard deviation
    x: n
    y: coverage
    color: method
    panels: [population]
    reference: 0.95
    log: [x]
    labels: *labels
