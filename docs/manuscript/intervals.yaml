# The third section of manuscript.tex: a table and a figure as a journal asks for them.
title: Intervals for a mean
replicates: 2000
grid:
  population: {normal: "norm(1, 1)", exponential: "expon()"}
  n: [5, 10, 20, 40]
statistics: [mean]
truth: 1
methods:
  jackknife: jackknife
  percentile: {use: bootstrap, n_resamples: 400, interval: percentile}
  basic: {use: bootstrap, n_resamples: 400, interval: basic}
summaries: [coverage, width]
labels:
  population: ""
  n: {text: n, latex: $n$}
  method: {jackknife: Jackknife, percentile: Percentile, basic: Basic}
  coverage: {text: Coverage of μ, latex: 'Coverage of $\mu$'}
  width: Mean width
style: {width: 120, font_size: 9, font: STIXGeneral, note: false}
tables:
  intervals:
    caption: {text: 95% intervals for the mean μ, latex: '95\% intervals for the mean $\mu$'}
    rows: [population, n]
    columns: [summary, method]
    mcse: range
    bold: {coverage: 0.95, width: min}
    formats: docx
figures:
  coverage:
    caption: {text: Coverage as n grows, latex: 'Coverage as $n$ grows'}
    x: n
    y: coverage
    panels: population
    reference: 0.95
    log: x
    limits: {y: [0.8, 1]}
    style: {formats: [eps, tiff], dpi: 600}
