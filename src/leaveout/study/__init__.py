"""What a study says and what it concludes: its keys and its plan, then its summaries, checks and report."""
