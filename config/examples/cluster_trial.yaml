# This needs R, with the package lme4.
title: A mixed model for a cluster-randomised trial
aims: With few clusters, does the mixed model's normal interval cover as well as a t interval from the clusters' means?
seed: 1
replicates: 500
grid:
  clusters: [6, 20]
  icc: [0.05, 0.2]
constants: {people: 15}
generate: cluster_trial.R:draw
truth: 0
methods:
  ignoring_clusters: cluster_trial.R:ignoring_clusters
  mixed: cluster_trial.R:mixed
  cluster_means: cluster_trial.py:cluster_means
summaries:
  - coverage
  - relative_se_error
  - singular_fits: mean(singular)
tables:
  coverage: {rows: [clusters, icc, method], columns: [summary]}
figures:
  coverage: {x: clusters, y: coverage, color: method, panels: [icc], reference: 0.95}
