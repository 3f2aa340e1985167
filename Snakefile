# Monte Carlo studies, from a YAML file to tables with a standard error on every number.

from leaveout.runner.rules import Rules


configfile: workflow.current_basedir.join("config/config.yaml").get_path_or_uri(secret_free=True)


jobs = Rules.of(config, workflow, rules, checkpoints)


wildcard_constraints:
    study=jobs.study_pattern,
    key=r"[\w-]+",
    first=r"\d+",
    last=r"\d+",
    round=r"\d+",
    name=r"[^/]+",


include: "workflow/rules/simulate.smk"
include: "workflow/rules/summarise.smk"
include: "workflow/rules/render.smk"


rule all:
    default_target: True
    input:
        jobs.results(jobs.studies.default),


include: "workflow/rules/targets.smk"


jobs.note_outputs()


onsuccess:
    jobs.finish()
