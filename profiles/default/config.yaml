# Each rule's `run` hands its job to a worker process, so Snakemake need not start a copy of itself for it.
force-use-threads: true
# Jobs take one core each, which leaves nothing for the slower, exact scheduler to gain.
scheduler: greedy
# leaveout locks each study's folder itself, with a lock that ends when its process does.
nolock: true
rerun-incomplete: true
# Fingerprints and content decide what runs again. Snakemake's own records would add reruns after an upgrade.
rerun-triggers: mtime
# Choosing from all the jobs that are ready would take time that grows as the square of their number.
scheduler-subsample: 400
