# Cameron, Gelbach and Miller (2008), Bootstrap-based improvements for inference with clustered errors:
# four methods of Tables 2 and 3, as in the working paper.
title: Tests of a slope with few clusters
aims: How often do four tests at 5% reject a true slope? This repeats Cameron, Gelbach and Miller (2008).
seed: 2008
replicates: 1000
grid:
  errors: [homoskedastic, heteroskedastic]
  G: [5, 10, 15, 20, 25, 30]
generate: cameron_clusters.py:draw
statistics: {slope: "ols(y ~ x)[x]"}
null_value: 1
methods:
  least_squares: {use: cameron_clusters.py:tests, gives: [iid, crve, cr3]}
  wild_t: {use: bootstrap, scheme: "Wild(g, weights=rademacher)", n_resamples: 399, pvalue: true}
summaries: [rejection]
tables:
  rejection: {rows: [errors, method], columns: [G]}
figures:
  rejection: {x: G, y: rejection, color: method, panels: [errors], reference: 0.05}
published: ../published/cameron_clusters.csv
