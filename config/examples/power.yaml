title: How large must each group be for a power of 0.8?
aims: >-
  The sample size of a two-sided two-sample t test at 5%. The exact answers are 175.4, 63.8 and 25.5 in each group.
replicates: 20000  # to spend on each solution
grid:
  effect: [0.3, 0.5, 0.8]
solve: {for: n, between: [10, 1000], summary: rejection, equals: 0.8}
generate: {use: power.py:draw, batch: true}
methods:
  t_test: {use: power.py:t_test, batch: true}
