"""A short trial of a study in this process: is it repeatable, how long will it take, and how precise will it be?"""

import contextlib
import io
import math
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from leaveout.errors import counted, duration, two_digits
from leaveout.processes import available_cores
from leaveout.processes.timing import cpu_seconds
from leaveout.reporting.cells import Cell
from leaveout.reporting.stored import GENERATOR, SETUP, Message, Results
from leaveout.runner.jobs import run_in_this_process
from leaveout.runner.recompute import (
    constant_truths,
    draw,
    estimate,
    functions_of,
    is_repeatable,
    require_repeatable,
    require_varied_samples,
)
from leaveout.runner.run_summary import message_lines
from leaveout.runner.schedule import ShardFiles
from leaveout.simulation.finished import Finished
from leaveout.simulation.functions.modules import isolated
from leaveout.simulation.functions.protocol import WarningCounts
from leaveout.simulation.tasks import Part
from leaveout.study.checks import likely_mistakes
from leaveout.study.pairing import first_cells_read
from leaveout.study.plan import Plan
from leaveout.study.scenarios import Scenario
from leaveout.study.sharding import KEPT_BYTES, Machine
from leaveout.study.solve.search import problems
from leaveout.study.study import LoadedStudy

MOST_SCENARIOS = 24
MOST_REPLICATES = 200
SECONDS = 10
"""About how long the trial may take, unless a few replicates take longer."""
_SECONDS_A_JOB = 0.04
_SECONDS_A_RUN = 5


@dataclass(frozen=True)
class Trial:
    scenarios: int
    replicates: int
    seconds: dict[str, float]
    """The mean CPU time of one replicate, for the generator and each method; and of one scenario's setups."""
    sample_bytes: float
    result_bytes: float
    """The mean size of one replicate's results, over all methods. `sample_bytes` is that of its sample."""
    cells: list[Cell]
    failures: list[Message]
    warnings: list[Message]
    mistakes: list[str]


def check_lines(plan: Plan) -> Iterator[str]:
    """Yield the lines that `check` prints. The first comes before the trial starts."""
    study = plan.study
    counts = f"{plan.least:,} to {plan.most:,} replicates" if plan.target else counted(plan.most, "replicate")
    design = [counted(len(study.scenarios), "scenario"), counted(len(study.methods), "method"), counts]
    yield f"{study.file or study.name} is valid: {', '.join(design)}."
    trial = try_study(plan.as_read)
    tried = f"{trial.replicates} replicates in {counted(trial.scenarios, 'scenario')}"
    is_tested = all(is_repeatable(study, parts[0]) for parts in functions_of(plan).values())
    yield f"Tried {tried}.{' The results are repeatable.' if is_tested else ''}\n"
    yield from message_lines(plan, trial.failures, "failure")
    yield from message_lines(plan, trial.warnings, "warning")
    yield from trial.mistakes
    yield from _time_lines(plan, trial)
    yield from _disk_lines(plan, trial)
    yield ""
    yield from _precision_lines(plan, trial)


def try_study(study: LoadedStudy) -> Trial:
    scenarios = _representative(study)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        plan = _reduced(study, scenarios, 1, Path(folder))
        _require_repeatable(plan)
        seconds, n_bytes = _cost_of_a_replicate(plan)
        count = int(np.clip(min(SECONDS / seconds, KEPT_BYTES / max(n_bytes, 1)), 3, MOST_REPLICATES))
        plan = _reduced(study, scenarios, count, Path(folder))
        with contextlib.redirect_stderr(io.StringIO()):
            run_in_this_process(plan)
        results = Results.in_folder(plan.layout.folder)
        totals = {GENERATOR: results.cpu_seconds["generate"], **results.cpu_seconds["methods"]}
        means = {name: total / len(scenarios) / (1 if name == SETUP else count) for name, total in totals.items()}
        mistakes = likely_mistakes(study, results)
        finished = Finished(ShardFiles.usual(plan.layout).existing())
        stored_ranges = [
            stored for tasks in plan.tasks for stored in finished.stored_ranges(Part(tasks.samples, 1, count))
        ]
        return Trial(
            scenarios=len(scenarios),
            replicates=count,
            seconds=means,
            sample_bytes=sum(stored.notes["n_bytes"] for stored in stored_ranges) / len(scenarios) / count,
            result_bytes=sum(8 * len(block.columns) for block in results.blocks) / len(scenarios),
            cells=results.cells,
            failures=results.losses,
            warnings=results.warnings,
            mistakes=mistakes,
        )


def _representative(study: LoadedStudy) -> list[Scenario]:
    """Return the scenarios to try: all, or a fixed random few, with at least one for each method.

    Evenly spaced ones could fall in with the grid, and meet only one level of a factor.
    """
    shuffled = np.random.default_rng(0).permutation(len(study.scenarios)).tolist()
    chosen = set(shuffled[:MOST_SCENARIOS])
    for method in study.methods:
        chosen.add(next(index for index in shuffled if method.runs_in(study.scenarios[index])))
    for summary, method in product(study.summaries, study.methods):  # and the cells that `at` reads
        cells = first_cells_read(study, summary, method) if summary.calls_of_at else []
        chosen.update(study.scenarios.index(cell.scenario) for cell in cells)
    return [study.scenarios[index] for index in sorted(chosen)]


def _reduced(study: LoadedStudy, scenarios: list[Scenario], count: int, folder: Path) -> Plan:
    """Return a plan for `count` replicates of some scenarios, without views, and with one job for each function."""
    keys: dict[str, object] = {"replicates": count, "shard": None, "solve": None}
    keys |= {"tables": {}, "figures": {}, "labels": {}, "effects": [], "published": None}  # they may name any scenario
    return Plan(replace(study, scenarios=scenarios, spec=study.spec.model_copy(update=keys)), folder)


def _require_repeatable(plan: Plan) -> None:
    work = functions_of(plan)
    for parts in (work | constant_truths(plan)).values():
        require_repeatable(plan.study, parts)
    require_varied_samples(plan.study, work["generator"])


def _cost_of_a_replicate(plan: Plan) -> tuple[float, int]:
    """Return the CPU time of one replicate of every scenario, and the bytes of their samples."""
    with isolated(), WarningCounts().counting():
        for replicate in (1, 2):  # the first loads the files, and makes the setups
            start = cpu_seconds()
            n_bytes = 0
            for tasks in plan.tasks:
                (samples,) = draw(Part(tasks.samples, replicate, replicate))
                n_bytes += samples.n_bytes
                methods = {task.key: task for task in [*tasks.methods, *tasks.true_tasks.values()] if task}
                for task in methods.values():
                    estimate(Part(task, replicate, replicate), samples)
        return max(cpu_seconds() - start, 1e-6), n_bytes


# The forecasts


def _time_lines(plan: Plan, trial: Trial) -> Iterator[str]:
    width = max(map(len, trial.seconds))
    yield "CPU time for one replicate:"
    for name, seconds in trial.seconds.items():
        yield f"  {name:<{width}}  {duration(seconds)}{', once for each scenario' if name == SETUP else ''}"

    def total(count: int) -> str:
        a_scenario = sum(seconds * (1 if name == SETUP else count) for name, seconds in trial.seconds.items())
        work = a_scenario * _n_scenarios(plan)
        return duration(work + _n_jobs(plan, count, work) * _SECONDS_A_JOB + _SECONDS_A_RUN)

    stored = f"{total(plan.least)} to {total(plan.most)}" if plan.target else total(plan.most)
    yield f"Forecast: about {stored} of CPU time, shared between the cores."


def _n_scenarios(plan: Plan) -> int:
    return len(problems(plan.study) if plan.solve else plan.study.scenarios)


def _n_jobs(plan: Plan, count: int, seconds: float) -> float:
    """Estimate the number of jobs on this machine, for `count` replicates that take `seconds` of CPU time in all."""
    shard = plan.study.shard
    if shard is None:
        return seconds / Machine(available_cores()).job_seconds(seconds)
    n_scenarios = _n_scenarios(plan) * (3 if plan.solve else 1)  # the rounds only part fill their shards
    n_packs = math.ceil(n_scenarios / shard.scenarios)
    return n_packs * (len(plan.study.methods) + 1) * math.ceil(count / shard.replicates)


def _disk_lines(plan: Plan, trial: Trial) -> Iterator[str]:
    """Yield the forecast of disk space. Results count twice: in the shards, and in replicates.parquet."""
    replicates = plan.most * _n_scenarios(plan)
    results = 2 * trial.result_bytes * replicates
    samples = trial.sample_bytes * replicates
    about = "at most about" if plan.target else "about"
    if samples <= KEPT_BYTES:
        needed = results + samples
        yield f"Forecast: {about} {disk_size(needed)} of disk."
    else:
        machine = Machine(available_cores())
        shard = plan.study.shard
        a_shard = trial.sample_bytes * shard.replicates * shard.scenarios if shard else machine.sample_bytes
        needed = results + min(samples, (machine.cores + 1) * max(a_shard, trial.sample_bytes))
        yield (
            f"Forecast: {about} {disk_size(needed)} of disk on {counted(machine.cores, 'core')}. The samples come to "
            f"{disk_size(samples)}, so each is deleted once every method has read it."
        )
    folder = next(folder for folder in plan.layout.shards.absolute().parents if folder.is_dir())
    free = shutil.disk_usage(folder).free
    if needed > free:
        yield f"Warning: only {disk_size(free)} is free in {folder}."


def disk_size(n_bytes: float) -> str:
    """Format a number of bytes with a unit, to two significant digits.

    >>> [disk_size(n_bytes) for n_bytes in (800, 3.14e6, 8e10, 2.5e12)]
    ['0.8 kB', '3.1 MB', '80 GB', '2.5 TB']
    """
    units = [("TB", 1e12), ("GB", 1e9), ("MB", 1e6)]
    unit, size = next(((unit, size) for unit, size in units if n_bytes >= size), ("kB", 1e3))
    return f"{two_digits(n_bytes / size):g} {unit}"


def _precision_lines(plan: Plan, trial: Trial) -> Iterator[str]:
    yield f"Forecast of the largest MCSE with {counted(plan.least, 'replicate')}:"
    summaries = dict.fromkeys(cell.labels["summary"] for cell in trial.cells)
    width = max(map(len, summaries))
    for name in summaries:
        mcses = [cell.mcse for cell in trial.cells if cell.labels["summary"] == name and cell.mcse > 0]
        mcse = max(mcses, default=0) * math.sqrt(trial.replicates / plan.least)
        text = f"{mcse:.2g}" if mcse else "the trial cannot tell"
        if mcse and plan.target and name in plan.target.mcse:
            target = plan.target.mcse[name]
            text += f"; {target:g} takes about {two_digits(plan.least * (mcse / target) ** 2):,.0f} replicates"
        yield f"  {name:<{width}}  {text}"
