# Park (2003), Assessing the Precision of a Jackknife Estimator: Tables 1 and 2.
title: Precision of jackknife and bootstrap standard errors
aims: >-
  How well do the jackknife-after-jackknife (JAJ) and the jackknife-after-bootstrap (JAB) estimate the
  standard error of a standard error? This repeats the experiment of Park (2003).
seed: 2003
replicates: 5000
grid:
  population: {normal: "norm(0, 1)", exponential: "expon(scale=1)"}
  n: [4, 20, 100, 200]
statistics: [mean, sd]
methods:
  jackknife: {use: jackknife, se_of_se: true}
  bootstrap: {use: bootstrap, n_resamples: 400, interval: none, se_of_se: jab}
summaries:
  - estimate_mean: mean(estimate)
  - estimate_sd: sd(estimate)
  - se_mean: mean(se)
  - se_sd: sd(se)
  - se_bias: mean(se) - sd(estimate)
  - se_rmse: sqrt(var(se) + (mean(se) - sd(estimate))^2)
  - sese_sd: sd(se_of_se)
  - sese_bias: mean(se_of_se) - sd(se)
  - sese_rmse: sqrt(var(se_of_se) + (mean(se_of_se) - sd(se))^2)
tables:
  table1:
    caption: Jackknife and bootstrap estimates of a standard error (Park's Table 1)
    rows: [statistic, population, n, method]
    columns: [summary]
    where: {n: [4, 20], summary: [estimate_mean, estimate_sd, se_mean, se_sd, se_bias, se_rmse]}
    labels: {estimate_mean: Mean, estimate_sd: SD, se_mean: Mean SE, se_sd: SD of SE, se_bias: Bias, se_rmse: RMSE}
    mcse: range
  table2:
    caption: Estimates of the standard error of a standard error (Park's Table 2)
    rows: [statistic, population, n, method]
    columns: [summary]
    where: {summary: [se_sd, sese_sd, sese_bias, sese_rmse]}
    labels: {jackknife: JAJ, bootstrap: JAB, se_sd: True SE(SE), sese_sd: SD, sese_bias: Bias, sese_rmse: RMSE}
    mcse: range
figures:
  bias:
    caption: As n grows, the bias of JAJ shrinks, and that of JAB with 400 resamples does not.
    x: n
    y: sese_bias
    color: method
    panels: [statistic, population]
    reference: 0
    log: [x]
    labels:
      population: ""
      normal: normal data
      exponential: exponential data
      jackknife: JAJ
      bootstrap: JAB
      sese_bias: Bias of the estimated SE(SE)
published: ../published/park_precision.csv
