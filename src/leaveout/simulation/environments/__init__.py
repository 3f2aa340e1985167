"""Methods in a Python environment of their own."""
