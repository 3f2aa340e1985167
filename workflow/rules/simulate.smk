# A shard's name holds the fingerprint of all that it depends on, so a shard that exists is never stale.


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
