"""Every process that leaveout starts, times or ends.

A process is ended with its family: all that it has started in turn. A small guard does the same if we are killed.
Forks and process groups are used where the system has them, and nothing rests on either.
Nothing here decides a number, so it is in no shard's fingerprint.
"""
