"""A short trial of a study in this process: is it repeatable, how long will it take, and how precise will it be?"""

import contextlib
import io
import math
import pickle
import shutil
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from leaveout.jobs.actions import run_in_this_process
from leaveout.jobs.run_summary import message_lines
from leaveout.jobs.schedule import ShardFiles
from leaveout.messages import counted, duration, two_digits
from leaveout.processes.cpu import cpu_seconds
from leaveout.processes.system import available_cores
from leaveout.results.design_checks import likely_slips
from leaveout.results.stored import GENERATOR, SETUP, Message, Results
from leaveout.results.truths import Truths
from leaveout.simulation.estimate import Estimator
from leaveout.simulation.finished import Finished
from leaveout.simulation.generate import require_working_generator
from leaveout.simulation.samples import Samples
from leaveout.simulation.tasks import GenerateTask, MethodTask, Part
from leaveout.study.places import Place
from leaveout.study.plan import Plan
from leaveout.study.scenarios import Scenario
from leaveout.study.search import problems
from leaveout.study.sharding import KEPT_BYTES, Machine
from leaveout.study.study import LoadedStudy
from leaveout.usercode.modules import isolated
from leaveout.usercode.protocol import WarningCounts
from leaveout.views.cells import Cell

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
    """The means for one replicate: of its sample, and of all the methods' results."""
    cells: list[Cell]
    failures: list[Message]
    warnings: list[Message]
    slips: list[str]


def check_lines(plan: Plan) -> Iterator[str]:
    """All that `check` says. The first line comes before the trial starts."""
    study = plan.study
    counts = f"{plan.least:,} to {plan.most:,} replicates" if plan.target else counted(plan.most, "replicate")
    design = [counted(len(study.scenarios), "scenario"), counted(len(study.methods), "method"), counts]
    yield f"{study.file or study.name} is valid: {', '.join(design)}."
    trial = try_study(plan.as_read)
    tried = f"{trial.replicates} replicates in {counted(trial.scenarios, 'scenario')}"
    yield f"Tried {tried}. The results are repeatable.\n"
    yield from message_lines(plan, trial.failures, "failure")
    yield from message_lines(plan, trial.warnings, "warning")
    yield from trial.slips
    yield from _time_lines(plan, trial)
    yield from _disk_lines(plan, trial)
    yield ""
    yield from _precision_lines(plan, trial)


def try_study(study: LoadedStudy) -> Trial:
    scenarios = _representative(study)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        seconds, n_bytes = _Repeatability(_reduced(study, scenarios, 1, Path(folder))).require()
        count = int(np.clip(min(SECONDS / seconds, KEPT_BYTES / max(n_bytes, 1)), 3, MOST_REPLICATES))
        plan = _reduced(study, scenarios, count, Path(folder))
        with contextlib.redirect_stderr(io.StringIO()):
            run_in_this_process(plan)
        results = Results.in_folder(plan.layout.folder)
        totals = {GENERATOR: results.cpu_seconds["generate"], **results.cpu_seconds["methods"]}
        means = {name: total / len(scenarios) / (1 if name == SETUP else count) for name, total in totals.items()}
        slips = likely_slips(study, results)
        finished = Finished(ShardFiles.usual(plan.layout).existing())
        spans = [span for tasks in plan.tasks for span in finished.spans(Part(tasks.samples, 1, count))]
        return Trial(
            scenarios=len(scenarios),
            replicates=count,
            seconds=means,
            sample_bytes=sum(span.notes["n_bytes"] for span in spans) / len(scenarios) / count,
            result_bytes=sum(8 * len(block.columns) for block in results.blocks) / len(scenarios),
            cells=results.cells,
            failures=results.losses,
            warnings=results.warnings,
            slips=slips,
        )


def _representative(study: LoadedStudy) -> list[Scenario]:
    """All, or a fixed random few: an even step could fall in with the grid, and meet only one level of a factor."""
    shuffled = np.random.default_rng(0).permutation(len(study.scenarios)).tolist()
    chosen = set(shuffled[:MOST_SCENARIOS])
    for method in study.methods:
        chosen.add(next(index for index in shuffled if method.runs_in(study.scenarios[index])))
    return [study.scenarios[index] for index in sorted(chosen)]


def _reduced(study: LoadedStudy, scenarios: list[Scenario], count: int, folder: Path) -> Plan:
    """The study without its views, and with one job for each function."""
    keys = {"replicates": count, "tables": {}, "figures": {}, "shard": None, "published": None, "solve": None}
    return Plan(replace(study, scenarios=scenarios, spec=study.spec.model_copy(update=keys)), folder)


# Is it repeatable?


class _Repeatability:
    """Each function runs replicate 2 after replicate 1, and again first thing, with the user's files loaded anew."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._samples: dict[tuple[str, int], Samples] = {}
        """By the key of a scenario's task, and the replicate."""

    def require(self) -> tuple[float, int]:
        """Gives the CPU time of one replicate of every scenario, and the bytes of their samples."""
        for name, setup in self._plan.tasks[0].setups.items():
            self._run_twice(("setup", name), f"the setup {name}", partial(_make_setup, setup.task))
        with isolated():  # now, so that their time is not taken for a replicate's
            for scenario in self._plan.tasks:
                for setup in scenario.setups.values():
                    setup.fetch()
        seconds = self._run_twice(("generate",), "the generator", self._generate)
        for parts in self._plan.estimate_work(self._plan.first_counts()).values():
            tasks = [part.method for part in parts if part.method]
            name = tasks[0].name
            place = ("truth",) if tasks[0].is_truth else ("methods", name)
            what = "the truth" if tasks[0].is_truth else f"the method {name}"
            seconds += self._run_twice(place, what, partial(self._estimate, tasks))
        for key in self._plan.tasks[0].true_calls:
            self._run_twice(("truth",), "the truth", partial(self._call_truth, key))
        n_bytes = sum(self._samples[tasks.samples.key, 2].n_bytes for tasks in self._plan.tasks)
        return max(seconds, 1e-6), n_bytes

    def _run_twice(self, place: Place, what: str, compute: Callable[[int], list[Any]]) -> float:
        with isolated(), WarningCounts().counting():
            compute(1)  # a function that never works is reported as that
            start = cpu_seconds()
            after_another = compute(2)
            seconds = cpu_seconds() - start
        with isolated(), WarningCounts().counting():
            if not _same(compute(2), after_another):
                raise self._plan.study.places.error(
                    place,
                    f"{what} gave different results when one replicate was run twice, so its randomness is not "
                    "seeded, or it keeps something between calls. Ask for the argument `rng` and draw from that, "
                    "not from np.random.default_rng().",
                )
        return seconds

    def _generate(self, replicate: int) -> list[Any]:
        outcomes = []
        for tasks in self._plan.tasks:
            (samples,) = tasks.samples.samples(replicate, replicate, WarningCounts())
            if replicate == 1:
                require_working_generator(tasks.samples, samples)
            self._samples[tasks.samples.key, replicate] = samples
            outcomes.append(samples.errors or samples)
        return outcomes

    def _estimate(self, tasks: list[MethodTask], replicate: int) -> list[Any]:
        columns = []
        for task in tasks:
            results = Estimator(task, WarningCounts()).run([self._samples[task.scenario.key, replicate]])
            if task.is_timed:
                for estimates in results.values():
                    estimates.columns.pop("seconds", None)
            columns.append({statistic: estimates.columns for statistic, estimates in results.items()})
        return columns

    def _call_truth(self, key: str | None, replicate: int) -> list[Any]:
        statistic = key or next(iter(self._plan.study.statistics), "")
        return [Truths(tasks, {}).of(statistic, 1) for tasks in self._plan.tasks]


def _make_setup(task: GenerateTask, replicate: int) -> list[Any]:
    """A setup is made only once in a job, so nothing need come before it."""
    if replicate == 1:
        return []
    (samples,) = task.samples(1, 1, WarningCounts())
    require_working_generator(task, samples)
    return [samples]


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Samples) and isinstance(second, Samples):
        return _same(first.sample(0), second.sample(0))  # only now, so that both are of the same classes
    if first is second or type(first) is not type(second):
        return first is second
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(_same(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, np.ndarray) and first.dtype.kind == "O":
        return _same(first.tolist(), second.tolist())
    if isinstance(first, np.ndarray):
        return bool(first.shape == second.shape and first.tobytes() == second.tobytes())
    if callable(getattr(first, "equals", None)):
        return bool(first.equals(second))
    if pickle.dumps(first) == pickle.dumps(second):
        return True
    return hasattr(first, "__dict__") and _same(vars(first), vars(second))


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

    span = f"{total(plan.least)} to {total(plan.most)}" if plan.target else total(plan.most)
    yield f"Forecast: about {span} of CPU time, shared between the cores."


def _n_scenarios(plan: Plan) -> int:
    return len(problems(plan.study) if plan.solve else plan.study.scenarios)


def _n_jobs(plan: Plan, count: int, seconds: float) -> float:
    """Roughly, on this machine."""
    shard = plan.study.shard
    if shard is None:
        return seconds / Machine(available_cores()).job_seconds(seconds)
    n_scenarios = _n_scenarios(plan) * (3 if plan.solve else 1)  # the rounds only part fill their shards
    n_packs = math.ceil(n_scenarios / shard.scenarios)
    return n_packs * (len(plan.study.methods) + 1) * math.ceil(count / shard.replicates)


def _disk_lines(plan: Plan, trial: Trial) -> Iterator[str]:
    """The results are stored twice: in the shards, and in replicates.parquet."""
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
    """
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
