"""What each kind of job does, in a worker or in this process."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from leaveout import parquet
from leaveout.errors import InputError, counted, listed
from leaveout.files import write_csv, write_text
from leaveout.reporting.stored import Results
from leaveout.runner.failures import DAMAGED, set_aside
from leaveout.runner.schedule import Schedule, ShardFiles
from leaveout.runner.stages import STAGES, Files, StageJob, Step, reserve, steps_of, write_record
from leaveout.simulation.functions.modules import forgetting
from leaveout.simulation.functions.opened_files import listen
from leaveout.simulation.shards import write_shard
from leaveout.simulation.tasks import Shard
from leaveout.study.collect import write_replicates
from leaveout.study.plan import Plan
from leaveout.study.sharding import Machine
from leaveout.study.solve.search import SHARES
from leaveout.study.solve.solutions import next_round
from leaveout.study.summary import counts_for_target, write_summary


@contextmanager
def _setting_aside_damage() -> Iterator[None]:
    """Rename the damaged files that the block meets, so that they are made again, and raise InputError."""
    try:
        yield
    except* parquet.DamagedFile as group:
        paths = [error.path for error in group.exceptions if isinstance(error, parquet.DamagedFile)]
    else:
        return
    set_aside(paths)
    raise InputError(
        f"{counted(len(paths), 'file')} cut short, changed or from elsewhere: {listed(paths, most=5)}. "
        f"Such a file now ends in {DAMAGED}. Run the same command to make it again."
    )


@_setting_aside_damage()
def simulate(shard: Shard, inputs: Sequence[Path], output: Path) -> None:
    write_shard(shard, inputs, output)


@_setting_aside_damage()
def pilot(plan: Plan, shards: Sequence[Path], output: Path) -> None:
    """Choose the counts that reach the target MCSEs, from the first replicates."""
    replicates = plan.layout.state / "pilot.parquet"
    write_replicates(plan, plan.first_counts(), shards, replicates)
    write_csv(output, counts_for_target(plan, Results(replicates)).tolist())
    replicates.unlink()


@_setting_aside_damage()
def search(plan: Plan, number: int, shards: Sequence[Path], output: Path) -> None:
    """Choose the values of a round of `solve`, from the summaries of those before it."""
    before = plan.of_round(number - 1)
    replicates = plan.layout.state / "search.parquet"
    summary = plan.layout.state / "search.csv"
    write_replicates(before, before.counts(), shards, replicates)
    write_summary(before.study, Results(replicates), summary)
    requests = next_round(plan.as_read, Results(replicates, summary), plan.most, number)
    write_text(output, json.dumps([*before.rounds, requests]))
    replicates.unlink()
    summary.unlink()


@_setting_aside_damage()
def make(step: Step, job: StageJob) -> None:
    """Run a step, and record it."""
    if job.plan.solve and step.needs:  # the results themselves say which values were tried
        job = replace(job, plan=job.plan.after(parquet.Reader(job.inputs["collect"]["parquet"]).notes["rounds"]))
    reserve(step.record)
    STAGES[step.stage].function(job)
    write_record(step, job.outputs)


def usual_files(step: Step) -> Files:
    """Return the paths of a step's results, unless a rule moves them."""
    return step.layout.files(step.outputs, step.name)


def usual_jobs(plan: Plan, shards: Sequence[Path] = ()) -> Iterator[tuple[Step, StageJob]]:
    """Yield each step in order, with its job, to run without Snakemake."""
    steps = steps_of(plan)
    fingerprints = {key: step.fingerprint for key, step in steps.items()}
    files = {key: usual_files(step) for key, step in steps.items()}
    for key, step in steps.items():
        inputs = {needed.key: files[needed.key] for needed in step.needs}
        yield step, StageJob(plan, step.name, inputs, files[key], shards, fingerprints, files)


def run_in_this_process(plan: Plan, until: str = "summarise") -> None:
    """Run the jobs up to the stage `until`, one by one and without Snakemake. Each loads the user's files anew."""
    listen()
    shards = _simulate_in_this_process(plan)
    if plan.target:
        with forgetting():
            pilot(plan, shards, plan.counts_file)
        shards = _simulate_in_this_process(plan)
    if plan.solve:
        for number in range(1, len(SHARES)):
            with forgetting():
                search(plan, number, _simulate_in_this_process(plan.of_round(number - 1)), plan.rounds_file(number))
            shards = _simulate_in_this_process(plan.of_round(number))
    stages = list(STAGES)[: list(STAGES).index(until) + 1]
    for step, job in usual_jobs(plan, shards):
        if step.stage in stages:
            with forgetting():
                make(step, job)


def _simulate_in_this_process(plan: Plan) -> list[Path]:
    """Simulate the shards that a plan lacks, and return all the files to collect."""
    files = ShardFiles.usual(plan.layout)
    schedule = Schedule(plan, files, Machine(cores=1))
    awaited = schedule.plan_jobs(plan, plan.counts())
    for key in schedule.keys:
        shard = schedule.shard(key)
        with forgetting():
            simulate(shard, schedule.needs(key), files.of(shard))
    return awaited.paths
