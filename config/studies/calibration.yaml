title: Do the defaults hold?
aims: >-
  A call with no options should give a number that holds, or no number. This measures each default beside the textbook's
  method, and beside SciPy's default where it has one, on designs where the textbook fails and on some where all do.
seed: 1
replicates: 2000
cases:  # calibration.py has each design's data and calls
  - {kind: jackknife, in_scipy: yes, design: "Sum of 50 rows"}
  - {kind: jackknife, in_scipy: no, design: "Count in 100 rows"}
  - {kind: jackknife, in_scipy: yes, design: "Function that sums 50 rows"}
  - {kind: jackknife, in_scipy: yes, design: "Median of 25 rows"}
  - {kind: jackknife, in_scipy: yes, design: "Median of 100 skewed rows"}
  - {kind: jackknife, in_scipy: yes, design: "Median of 100 tied rows"}
  - {kind: jackknife, in_scipy: yes, design: "90th percentile of 100 rows"}
  - {kind: jackknife, in_scipy: yes, design: "Interquartile range of 100 rows"}
  - {kind: jackknife, in_scipy: yes, design: "Median deviation of 100 rows"}
  - {kind: jackknife, in_scipy: yes, design: "Difference of medians of 20 and 50 rows"}
  - {kind: jackknife, in_scipy: yes, design: "Difference of tied medians"}
  - {kind: jackknife, in_scipy: no, design: "Weighted median of 100 rows"}
  - {kind: jackknife, in_scipy: no, design: "Median of 50 clusters of two"}
  - {kind: jackknife, in_scipy: yes, design: "Share of 100 rows above their mean"}
  - {kind: jackknife, in_scipy: yes, design: "Share of 30 ratings above their median"}
  - {kind: jackknife, in_scipy: no, design: "Mean of 200 rows, from 50 subsets of 5"}
  - {kind: jackknife, in_scipy: no, design: "Coefficient, 2 of 20 clusters treated"}
  - {kind: jackknife, in_scipy: no, design: "Coefficient, 4 of 50 clusters treated"}
  - {kind: jackknife, in_scipy: no, design: "Difference of 3 and 47 clusters"}
  - {kind: jackknife, in_scipy: no, design: "Domain in 4 of 40 clusters"}
  - {kind: jackknife, in_scipy: no, design: "Odds ratio, 20 of 150 rows exposed"}
  - {kind: jackknife, in_scipy: no, design: "Replicate weights of 6 strata"}
  - {kind: jackknife, in_scipy: no, design: "Function of 20 strata of two"}
  - {kind: jackknife, in_scipy: no, design: "Mean of a series, in blocks"}
  - {kind: jackknife, in_scipy: no, design: "Mean of 20 firms by 10 years"}
  - {kind: jackknife, in_scipy: no, design: "Slope in 20 firms by 10 years"}
  - {kind: jackknife, in_scipy: no, design: "The same, with independent rows"}
  - {kind: jackknife, in_scipy: no, design: "Two ways, with 2 of 20 firms treated"}
  - {kind: jackknife, in_scipy: no, design: "Mean of 1,000 rows, automatic blocks"}
  - {kind: bootstrap, in_scipy: yes, design: "Mean of 10 rows"}
  - {kind: bootstrap, in_scipy: no, design: "Mean of 5 clusters"}
  - {kind: bootstrap, in_scipy: no, design: "Mean of 10 clusters"}
  - {kind: bootstrap, in_scipy: no, design: "Mean of 20 clusters"}
  - {kind: bootstrap, in_scipy: no, design: "Slope in 20 clusters"}
  - {kind: bootstrap, in_scipy: yes, design: "Difference of means of 8 and 40 rows"}
  - {kind: bootstrap, in_scipy: yes, design: "Median of 15 rows"}
  - {kind: bootstrap, in_scipy: yes, design: "90th percentile of 60 rows"}
  - {kind: bootstrap, in_scipy: no, design: "Mean of 20 strata of two"}
  - {kind: bootstrap, in_scipy: no, design: "Mean of a series, from blocks"}
  - {kind: bootstrap, in_scipy: no, design: "Mean of 1,000 rows, stationary blocks"}
  - {kind: bootstrap, in_scipy: yes, design: "Log of a rate of 0.02 in 40 rows"}
  - {kind: bootstrap, in_scipy: no, design: "The same, as it is printed"}
  - {kind: wild, in_scipy: no, design: "Wild, a slope in 6 clusters"}
  - {kind: wild, in_scipy: no, design: "Wild, 5 of 10 clusters treated"}
  - {kind: wild, in_scipy: no, design: "Wild, 5 of 20 clusters treated"}
  - {kind: wild, in_scipy: no, design: "Wild, 2 of 20 clusters treated"}
  - {kind: none, in_scipy: no, design: "Jackknife of a function's interquartile range"}
  - {kind: none, in_scipy: no, design: "Jackknife of a function's median deviation"}
  - {kind: none, in_scipy: yes, design: "Jackknife of 0 events in 30 rows"}
  - {kind: none, in_scipy: yes, design: "Bootstrap of a maximum"}
  - {kind: none, in_scipy: yes, design: "Bootstrap of the 99th percentile of 50 rows"}
  - {kind: none, in_scipy: no, design: "Bootstrap of 30 ratings above their median"}
  - {kind: none, in_scipy: no, design: "Bootstrap of 3 clusters"}
  - {kind: none, in_scipy: no, design: "Bootstrap of a difference of 2 and 18 clusters"}
  - {kind: limit, in_scipy: yes, design: "Jackknife of the sd of 20 exponential rows"}
  - {kind: limit, in_scipy: yes, design: "Bootstrap of the sd of 20 exponential rows"}
  - {kind: limit, in_scipy: yes, design: "Bootstrap of the mean of 10 lognormal rows"}
  - {kind: limit, in_scipy: no, design: "Jackknife of a function's median over its sd"}
  - {kind: limit, in_scipy: no, design: "Jackknife of a function's share of ratings"}
  - {kind: limit, in_scipy: no, design: "Jackknife in blocks that are too short"}
  - {kind: limit, in_scipy: no, design: "Automatic blocks, short series"}
  - {kind: limit, in_scipy: no, design: "Automatic blocks, short series, long memory"}
  - {kind: test, in_scipy: yes, design: "Means; the group of 10 is wide, that of 40 narrow"}
  - {kind: test, in_scipy: yes, design: "Means; the group of 10 is narrow, that of 40 wide"}
  - {kind: test, in_scipy: yes, design: "Means; one of six groups of 15 is wide"}
  - {kind: test, in_scipy: no, design: "Medians; the group of 15 is wide, that of 40 narrow"}
  - {kind: test, in_scipy: no, design: "Standard deviations of 10 and 40 exponential rows"}
  - {kind: test, in_scipy: no, design: "Coefficients of variation of four groups of 10"}
  - {kind: family, in_scipy: no, design: "Jackknife of 5 coefficients in 20 clusters"}
  - {kind: family, in_scipy: no, design: "Jackknife of 4 domains in 12 clusters"}
  - {kind: family, in_scipy: no, design: "Bootstrap of 4 correlated means of 30 rows"}
  - {kind: se_of_se, in_scipy: no, design: "Mean of 100 rows"}
  - {kind: se_of_se, in_scipy: no, design: "Mean of 1,000 rows"}
  - {kind: se_of_se, in_scipy: no, design: "Mean of 5,000 rows"}
  - {kind: se_of_se, in_scipy: no, design: "Standard deviation of 100 rows"}
  - {kind: se_of_se, in_scipy: no, design: "Standard deviation of 1,000 rows"}
generate: calibration.py:draw
truth: calibration.py:truth
methods:  # an interval, a test and an se_of_se have other columns, so each is a method of its own
  interval: &ours
    use: calibration.py:analyse
    vary: {call: [default, textbook]}
    only: kind != "test" and kind != "se_of_se" and kind != "family"
  scipy_interval: &theirs
    use: calibration.py:analyse
    vary: {call: [scipy]}
    only: kind != "test" and in_scipy == "yes"
  test: {<<: *ours, only: kind == "test"}
  scipy_test: {<<: *theirs, only: kind == "test" and in_scipy == "yes"}
  se_of_se: {<<: *ours, only: kind == "se_of_se"}
  family: {use: "calibration.py:analyse", vary: {call: [default]}, only: kind == "family"}
summaries:
  - coverage
  - given: mean(has_interval)
  - size: mean(pvalue <= 0.05)
  - ratio: mean(se_of_se) / sd(se)
  - together: mean(all_cover)
  - apart: mean(each_covers)
  - single: mean(share_covered)
  - wald: mean(wald_pvalue <= 0.05)
  - plain_wald: mean(plain_pvalue <= 0.05)
tables:
  jackknife:
    caption: Coverage of the jackknife's 95% intervals
    where: {kind: jackknife, summary: coverage}
    <<: &layout
      rows: [design]
      columns: [call]
      digits: 3
      mcse: range
      labels: {call: "", design: Design, default: Default, textbook: Textbook, scipy: SciPy, given: Share given, coverage: Coverage}
  bootstrap:
    caption: Coverage of the bootstrap's 95% intervals
    where: {kind: bootstrap, summary: coverage}
    <<: *layout
  wild:
    caption: Coverage of the wild bootstrap's 95% intervals
    where: {kind: wild, summary: coverage}
    <<: *layout
  none:
    caption: Where no interval holds. The share of the replicates that get one, and its coverage.
    where: {kind: none, summary: [given, coverage]}
    columns: [summary, call]
    <<: *layout
  limits:
    caption: Coverage of 95% intervals where the default falls short too
    where: {kind: limit, summary: coverage}
    <<: *layout
  tests:
    caption: Size of 5% tests of equality
    where: {kind: test, summary: size}
    <<: *layout
  families:
    caption: Coverage of several 95% intervals, and the size of 5% Wald tests
    where: {kind: family, summary: [together, apart, single, wald, plain_wald]}
    columns: [summary]
    labels:
      {summary: "", design: Design, together: Simultaneous, apart: All plain, single: One plain, wald: Default test, plain_wald: Textbook test}
    <<: *layout
  se_of_se:
    caption: The bootstrap's mean se_of_se, over the true standard error of its se
    where: {kind: se_of_se, summary: ratio}
    <<: *layout
figures:
  coverage:
    caption: Coverage of 95% intervals
    kind: lollipop
    x: design
    y: coverage
    color: call
    where: {kind: [jackknife, bootstrap]}
    reference: 0.95
    labels:
      {call: "", design: "", default: Default, textbook: Textbook, scipy: SciPy, coverage: Coverage, interval: leaveout, scipy_interval: SciPy}
