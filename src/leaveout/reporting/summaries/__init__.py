"""Summaries of replicates, and their Monte Carlo standard errors."""
