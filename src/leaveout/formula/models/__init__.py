"""Regression inside formulas: a model's terms, the columns that they stand for, and the fits."""
