"""Functions and values that a running Python holds, carried to a study's jobs with a fingerprint.

The shards of such functions rest on this package, as well as on those of SHARD_CODE.
"""
