title: Welch against Student
aims: When the smaller group varies more, does either t test keep its level?
seed: 1
replicates: 2000
grid:
  n: [10, 30]    # in the first group; the second is twice as large
  ratio: [1, 3]  # of the first group's standard deviation to the second's
generate: welch.py:draw
methods:
  welch: welch.py:welch
  student: welch.py:student
truth: 0
summaries:
  - bias
  - relative_se_error
  - coverage
  - rejection
  - excess: mean((pvalue <= 0.05) - (welch.pvalue <= 0.05))  # paired, so its MCSE is small
tables:
  level: {rows: [n, ratio, method], columns: [summary]}
figures:
  level: {x: [ratio, n], y: rejection, color: method, reference: 0.05}
  intervals: {kind: zip, where: {n: [10]}, panels: [ratio, method]}
