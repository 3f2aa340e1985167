title: A fallback, a varied option and a paired summary
replicates: 20
grid: {n: [8, 12]}
generate: methods.py:draw
statistics: [mean]
truth: 1
null_value: 0.5
methods:
  jackknife: {use: jackknife, se_of_se: true}
  bootstrap: {use: bootstrap, se_of_se: true, interval: bca, vary: {n_resamples: [100, 200]}}
  student: methods.py:student
  fragile: {use: methods.py:fragile, fallback: student}
summaries:
  - bias
  - empirical_se
  - coverage
  - rejection
  - mean_se_of_se: mean(se_of_se)
  - gain: mse / student.mse
tables:
  main: {rows: [method, n_resamples], columns: [summary], average: [n]}
figures:
  main: {x: n, y: coverage, where: {method: [jackknife, student, fragile]}}
