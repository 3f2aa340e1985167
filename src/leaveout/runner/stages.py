"""The stages that follow the shards. Each makes results with fixed names.

To add one, give it a function and a row of STAGES here, and a rule in workflow/rules.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from leaveout.errors import InputError
from leaveout.files import write_text
from leaveout.fingerprints import content_hash, fingerprint
from leaveout.reporting.keys import Figure, Table
from leaveout.reporting.layout import FIGURE_FILES, FURTHER_FORMATS, TABLE_FILES, Layout, file_name
from leaveout.reporting.stored import Results
from leaveout.runner.provenance import (
    function_provenance,
    package_versions,
    requirements,
    study_provenance,
    write_provenance,
)
from leaveout.study.analysis import analysis_of
from leaveout.study.checks import write_checks
from leaveout.study.collect import write_replicates
from leaveout.study.design import design_markdown
from leaveout.study.effects import write_effects
from leaveout.study.plan import Plan
from leaveout.study.report import write_report
from leaveout.study.solve.solutions import write_solutions, write_solutions_table
from leaveout.study.summary import write_audit, write_summary
from leaveout.study.tables import write_table, write_values

Files = Mapping[str, Path]
"""A step's files, by kind."""


@dataclass(frozen=True)
class StageJob:
    """The argument of a stage's function. Its paths are the rule's `input` and `output`."""

    plan: Plan
    name: str
    """The name of the table or figure. Empty for a stage that runs once."""
    inputs: Mapping[str, Files]
    """The files of the steps that it needs, under keys such as "summarise" and "table.main"."""
    outputs: Files
    shards: Sequence[Path]
    fingerprints: Mapping[str, str]
    """The fingerprint of every step of the study, by the step's key."""
    files: Mapping[str, Files]
    """The output files of every step of the study, by the step's key."""
    stored_provenance: Mapping[str, Any] | None = None
    """The provenance of the stored replicates, if this run only renders them."""

    @property
    def results(self) -> Results:
        return Results(self.inputs["collect"]["parquet"], self.inputs.get("summarise", {}).get("csv"))


@dataclass(frozen=True)
class Stage:
    name: str
    """The name of the stage, and of its Snakemake rule."""
    function: Callable[[StageJob], None]
    outputs: Mapping[str, object]
    """The paths of its outputs within the study's folder, by kind."""
    needs: tuple[str, ...] | None
    """The stages whose results it reads; or None for all that come before it."""
    fingerprint: Callable[[Plan, str], object]
    """Returns whatever else its results depend on, given the plan and the name of the table or figure."""
    names: Callable[[Plan], list[str]] = lambda plan: [""]
    """Returns the names of its steps, such as those of the tables. The stage runs once for each."""
    imports: set[str] = field(default_factory=set)
    """Slow modules, which a worker then loads once for all its jobs."""
    calls_users_code: bool = True


def collect(job: StageJob) -> None:
    if not job.plan.is_decided:
        raise InputError.at(job.plan.layout.state, None, "the counts of replicates are missing. Run the study again.")
    plan = job.plan.latest()
    # These would be read with the new replicates, if the run stopped here.
    job.files["summarise"]["csv"].unlink(missing_ok=True)
    job.files["report"]["analysis"].unlink(missing_ok=True)
    write_replicates(plan, plan.counts(), job.shards, job.outputs["parquet"], design_notes(job.plan, job.fingerprints))


def design_notes(plan: Plan, fingerprints: Mapping[str, str]) -> dict[str, Any]:
    """Return the notes by which a file of replicates records what made it, and how it is to be summarised."""
    study = plan.latest().study
    return {
        "provenance": study_provenance(plan, fingerprints) | function_provenance(study),
        "analysis": analysis_of(study).record(),
    }


def summarise(job: StageJob) -> None:
    write_summary(job.plan.study, job.results, job.outputs["csv"])


def solve(job: StageJob) -> None:
    results = job.results
    write_solutions(job.plan.study, results, job.outputs["csv"])
    write_solutions_table(job.plan.study, results, job.outputs)


def audit(job: StageJob) -> None:
    assert job.plan.published
    write_audit(job.plan.study, job.plan.published, job.results, job.outputs["csv"])


def effects(job: StageJob) -> None:
    write_effects(job.plan.study, job.results, job.outputs["csv"])


def checks(job: StageJob) -> None:
    write_checks(job.plan.study, job.results, job.outputs["csv"])


def table(job: StageJob) -> None:
    study = job.plan.study
    with study.places.blame("tables", job.name):
        write_table(study, job.results, job.name, job.outputs)


def figure(job: StageJob) -> None:
    from leaveout.study.figures import write_figure  # Matplotlib is slow to import

    study = job.plan.study
    with study.places.blame("figures", job.name):
        write_figure(study, job.results, job.name, job.outputs.values())


def design(job: StageJob) -> None:
    study = job.plan.study
    packages = job.stored_provenance["packages"] if job.stored_provenance else package_versions(study)
    write_text(job.outputs["md"], design_markdown(study, job.results, packages))


def report(job: StageJob) -> None:
    study = job.plan.study
    results = job.results
    _remove_dropped(job)
    provenance = dict(job.stored_provenance or {})
    if not provenance:
        provenance = study_provenance(job.plan, job.fingerprints) | results.costs | function_provenance(study)
        write_provenance(job.outputs["provenance"], provenance)
        write_text(job.outputs["requirements"], requirements(study))
    looks = study.spec.model_dump(include={"labels", "style"}, exclude_unset=True)  # for `load_results`
    write_text(job.outputs["analysis"], json.dumps(analysis_of(study).record() | looks) + "\n")
    write_values(study, results, job.outputs["values"])
    write_report(study, results, provenance, job.outputs["html"], job.inputs, job.plan.results)


def _remove_dropped(job: StageJob) -> None:
    """Delete the outputs and records of steps that the study no longer has, since they would pass for current."""
    layout = job.plan.layout
    for record in list(layout.records.glob("*.json")):
        stage, _, name = record.stem.partition(".")
        if record.stem not in job.fingerprints and stage in STAGES:
            for path in [*layout.files(STAGES[stage].outputs, name).values(), record]:
                path.unlink(missing_ok=True)


_FILES = Layout(Path())
_SUMMARIES = ("collect", "summarise")


def _view_stages(
    name: str,
    make: Callable[[StageJob], None],
    outputs: dict[str, str],
    views: Callable[[Plan], Mapping[str, Table | Figure]],
) -> list[Stage]:
    """Return the stage of the tables or the figures, and one more for each format that they may ask for."""
    stage = Stage(
        name,
        make,
        outputs,
        needs=_SUMMARIES,
        fingerprint=lambda plan, view: [views(plan)[view], plan.study.spec.labels, plan.study.title, plan.study.name],
        names=lambda plan: list(views(plan)),
        imports={f"leaveout.study.{name}s"},
        calls_users_code=False,
    )

    def in_format(kind: str) -> Stage:
        return replace(
            stage,
            name=f"{stage.name}_{kind}",
            outputs={kind: f"{stage.name}s/{{name}}.{kind}"},
            names=lambda plan: [view for view, keys in views(plan).items() if kind in keys.formats],
        )

    return [stage, *map(in_format, FURTHER_FORMATS[stage.name])]


_IN_ORDER = [
    Stage(
        "collect",
        collect,
        {"parquet": _FILES.replicates},
        needs=(),
        # The file records its design, with the constants and the rules that only the summaries use.
        fingerprint=lambda plan, _: [plan.fingerprint, plan.summary_settings],
    ),
    Stage(
        "summarise",
        summarise,
        {"csv": _FILES.summary},
        needs=("collect",),
        fingerprint=lambda plan, _: [plan.study.summaries, plan.study.summary_functions, plan.summary_settings],
    ),
    Stage(
        "solve",
        solve,
        {"csv": _FILES.solutions, "tex": "solutions.tex", "md": "solutions.md"},
        needs=_SUMMARIES,
        fingerprint=lambda plan, _: plan.study.name,
        names=lambda plan: [""] if plan.solve else [],
    ),
    Stage(
        "audit",
        audit,
        {"csv": _FILES.audit},
        needs=_SUMMARIES,
        fingerprint=lambda plan, _: plan.published,
        names=lambda plan: [""] if plan.published else [],
    ),
    Stage(
        "effects",
        effects,
        {"csv": "effects.csv"},
        needs=_SUMMARIES,
        fingerprint=lambda plan, _: plan.study.spec.effects,
        names=lambda plan: [""] if plan.study.spec.effects else [],
    ),
    Stage(
        "checks",
        checks,
        {"csv": "checks.csv"},
        needs=_SUMMARIES,
        fingerprint=lambda plan, _: plan.study.text,
    ),
    *_view_stages("table", table, TABLE_FILES, lambda plan: plan.study.tables),
    *_view_stages("figure", figure, FIGURE_FILES, lambda plan: plan.study.figures),
    Stage(
        "design",
        design,
        {"md": "design.md"},
        needs=_SUMMARIES,
        fingerprint=lambda plan, _: [plan.study.text, [function.signature.doc for function in plan.study.functions]],
        calls_users_code=False,
    ),
    Stage(
        "report",
        report,
        {
            "html": _FILES.report,
            "provenance": _FILES.provenance,
            "values": _FILES.values,
            "requirements": "requirements.txt",
            "analysis": _FILES.analysis,
        },
        needs=None,
        fingerprint=lambda plan, _: [plan.study.text, plan.study.name],
        calls_users_code=False,
    ),
]
STAGES = {stage.name: stage for stage in _IN_ORDER}


# Whether a study's results are current. Their content decides that, and never the times of their files.
# Each step leaves a record beside its results: its fingerprint, the content of the files that it wrote, and the content
# of those that it read. The records travel with the results, so git and `cp` cannot fool them. A record also marks the
# step's files as leaveout's own. Without one, a file of that name is the user's.


@dataclass(frozen=True)
class Step:
    """One run of a stage for one study, such as the drawing of one figure."""

    stage: str
    name: str
    """The name of the table or figure. Empty for a stage that runs once."""
    fingerprint: str
    needs: tuple[Step, ...]
    layout: Layout
    outputs: Mapping[str, object]
    """The usual paths of its outputs within the study's folder, by kind."""

    @property
    def key(self) -> str:
        return f"{self.stage}.{file_name(self.name)}" if self.name else self.stage

    @property
    def record(self) -> Path:
        return self.layout.records / f"{self.key}.json"


def steps_of(plan: Plan) -> dict[str, Step]:
    """Return a study's steps by key, in an order in which they can run."""
    steps: list[Step] = []
    for stage in STAGES.values():
        needs = tuple(step for step in steps if stage.needs is None or step.stage in stage.needs)
        for name in stage.names(plan):
            parts = [stage.name, name, stage.fingerprint(plan, name), [step.fingerprint for step in needs]]
            steps.append(Step(stage.name, name, fingerprint(parts), needs, plan.layout, stage.outputs))
    return {step.key: step for step in steps}


def is_reserved(record: Path) -> bool:
    return "wrote" in _stored(record)


def has_run(step: Step) -> bool:
    """Return whether a step's record has its fingerprint. That reads no result, so the step may still be stale."""
    return _stored(step.record).get("fingerprint") == step.fingerprint


def reserve(record: Path) -> None:
    """Mark a step's files as leaveout's before they are written, since the run may be killed in between."""
    if not is_reserved(record):
        write_text(record, json.dumps({"wrote": {}}) + "\n")


def write_record(step: Step, files: Files) -> None:
    write_text(step.record, json.dumps(_record(step, files), indent=2) + "\n")


def _record(step: Step, files: Files) -> dict[str, Any]:
    return {
        "fingerprint": step.fingerprint,
        "read": {needed.key: _stored(needed.record).get("wrote") for needed in step.needs},
        "wrote": {kind: content_hash(path) for kind, path in files.items()},
    }


def _stored(record: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(record.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def stale_steps(steps: Iterable[Step], files_of: Callable[[Step], Files]) -> list[str]:
    """Return the keys of the steps whose results are missing, changed or out of date, or that read such results."""
    stale: list[str] = []
    for step in steps:
        if any(needed.key in stale for needed in step.needs) or not _is_as_recorded(step, files_of(step)):
            stale.append(step.key)
    return stale


def edited_files(step: Step, files: Files) -> list[Path]:
    """Return those of a step's files that are missing, or are not as its record says that it wrote them."""
    wrote = _stored(step.record).get("wrote", {})
    return [path for kind, path in files.items() if not path.is_file() or content_hash(path) != wrote.get(kind)]


def _is_as_recorded(step: Step, files: Files) -> bool:
    return has_run(step) and all(map(Path.is_file, files.values())) and _stored(step.record) == _record(step, files)
