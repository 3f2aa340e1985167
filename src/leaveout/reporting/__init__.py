"""Summaries with their Monte Carlo standard errors, tables and figures. Nothing here knows a study's keys."""
