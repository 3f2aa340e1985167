"""The inputs, resources and actions of the workflow's rules, so that those files hold only the wiring."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from leaveout.files.atomic import write_text
from leaveout.files.errors import InputError
from leaveout.jobs import pool
from leaveout.jobs.bundle import EXAMPLES
from leaveout.jobs.run_summary import closing_lines
from leaveout.jobs.scheduling import tune_scheduler
from leaveout.jobs.studies import Studies, exiting_on_bad_input
from leaveout.jobs.worker import Job
from leaveout.messages import described, suggest
from leaveout.study.layout import RESULTS, Layout, file_name
from leaveout.study.plan import Counts, Plan
from leaveout.study.work import EditedDuringRun, Shard

Wildcards = Any
_EXAMPLES = Layout(RESULTS / EXAMPLES)
_BASE_MEGABYTES, _BASE_MINUTES = 2000, 120


def _shard_paths(plan: Plan, counts: Counts) -> list[Path]:
    """Each once: scenarios that differ only in their labels share their shards."""
    return list(dict.fromkeys(shard.path(plan.layout.shards) for shard in plan.shards(counts)))


class Rules:
    def __init__(self, config: Mapping[str, Any], workflow: Any) -> None:
        self._workflow = workflow
        with exiting_on_bad_input():
            self.studies = Studies(config, workflow.basedir)
        self.study_pattern = "|".join(re.escape(name) for name in self.studies.names if name != EXAMPLES)
        self._in_use: dict[str, None] = {}

    def _plan(self, name: str) -> Plan:
        """A study is read when the first job that belongs to it is planned."""
        if name not in self._in_use:
            tune_scheduler(self._workflow)
        self._in_use[name] = None
        with exiting_on_bad_input():
            return self.studies.plan(name)

    def _shard(self, wildcards: Wildcards) -> Shard:
        plan = self._plan(wildcards.study)
        if wildcards.key not in plan.works:  # a cluster's node reads the study anew
            raise EditedDuringRun(plan.study.source.path)
        return Shard(plan.works[wildcards.key], int(wildcards.first), int(wildcards.last))

    # Inputs

    def results(self, names: list[str]) -> Callable[[Wildcards], list[Path]]:
        """Every stamp is listed, or Snakemake would not make one for a result that is already there."""
        return lambda _: [path for name in names for path in self._results(name)]

    def _results(self, name: str) -> list[Path]:
        if name == EXAMPLES:
            self._in_use[name] = None
            return [self.studies.examples_stamp(), _EXAMPLES.audit, _EXAMPLES.report, _EXAMPLES.provenance]
        plan = self._plan(name)
        layout = plan.layout
        fixed = [layout.replicates, layout.report, layout.provenance, layout.values]
        return [*map(plan.stamp, plan.stages), *self._shown(plan), *fixed]

    def _shown(self, plan: Plan) -> list[Path]:
        views = [*map(plan.layout.table, plan.tables), *map(plan.layout.figure, plan.figures)]
        files = [path for view in views for path in view.values()]
        return [plan.layout.summary, *[plan.layout.audit] * bool(plan.published), *files]

    def shown(self, wildcards: Wildcards) -> list[Path]:
        return self._shown(self._plan(wildcards.study))

    def stamp(self, stage: str) -> Callable[[Wildcards], Path]:
        """`stage` may hold wildcards."""

        def path(wildcards: Wildcards) -> Path:
            plan, name = self._plan(wildcards.study), stage.format_map(dict(wildcards.items()))
            with exiting_on_bad_input():
                if name not in plan.stages:
                    raise InputError.at(
                        plan.study.source.path, None, f"this has no {name}. {suggest(name, plan.stages)}"
                    )
            return plan.stamp(name)

        return path

    def examples_stamp(self, _: Wildcards) -> Path:
        return self.studies.examples_stamp()

    def samples(self, wildcards: Wildcards) -> Path:
        return self._shard(wildcards).samples.path(self._plan(wildcards.study).layout.shards)

    def pilot_estimates(self, wildcards: Wildcards) -> list[Path]:
        plan = self._plan(wildcards.study)
        return _shard_paths(plan, plan.first_counts())

    def estimates(self, checkpoints: Any) -> Callable[[Wildcards], list[Path]]:
        def paths(wildcards: Wildcards) -> list[Path]:
            if (plan := self._plan(wildcards.study)).target:
                checkpoints.pilot.get(study=wildcards.study, key=plan.counts_file.stem)
            with exiting_on_bad_input():
                return _shard_paths(plan, plan.counts())

        return paths

    # Resources, which double at each retry

    def megabytes(self, wildcards: Wildcards, attempt: int) -> int:
        return (self._plan(wildcards.study).study.spec.resources.mem_mb or _BASE_MEGABYTES) << (attempt - 1)

    def megabytes_for_a_scenario(self, wildcards: Wildcards, attempt: int) -> int:
        """A replicate takes up to about 200 bytes while it is summarised."""
        return (_BASE_MEGABYTES + self._plan(wildcards.study).most // 5000) << (attempt - 1)

    def minutes(self, wildcards: Wildcards, attempt: int) -> int:
        return (self._plan(wildcards.study).study.spec.resources.runtime or _BASE_MINUTES) << (attempt - 1)

    # Actions

    def start(self) -> None:
        with exiting_on_bad_input():
            self.studies.claim(list(self._in_use))

    def simulate(self, wildcards: Wildcards, log: Any) -> None:
        shard, folder = self._shard(wildcards), self._plan(wildcards.study).layout.shards
        who = shard.work.applications[0].name if shard.work.applications else "the generator"
        where = described(shard.work.draws[0].labels) if len(shard.work.draws) == 1 else ""
        job = Job("leaveout.jobs.simulate:simulate", (shard, folder), Path(log[0]), shard.work.packages())
        pool.run(job, f"{who} on replicates {shard.first} to {shard.last}{f' of {where}' * bool(where)}")

    def run(self, function: str, wildcards: Wildcards, log: Any) -> None:
        """A function under leaveout.jobs, which gets the plan, and the name of a table or figure."""
        plan = self._plan(wildcards.study)
        views = {"tables:table": list(plan.tables), "figures:figure": list(plan.figures)}.get(function, [])
        names = [name for name in views if file_name(name) == wildcards.name]
        pool.run(Job(f"leaveout.jobs.{function}", (plan, *names), Path(log[0])), function.partition(":")[2])

    def run_examples(self, log: Any) -> None:
        pool.run(
            Job("leaveout.jobs.examples:examples", (self.studies.examples_file, _EXAMPLES), Path(log[0])), EXAMPLES
        )

    def write_stamp(self, output: Any) -> None:
        """Its siblings go, or undoing an edit would find the old stamp, and leave the results of the edit."""
        stamp = Path(output[0])
        for sibling in stamp.parent.iterdir():
            sibling.unlink()
        write_text(stamp, "")

    def finish(self) -> None:
        from leaveout.render.report import write_index

        write_index(RESULTS)
        print(*closing_lines(self.studies, list(self._in_use)), sep="\n")
