# docs/clusters.md shows how to set an account and a partition.
executor: slurm
jobs: 200
# A job that ran out of memory or time gets twice as much of that at each retry.
retries: 2
# Seconds to wait for a file to appear on a shared file system.
latency-wait: 60
