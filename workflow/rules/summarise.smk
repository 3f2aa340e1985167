# Each of the later rules is a stage of leaveout/runner/stages.py, which has its outputs and its function.
# A stage takes a stamp as an input. The stamp is made again whenever the content of the stage's results is stale.


rule stamp:
    output:
        touch("<results>/{folder}/.state/stamps/{step}.stamp"),
    localrule: True


rule collect:
    input:
        stamp=jobs.stamp("collect"),
        shards=jobs.estimates,
    output:
        jobs.outputs("collect"),
    log:
        "<results>/{study}/logs/collect.log",
    resources:
        **jobs.requests.passed_on,
        mem_mb=jobs.requests.megabytes_for_a_scenario,
        runtime=jobs.requests.minutes,
    run:
        jobs.make("collect", wildcards, input, output, log)


rule summarise:
    input:
        stamp=jobs.stamp("summarise"),
        results=jobs.needs("summarise"),
    output:
        jobs.outputs("summarise"),
    log:
        "<results>/{study}/logs/summarise.log",
    resources:
        **jobs.requests.passed_on,
        mem_mb=jobs.requests.megabytes_for_a_scenario,
        runtime=jobs.requests.minutes,
    run:
        jobs.make("summarise", wildcards, input, output, log)


rule audit:
    input:
        stamp=jobs.stamp("audit"),
        results=jobs.needs("audit"),
    output:
        report(jobs.outputs("audit"), category="{study}", subcategory="Audit"),
    log:
        "<results>/{study}/logs/audit.log",
    localrule: True
    run:
        jobs.make("audit", wildcards, input, output, log)


rule effects:
    input:
        stamp=jobs.stamp("effects"),
        results=jobs.needs("effects"),
    output:
        jobs.outputs("effects"),
    log:
        "<results>/{study}/logs/effects.log",
    localrule: True
    run:
        jobs.make("effects", wildcards, input, output, log)


rule checks:
    input:
        stamp=jobs.stamp("checks"),
        results=jobs.needs("checks"),
    output:
        jobs.outputs("checks"),
    log:
        "<results>/{study}/logs/checks.log",
    localrule: True
    run:
        jobs.make("checks", wildcards, input, output, log)


rule audit_examples:
    input:
        stamp=jobs.stamp("audit_examples"),
    output:
        jobs.outputs("audit_examples"),
    log:
        "<results>/worked_examples/logs/audit.log",
    localrule: True
    run:
        jobs.make("audit_examples", wildcards, input, output, log)
