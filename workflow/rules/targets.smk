rule follow_ups:
    input:
        jobs.results(jobs.studies.follow_ups),


rule replications:
    input:
        jobs.results(jobs.studies.replications),


# Each study is a target. One that is called like a rule runs by the default target alone.
for study in jobs.studies.names:
    if not workflow.is_rule(study):

        rule:
            name:
                study
            input:
                jobs.results([study]),
