rule table:
    input:
        stamp=jobs.stamp("table"),
        results=jobs.needs("table"),
    output:
        report(jobs.outputs("table"), category="{study}", subcategory="Tables"),
    log:
        "<results>/{study}/logs/table.{name}.log",
    wildcard_constraints:
        name=r"(?!values\.tex$)[^/]+",
    localrule: True
    run:
        jobs.make("table", wildcards, input, output, log)


rule figure:
    input:
        stamp=jobs.stamp("figure"),
        results=jobs.needs("figure"),
    output:
        report(jobs.outputs("figure"), category="{study}", subcategory="Figures"),
    log:
        "<results>/{study}/logs/figure.{name}.log",
    localrule: True
    run:
        jobs.make("figure", wildcards, input, output, log)


# The formats that are written only on request, such as figure_svg and table_docx.
for stage, subcategory in jobs.further_formats.items():

    rule:
        name:
            stage
        input:
            stamp=jobs.stamp(stage),
            results=jobs.needs(stage),
        output:
            report(jobs.outputs(stage), category="{study}", subcategory=subcategory),
        log:
            f"<results>/{{study}}/logs/{stage}.{{name}}.log",
        localrule: True
        params:
            stage=stage,
        run:
            jobs.make(params.stage, wildcards, input, output, log)


rule solve:
    input:
        stamp=jobs.stamp("solve"),
        results=jobs.needs("solve"),
    output:
        report(jobs.outputs("solve"), category="{study}", subcategory="Solutions"),
    log:
        "<results>/{study}/logs/solve.log",
    localrule: True
    run:
        jobs.make("solve", wildcards, input, output, log)


rule design:
    input:
        stamp=jobs.stamp("design"),
        results=jobs.needs("design"),
    output:
        jobs.outputs("design"),
    log:
        "<results>/{study}/logs/design.log",
    localrule: True
    run:
        jobs.make("design", wildcards, input, output, log)


rule report:
    input:
        stamp=jobs.stamp("report"),
        results=jobs.needs("report"),
    output:
        jobs.outputs("report"),
    log:
        "<results>/{study}/logs/report.log",
    localrule: True
    run:
        jobs.make("report", wildcards, input, output, log)
