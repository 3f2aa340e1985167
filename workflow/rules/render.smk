rule table:
    input:
        jobs.stamp("table.{name}"),
        rules.summarise.output,
    output:
        multiext("results/{study}/tables/{name}", ".tex", ".md", ".csv"),
    log:
        "results/{study}/logs/table.{name}.log",
    wildcard_constraints:
        name=r"(?!values\.tex$)[^/]+",
    localrule: True
    run:
        jobs.run("tables:table", wildcards, log)


rule figure:
    input:
        jobs.stamp("figure.{name}"),
        rules.summarise.output,
    output:
        multiext("results/{study}/figures/{name}", ".pdf", ".png"),
    log:
        "results/{study}/logs/figure.{name}.log",
    localrule: True
    run:
        jobs.run("figures:figure", wildcards, log)


rule report:
    input:
        jobs.stamp("report"),
        jobs.shown,
    output:
        "results/{study}/report.html",
        "results/{study}/provenance.json",
        "results/{study}/tables/values.tex",
    log:
        "results/{study}/logs/report.log",
    localrule: True
    run:
        jobs.run("tables:report", wildcards, log)
