"""Time each function on a few replicates, so that its jobs can be sized.

A trial's results are thrown away, and its faults stop nothing. A job will meet a real fault again, and report it. One
that comes from where the trial runs, such as a login node without a GPU, must not stop the study.
"""

import faulthandler
import json
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from leaveout.errors import UserFunctionError
from leaveout.files import write_text
from leaveout.processes import CAN_FORK, Stopwatch
from leaveout.runner.failures import notify
from leaveout.runner.workers import Job, Pool
from leaveout.simulation.estimate import Estimator
from leaveout.simulation.finished import Finished
from leaveout.simulation.functions.protocol import WarningCounts
from leaveout.simulation.generate import require_working_generator
from leaveout.simulation.shards import attach_setups, bytes_of
from leaveout.simulation.tasks import Part, Shard
from leaveout.study.sharding import Forecast, Machine, Timing, Work

MOST_SCENARIOS = 24
_LOCAL_SECONDS = 5
_LOGIN_NODE_SECONDS = 15
"""The trial of one function is ended after so long, whatever it is doing."""
_AT_ONCE_ON_A_LOGIN_NODE = 2
_SECONDS_TO_SPAWN = 1
_SHORT_SECONDS = 0.1
"""A shorter timing is taken twice, since a busy machine may have spent most of it on something else."""
_BYTES_A_SECOND = 500e6
"""Roughly how fast samples are written and read."""


def representative(parts: list[Part]) -> list[Part]:
    """Return the parts to time: the last and the first, often the extremes of a grid, then a fixed random few."""
    shuffled = np.random.default_rng(0).permutation(len(parts))[:MOST_SCENARIOS].tolist()
    positions = list(dict.fromkeys([len(parts) - 1, 0, *shuffled]))
    return [parts[position] for position in positions[:MOST_SCENARIOS]]


class Outcome(NamedTuple):
    """The outcome of one function's trial."""

    forecast: Forecast
    """The function's timings. There are none unless it gave a result in time."""
    bug: str = ""
    """The error that a job would stop with, if the function did no better there."""


def run_trials(work: Work, setups: list[Path], machine: Machine, pool: Pool) -> dict[str, Outcome]:
    """Time each function in a worker, and return the outcomes. `setups` are the files of the finished setups."""
    with tempfile.TemporaryDirectory(prefix="leaveout-") as scratch:
        folders = [Path(tempfile.mkdtemp(dir=scratch)) for _ in work]
        jobs = list(map(partial(_trial_job, setups, machine), work.values(), folders))
        pool.try_each(jobs, trials_at_once(machine))
        outcomes = list(map(_outcome, folders))
    if machine.is_cluster:  # where a job would take minutes to say the same
        advice = "The run goes on, in case that works on a node. If it is a bug, press Ctrl-C."
        for bug in dict.fromkeys(outcome.bug for outcome in outcomes if outcome.bug):
            notify(f"Warning: a trial on this machine failed. {bug}\n\n{advice}")
    return dict(zip(work, outcomes, strict=True))


def trials_at_once(machine: Machine) -> int:
    return _AT_ONCE_ON_A_LOGIN_NODE if machine.is_cluster else machine.cores


def limit_of_trial(machine: Machine) -> float:
    return _LOGIN_NODE_SECONDS if machine.is_cluster else _LOCAL_SECONDS


def _trial_job(setups: list[Path], machine: Machine, parts: list[Part], folder: Path) -> Job:
    shard = Shard(representative(parts))
    replicates = sum(part.count for part in parts)
    files = folder / "timings", folder / "bug"
    for file in files:
        file.touch()
    packages = shard.packages | Shard([part.samples for part in shard.parts]).packages
    return Job(time_function, (shard, replicates, setups, machine, *files), Path(), "a trial", packages)


def _outcome(folder: Path) -> Outcome:
    rows = [json.loads(line) for line in (folder / "timings").read_text().split("\n")[:-1]]
    bug = (folder / "bug").read_text(encoding="utf-8")
    start_seconds = rows[0]["start"] if rows else 0
    if not CAN_FORK:
        start_seconds += _SECONDS_TO_SPAWN
    return Outcome(Forecast([Timing(*row["timing"]) for row in rows], start_seconds), bug)


def forecast_from_shards(parts: list[Part], finished: Finished) -> Forecast:
    """Return a function's timings from its shards. A scenario's quickest part is taken to have no start-up time."""
    timings = []
    start_seconds = 0.0
    for part in representative([part for part in parts if any(finished.stored(part))] or parts):
        stored_ranges = list(finished.stored(part))
        if stored_ranges:
            seconds = min(stored.notes["seconds"] / stored.count for stored in stored_ranges)
            n_bytes = max(stored.notes["n_bytes"] / stored.count for stored in stored_ranges)
            timings.append(Timing(part.scenario.labels, seconds, n_bytes))
            start_seconds = max(start_seconds, stored_ranges[0].notes["seconds"] - seconds * stored_ranges[0].count)
    return Forecast(timings, start_seconds)


# In a worker


def time_function(
    shard: Shard, replicates: int, setups: list[Path], machine: Machine, output: Path, bug_file: Path
) -> None:
    """Write a line for each scenario as soon as it is timed. `replicates` is the function's whole work."""
    limit = limit_of_trial(machine)
    least = 2 if machine.is_cluster else 0.2  # where jobs queue, a few seconds cost nothing
    faulthandler.dump_traceback_later(limit, exit=True)  # its thread needs no lock, so compiled code cannot hold it up
    try:
        _attach_finished_setups(shard, Finished(setups))
        with WarningCounts().counting(), output.open("w", buffering=1) as file:
            for timing, start_seconds in _timings(shard.parts, replicates / machine.cores, least, limit / 2):
                print(json.dumps({"timing": timing, "start": start_seconds}), file=file)
            if not file.tell():  # nothing gave a result
                _require_working(shard.parts[0])
    except UserFunctionError as error:
        write_text(bug_file, str(error))
    finally:
        faulthandler.cancel_dump_traceback_later()


def _require_working(part: Part) -> None:
    """Run the first replicate, and raise the error that would stop the job that has it."""
    (samples,) = part.scenario.samples(1, 1, WarningCounts())
    require_working_generator(part.scenario, samples)
    if part.method:
        Estimator(part.method, WarningCounts()).run([samples])


def _attach_finished_setups(shard: Shard, finished: Finished) -> None:
    for part in shard.parts:
        attach_setups([*part.code.setups.values(), *part.scenario.generator.setups.values()], finished)


def _timings(
    parts: list[Part], replicates_a_core: float, least_seconds: float, most_seconds: float
) -> Iterator[tuple[Timing, float]]:
    """Yield each scenario's timing, with the seconds of start-up. Stop after about 2% of the run's time."""
    first_seconds = _cost(parts[0], parts[0].code.block).seconds
    stopwatch = Stopwatch()
    timings = []
    for part in parts:
        timing = _timing(part)
        if timing:
            timings.append(timing.seconds)
            yield timing, max(0, first_seconds - timing.seconds * part.code.block)
        run_seconds = replicates_a_core * sum(timings) / max(1, len(timings))
        if stopwatch.seconds() > np.clip(0.02 * run_seconds, least_seconds, most_seconds):
            return


def _timing(part: Part) -> Timing | None:
    """Time more and more replicates, until their time outweighs the overhead of a call. None if they all fail."""
    count = min(part.code.block, part.count)
    fewest_seconds = None
    while True:
        stopwatch = Stopwatch()
        cost = _cost(part, count)
        fewest_seconds = fewest_seconds or cost.seconds
        is_clear = cost.seconds > max(0.003, 3 * fewest_seconds)
        is_long = stopwatch.seconds() > _SHORT_SECONDS
        if is_clear or is_long or count == part.count:
            break
        count = min(4 * count, part.count)
    if not cost.has_result:
        return None
    seconds = min(cost.seconds, _cost(part, count).seconds) if cost.seconds < _SHORT_SECONDS else cost.seconds
    return Timing(part.scenario.labels, seconds / count, cost.n_bytes / count)


class _Cost(NamedTuple):
    seconds: float
    n_bytes: int
    """The size of what is made: the samples, or a method's results."""
    has_result: bool


def _cost(part: Part, count: int) -> _Cost:
    """Compute a part's first `count` replicates, and return their cost."""
    stopwatch = Stopwatch()
    pieces = list(part.scenario.samples(part.first, min(part.first + count - 1, part.last), WarningCounts()))
    n_bytes = sum(samples.n_bytes for samples in pieces)
    disk_seconds = n_bytes / _BYTES_A_SECOND
    has_result = any(len(samples.errors) < samples.count for samples in pieces)
    if part.method:
        stopwatch = Stopwatch()
        method = replace(part.method, may_fail=True, timeout=None)  # the trial has a time limit of its own
        results = Estimator(method, WarningCounts()).run(pieces)
        n_bytes = bytes_of(results)
        has_result = any(len(estimates.errors) < estimates.count for estimates in results.values())
    return _Cost(stopwatch.seconds() + disk_seconds, n_bytes, has_result)
