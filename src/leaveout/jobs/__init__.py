"""A run of the workflow: its stages, its rules, its workers, and what it says at the end."""
