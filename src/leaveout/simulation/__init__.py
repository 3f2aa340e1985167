"""The work of a shard: make samples, apply a method to them, and store both.

This package, `usercode` and `files` are all that a shard of users' own functions depends on. An edit to their code
makes every shard of every study run again, so nothing else belongs here.
"""
