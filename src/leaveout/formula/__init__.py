"""Parse a formula; evaluate it on a sample, or on its resamples.

A data set has one sample, or several that are independent. A batch is many data sets of one shape.
"""
