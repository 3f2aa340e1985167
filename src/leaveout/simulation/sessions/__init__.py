"""Functions that another interpreter runs: R, or the Python of another environment."""
