"""Regression inside formulas: a model's terms, its fit, and its fits to selections of the rows."""
