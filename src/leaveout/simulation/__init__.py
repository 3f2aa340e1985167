"""The work of a shard: make samples, apply a method to them, and store both.

An edit to this package makes every shard of every study run again, so nothing else belongs here.
"""
