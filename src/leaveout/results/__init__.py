"""A study's results: collected from its shards, summarised, and read again."""
