title: Does the bias fall as 1/n, 1/n² and 1/n³?
aims: >-
  The lecture notes say that the jackknife removes the bias of order 1/n. The fourth power of the mean of n unit
  exponentials has the bias 6/n + 11/n² + 6/n³, so the plain, corrected and second-order estimates should each
  lose one more order.
seed: 1
replicates: 400000
constants: {population: expon}
grid:
  n: [4, 5, 6, 8, 10, 15, 20]
statistics: {fourth_power: mean(x)^4}
truth: 1
methods:
  jackknife: {use: jackknife, second_order: true}
summaries:
  - plain: mean(estimate - truth)
  - corrected: mean(truth - corrected)  # the other way round, since this one is too low
  - second_order: mean(second_order - truth)
tables:
  bias:
    caption: The size of the bias of three estimates of a mean's fourth power
    rows: [n]
    columns: [summary]
    labels: &labels {corrected: "corrected, sign reversed", second_order: second order, fourth_power: fourth power of the mean}
figures:
  bias:
    caption: The size of the bias. That of the second order soon sinks into its Monte Carlo error.
    x: n
    y: [plain, corrected, second_order]
    color: summary
    log: [x, y]
    labels: {<<: *labels, summary: Bias}
