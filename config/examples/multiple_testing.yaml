# With independent tests, BH's false discovery rate is exactly 0.05 times the share of true nulls: 0.045, 0.0375, 0.025.
title: Three adjustments for 20 tests
aims: To see what control of the false discovery rate gains in power, and costs in familywise error.
replicates: 2000
grid:
  false_nulls: [2, 5, 10]
constants: {m: 20, effect: 3}
generate: multiple_testing.py:draw
truth: multiple_testing.py:means
methods:
  z_tests:
    use: multiple_testing.py:z_tests
    vary: {how: [Bonferroni, Holm, BH]}
per_replicate:
  found: sum(pvalue <= 0.05)
  wrong: sum(pvalue <= 0.05 and truth == 0)
summaries:
  - fdr: mean(wrong / maximum(found, 1))
  - fwer: mean(wrong > 0)
  - power: mean(found - wrong) / false_nulls
  - gain: power - at(power, how="Bonferroni")
tables:
  errors: {rows: [false_nulls, how], columns: summary}
figures:
  errors: {x: false_nulls, y: [fdr, fwer, power], color: how}
