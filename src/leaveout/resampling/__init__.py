"""The jackknife, the bootstrap, their schemes and intervals, and the equality test.

`jackknife` and `bootstrap` hold the mathematics, for whole batches of data sets. `library` and `results` put
that before an analyst, with checks and warnings; a study's built-in methods use it directly.
"""
