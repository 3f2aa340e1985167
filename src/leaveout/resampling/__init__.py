"""The jackknife, the bootstrap, their schemes and intervals, and the equality test.

`jackknife` and `bootstrap` hold the mathematics, for whole batches of data sets. `api` and `results` put
that before an analyst, with the checks of `diagnostics`. A study's built-in methods use it directly.
"""
