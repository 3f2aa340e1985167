# A shard's name holds the fingerprint of all that it depends on, so a shard that exists is never stale.
# leaveout/runner/schedule.py cuts the work that is left into shards, and only those have jobs.


rule generate:
    input:
        jobs.needed_shards,
    output:
        "<results>/{study}/shards/samples/{key}.{first}-{last}.parquet",
    log:
        "<results>/{study}/logs/generate/{key}.{first}-{last}.log",
    resources:
        **jobs.requests.passed_on,
        mem_mb=jobs.requests.megabytes,
        runtime=jobs.requests.minutes,
    run:
        jobs.simulate(wildcards, input, output, log)


rule estimate:
    input:
        jobs.needed_shards,
    output:
        "<results>/{study}/shards/estimates/{key}.{first}-{last}.parquet",
    log:
        "<results>/{study}/logs/estimate/{key}.{first}-{last}.log",
    priority: 1  # so that a method with a bug stops the run early
    resources:
        **jobs.requests.passed_on,
        mem_mb=jobs.requests.megabytes,
        runtime=jobs.requests.minutes,
    run:
        jobs.simulate(wildcards, input, output, log)


# A run proves what it reuses. On a cluster, what the login node cannot prove at once is a job, and all others wait.
rule prove:
    output:
        touch("<results>/{study}/.state/trials/proofs/{proved}.{first}-{last}.done"),
    log:
        "<results>/{study}/logs/prove/{proved}.{first}-{last}.log",
    resources:
        **jobs.requests.passed_on,
        mem_mb=jobs.requests.megabytes,
        runtime=jobs.requests.minutes,
    run:
        jobs.prove(wildcards, log)


checkpoint proof:
    input:
        jobs.proofs,
    output:
        touch("<results>/{study}/.state/trials/proofs/all"),
    localrule: True


# A function's jobs are sized once its first few replicates have been timed.
checkpoint trial:
    input:
        jobs.first_shards,
    output:
        touch("<results>/{study}/.state/trials/{key}.done"),
    localrule: True


checkpoint pilot:
    input:
        jobs.pilot_estimates,
    output:
        "<results>/{study}/.state/counts/{key}.csv",
    log:
        "<results>/{study}/logs/pilot.{key}.log",
    resources:
        **jobs.requests.passed_on,
        mem_mb=jobs.requests.megabytes_for_a_scenario,
        runtime=jobs.requests.minutes,
    run:
        jobs.pilot(wildcards, input, output, log)


# Each round of `solve` chooses its values from the replicates of the rounds before it.
checkpoint search:
    input:
        jobs.earlier_rounds,
    output:
        "<results>/{study}/.state/rounds/{key}.{round}.json",
    log:
        "<results>/{study}/logs/search.{key}.{round}.log",
    resources:
        **jobs.requests.passed_on,
        mem_mb=jobs.requests.megabytes_for_a_scenario,
        runtime=jobs.requests.minutes,
    run:
        jobs.search(wildcards, input, output, log)
