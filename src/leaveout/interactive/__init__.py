"""Studies and their results as Python objects, for a notebook or a script."""
