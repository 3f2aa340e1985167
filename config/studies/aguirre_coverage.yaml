# Aguirre and Cruz (2022), Revisiting Jackknife Confidence Intervals: Table 2 and Figure 1.
title: Coverage of jackknife and exact intervals for a standard deviation
aims: >-
  How often does the jackknife t interval cover a standard deviation, beside the population's own exact
  interval? This repeats the experiment of Aguirre and Cruz (2022).
seed: 2022
replicates: 1000
grid:
  population: {normal: "norm(0, 2)", exponential: "expon(scale=2)", poisson: "poisson(4)"}
  n: [10, 20, 50, 100, 200, 500]
statistics: {sd: sd_mle}
truth: 2
methods:
  traditional: aguirre_coverage.py:traditional
  jackknife: {use: jackknife, center: corrected}
summaries: [coverage]
tables:
  table2:
    caption: Coverage of 95% intervals for the standard deviation (Aguirre and Cruz's Table 2)
    rows: [n]
    columns: [population, method]
    labels: {population: ""}
    mcse: range
figures:
  figure1:
    caption: Coverage of 95% intervals, averaged over the populations (Aguirre and Cruz's Figure 1)
    x: n
    y: coverage
    color: method
    average: [population]
    reference: 0.95
    log: [x]
    labels: {coverage: Mean coverage}
published: ../published/aguirre_coverage.csv
