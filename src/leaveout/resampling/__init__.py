"""The jackknife, the bootstrap, their schemes and intervals, and the equality test.

`jackknife` and `bootstrap` hold the mathematics, for whole batches of data sets. `methods` adds the checks of
`diagnostics`, and serves a study's built-in methods. `api` and the results put that before an analyst.
"""
