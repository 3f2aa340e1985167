# Boos and Osborne, on jackknife standard errors in Monte Carlo studies: Figure 1.
title: The size of the jackknife F test for equal coefficients of variation
aims: >-
  Does the jackknife F test keep its level of 0.05 when every group has the same coefficient of variation (CV)?
  This repeats the second experiment of Boos and Osborne.
seed: 1
replicates: 10000
cases:
  - {family: normal, cv: 0.1, population: "norm(10, 1)"}
  - {family: normal, cv: 0.2, population: "norm(5, 1)"}
  - {family: normal, cv: 0.5, population: "norm(2, 1)"}
  - {family: gamma, cv: 0.1, population: "gamma(2, loc=12.1)"}
  - {family: gamma, cv: 0.2, population: "gamma(2, loc=5.1)"}
  - {family: gamma, cv: 0.5, population: "gamma(2, loc=0.8)"}
grid:
  sizes:
    D1: [10, 10]
    D2: [10, 10, 10, 10]
    D3: [5, 5, 10, 10]
    D4: [5, 5, 5, 5, 5, 5, 5, 5]
statistics: [cv, log_cv]
methods:
  original: {use: equality_test, center: estimate, pooled: true}
  corrected: {use: equality_test, center: corrected, pooled: true}
summaries: [rejection]
tables:
  rejection:
    caption: Rejection rates at the 0.05 level, behind Boos and Osborne's Figure 1
    rows: [family, sizes, cv]
    columns: [statistic, method]
    labels: &labels {statistic: {cv: CV, log_cv: log CV}, sizes: design, rejection: Rejection rate}
figures:
  figure1:
    caption: >-
      Rejection rates at the 0.05 level (Boos and Osborne's Figure 1). Lines join the CVs 0.1, 0.2 and 0.5
      within each design.
    x: [family, sizes, cv]
    y: rejection
    marker: {method: {original: open, corrected: filled}}
    panels: [statistic]
    reference: 0.05
    labels: *labels
