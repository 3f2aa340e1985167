"""Interim results: the summaries, tables, figures and report of the replicates that are finished so far.

Another process may be running the study. So they are made in a scratch folder, with no lock, and are then copied to a
folder that no run reads.
"""

import copy
import csv
import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from leaveout.errors import InputError
from leaveout.files import unguard, write_csv
from leaveout.parquet import DamagedFile
from leaveout.reporting.layout import Layout
from leaveout.reporting.stored import Results
from leaveout.runner.folders import require_writable
from leaveout.runner.jobs import usual_jobs
from leaveout.runner.ownership import record_interim, refuse_namesake
from leaveout.runner.schedule import ShardFiles, if_intact
from leaveout.runner.stages import STAGES, design_notes, steps_of
from leaveout.runner.studies import read_study
from leaveout.simulation.finished import Finished
from leaveout.study.collect import write_interim_replicates
from leaveout.study.plan import Plan

_OF_WHOLE_STUDY = ("audit", "effects")
"""The stages whose verdicts would mislead while some cells are missing."""
_TRIES = 3


def render_interim(file: Path, results: Path, scratch: Path, replicates: object = None) -> tuple[Plan, list[str]]:
    """Write a study's interim results, in `scratch` and beside its other results.

    Return the plan of those in `scratch`, and sentences on what cannot be made yet.
    """
    run_plan = Plan(read_study(file, replicates), results)
    refuse_namesake(run_plan.layout, file)
    require_writable(run_plan.layout.interim)
    plan = copy.copy(run_plan.latest())
    plan.layout = Layout(scratch / plan.study.name)
    # A function's record of the files that it has read is the run's.
    unrecorded = {name: replace(function, record=None) for name, function in plan.study.summary_functions.items()}
    plan.study = replace(plan.study, summary_functions=unrecorded)
    _collect(run_plan, plan.layout.replicates)
    notes = _make_all(plan)
    is_empty = not any(block.count for block in Results(plan.layout.replicates).blocks)
    if is_empty and ShardFiles.usual(run_plan.layout).existing(with_samples=False):
        notes.append("Note: there are shards, but none has the first replicates of the study as it now stands.")
    _publish(plan.layout.folder, run_plan.layout)
    return plan, notes


def _collect(plan: Plan, path: Path) -> None:
    notes = design_notes(plan, {key: step.fingerprint for key, step in steps_of(plan).items()})
    latest = plan.latest()
    for _ in range(_TRIES):
        with suppress(FileNotFoundError, DamagedFile):  # the run has replaced a file since it was listed
            return write_interim_replicates(latest, _finished(plan.layout), path, notes)
    raise InputError.at(plan.layout.shards, None, "a file here is damaged, or keeps changing. Run the study.")


def _finished(layout: Layout) -> Finished:
    """Return the finished estimates and setups. Other samples are not needed, and a run deletes them as it goes."""
    files = ShardFiles.usual(layout)
    setups = files.samples(key="*", first=1, last=1)
    shards = [*files.existing(with_samples=False), *sorted(setups.parent.glob(setups.name))]
    return Finished([*shards, *if_intact(layout.replicates)])


def _make_all(plan: Plan) -> list[str]:
    """Run the stages that follow `collect`. A view may name a statistic or a column that has not come yet."""
    provenance = Results(plan.layout.replicates).provenance
    made = {"collect"}
    waiting = []
    for step, job in usual_jobs(plan):
        if step.stage in ("collect", *_OF_WHOLE_STUDY):
            continue
        inputs = {key: files for key, files in job.inputs.items() if key in made}
        try:
            STAGES[step.stage].function(replace(job, inputs=inputs, stored_provenance=provenance))
            made.add(step.key)
        except InputError as error:
            if not step.name:
                raise
            view = step.stage.partition("_")[0]  # whatever its format
            waiting.append(f"The {view} {step.name} cannot be made from the replicates so far. {error}")
    return list(dict.fromkeys(waiting))


def _publish(folder: Path, layout: Layout) -> None:
    """Replace the earlier interim results by those in `folder`. Each CSV file gets a column that marks it."""
    names = sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    record_interim(layout, names)
    for name in names:
        target = layout.interim / name
        if name.suffix == ".csv":
            with (folder / name).open(encoding="utf-8", newline="") as source:
                header, *rows = (list(map(unguard, row)) for row in csv.reader(source))
            write_csv(target, [[*header, "(interim)"], *([*row, "true"] for row in rows)])
        else:
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(folder / name, target)
