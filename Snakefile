# Monte Carlo studies, from a YAML file to tables with a standard error on every number.

from leaveout.jobs.rules import Rules


configfile: Path(workflow.basedir, "config", "config.yaml")


jobs = Rules(config, workflow)


wildcard_constraints:
    study=jobs.study_pattern,
    key=r"[\w-]+",
    first=r"\d+",
    last=r"\d+",
    name=r"[^/]+",


include: "workflow/rules/simulate.smk"
include: "workflow/rules/summarise.smk"
include: "workflow/rules/render.smk"


rule all:
    default_target: True
    input:
        jobs.results(jobs.studies.default),


include: "workflow/rules/targets.smk"


onstart:
    jobs.start()


onsuccess:
    jobs.finish()
