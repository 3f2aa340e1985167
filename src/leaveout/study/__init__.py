"""A study: its keys, its scenarios, and the plan of its shards."""
