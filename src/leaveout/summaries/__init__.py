"""Summaries of a study's replicates, their Monte Carlo standard errors, and the audit against print."""
