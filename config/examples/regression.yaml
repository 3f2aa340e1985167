title: Logistic regression in small samples
aims: Maximum likelihood fails when a predictor separates the outcomes. Does Firth's penalty remove that, and the bias?
seed: 1
replicates: 1000
grid:
  n: [30, 60, 120]
constants:
  effects: {intercept: -1, treated: 1, age: 0.5}
generate: regression.py:draw
truth: regression.py:truth
methods:  # each returns a mapping for each term, and the terms become the column `statistic`
  likelihood: regression.py:fit
  firth: {use: regression.py:fit, penalised: true}
summaries: [bias, empirical_se, coverage]
tables:
  terms: {rows: [statistic, n, method], columns: [summary]}
figures:
  bias: {x: n, y: bias, color: method, panels: [statistic], reference: 0}
