"""Parse a formula; evaluate it on a sample, or on its resamples."""
