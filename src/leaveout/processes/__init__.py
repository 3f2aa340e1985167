"""Every process that leaveout starts, times or ends.

A `Worker` calls a function in another process. That process leads a `Group`, and ends with all that it has started.
Nothing here decides a number, so it is in no shard's fingerprint.
"""
