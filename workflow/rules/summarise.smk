# A result with a fixed name takes a stamp as an input. The stamp's name is the result's fingerprint.


rule stamp:
    output:
        "results/{folder}/.state/stamps/{name}/{key}",
    log:
        "results/{folder}/logs/stamp.{name}.{key}.log",
    localrule: True
    run:
        jobs.write_stamp(output)


rule collect:
    input:
        jobs.stamp("collect"),
        ancient(jobs.estimates(checkpoints)),
    output:
        "results/{study}/replicates.parquet",
    log:
        "results/{study}/logs/collect.log",
    resources:
        mem_mb=jobs.megabytes_for_a_scenario,
        runtime=jobs.minutes,
    run:
        jobs.run("simulate:collect", wildcards, log)


rule summarise:
    input:
        jobs.stamp("summarise"),
        jobs.stamp("collect"),  # while a pilot is pending, Snakemake misses that collect's own inputs have changed
        rules.collect.output,
    output:
        "results/{study}/summary.csv",
    log:
        "results/{study}/logs/summarise.log",
    resources:
        mem_mb=jobs.megabytes_for_a_scenario,
        runtime=jobs.minutes,
    run:
        jobs.run("simulate:summarise", wildcards, log)


rule audit:
    input:
        jobs.stamp("audit"),
        rules.summarise.output,
    output:
        "results/{study}/audit.csv",
    log:
        "results/{study}/logs/audit.log",
    localrule: True
    run:
        jobs.run("simulate:audit", wildcards, log)


rule audit_examples:
    input:
        jobs.examples_stamp,
    output:
        "results/worked_examples/audit.csv",
        "results/worked_examples/report.html",
        "results/worked_examples/provenance.json",
    log:
        "results/worked_examples/logs/audit.log",
    localrule: True
    run:
        jobs.run_examples(log)
