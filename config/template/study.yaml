# yaml-language-server: $schema=study.schema.json
title: The mean against the trimmed mean
aims: When some values are outliers, which estimates the centre better, and do the intervals still cover?

seed: 1
replicates: 2000  # or run until precise enough: {min: 1000, max: 100000, mcse: {coverage: 0.002}}

# The factors are crossed, which makes six scenarios. A function gets those that it asks for by name.
grid:
  n: [20, 80]
  outliers: [0, 0.05, 0.2]
constants: {centre: 10}

generate: study.py:draw
truth: centre

# Every method sees the same samples. Any key beside `use` is an option of the function.
methods:
  mean: study.py:plain_mean
  trimmed: {use: study.py:trimmed_mean, trim: 0.2}

# Each summary gets a Monte Carlo standard error. Name one from the catalogue, or write a formula.
summaries:
  - bias
  - empirical_se
  - coverage
  - efficiency: var(mean.estimate) / var(estimate)  # paired with the method `mean`

tables:
  main: {rows: [n, outliers, method], columns: [summary]}
figures:
  precision: {x: outliers, y: empirical_se, color: method, panels: [n]}
