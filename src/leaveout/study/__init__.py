"""The study file: its model, its scenarios, and the shards and fingerprints of its work."""
