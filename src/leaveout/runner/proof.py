"""The proof of what a run reuses: a few stored replicates of each function are computed again, and must agree.

That catches what no fingerprint sees. A function that has nothing stored takes the test of repeatability instead.
"""

import faulthandler
import shlex
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from leaveout import parquet
from leaveout.errors import EditedDuringRun, InputError
from leaveout.formula.draws import COMPILED
from leaveout.processes.timing import Stopwatch
from leaveout.reporting.stored import Results
from leaveout.runner.failures import BAD_INPUT, Refused
from leaveout.runner.recompute import (
    Difference,
    agree,
    compute,
    constant_truths,
    difference,
    functions_of,
    is_repeatable,
    place_of,
    require_repeatable,
    require_varied_samples,
)
from leaveout.runner.workers import Job, Pool, subject_of
from leaveout.simulation.finished import Finished, StoredRange
from leaveout.simulation.processor import this_processor
from leaveout.simulation.shards import read_estimates, read_samples
from leaveout.simulation.tasks import Part, Shard
from leaveout.study.plan import Plan
from leaveout.study.sharding import Machine, minutes_for
from leaveout.study.study import LoadedStudy
from leaveout.study.truths import unrecorded_truths

SHARE = 0.01
"""The budget of a function's proof, as a share of the CPU time that its stored replicates took."""
_FREE_SECONDS = 0.1
"""The CPU time that any proof may spend on reaching each factor level, since starting its job costs as much."""
_SECONDS_A_SCENARIO = 0.001
"""About what it costs to read a scenario's stored replicates and to prepare its calls."""
_UNTIMED_SECONDS = 1
"""About how long to spend on checking further scenarios of a function that has no stored timing."""
_MOST_REPLICATES = 10
"""The most replicates to prove in one scenario. A single result may agree by chance, as a test's verdict does."""
_MOST_BYTES = 2**24


def each_level_once(parts: Sequence[Part]) -> Iterator[Part]:
    """Yield parts until each level of each factor has come, always the one that brings the most new levels."""
    levels = [set(part.scenario.labels.items()) or {("", "")} for part in parts]  # without factors, one level
    seen: set[tuple[str, str]] = set()
    for most_new in range(max(map(len, levels), default=0), 0, -1):
        for part, own in zip(parts, levels, strict=True):
            if len(own - seen) == most_new:
                yield part
                seen |= own


class Proof:
    """The checks that precede a study's jobs: the proof of stored results, and the test of repeatability."""

    def __init__(self, plan: Plan, finished: Finished) -> None:
        self._plan = plan.latest()
        self._finished = finished
        self._work = [parts for parts in functions_of(self._plan).values() if parts]

    @cached_property
    def shards(self) -> dict[str, Shard]:
        """The replicates to compute again for each function, by shard key. They depend only on what is stored."""
        chosen = filter(None, map(self._chosen, self._work))
        shards = [Shard(parts, minutes=minutes_for(self._total_seconds(parts))) for parts in chosen]
        return {shard.key: shard for shard in shards}

    def shard(self, key: str) -> Shard:
        if key not in self.shards:  # a cluster's node reads the study anew
            raise EditedDuringRun.of(self._plan.study.file or self._plan.study.name)
        return self.shards[key]

    def _chosen(self, parts: list[Part]) -> list[Part]:
        """Return the first few stored replicates in each of a function's scenarios that the proof can afford."""
        reused = {part.task.key: ranges for part in parts if (ranges := self._finished.stored_ranges(part))}
        budget = SHARE * sum(stored.notes["cpu"] * stored.share for stored in chain(*reused.values()))
        stored_ranges: list[StoredRange] = []
        seconds = 0.0
        for part in each_level_once([part for part in parts if part.task.key in reused]):
            stored = reused[part.task.key][0]
            if not is_repeatable(self._plan.study, part, has_samples=self._has_samples(stored)):
                continue
            starting = _SECONDS_A_SCENARIO * len(stored_ranges)
            if stored_ranges and starting + seconds + self._seconds(stored) > max(budget, _FREE_SECONDS):
                break
            stored_ranges.append(stored)
            seconds += self._seconds(stored)
        n_bytes = sum(stored.notes.get("n_bytes", 0) * stored.share / stored.count for stored in stored_ranges)
        count = int(np.clip(min(budget / max(seconds, 1e-9), _MOST_BYTES / max(n_bytes, 1)), 1, _MOST_REPLICATES))
        return [Part(stored.task, stored.first, min(stored.first + count - 1, stored.last)) for stored in stored_ranges]

    def _has_samples(self, part: Part) -> bool:
        return not self._finished.gaps([part.samples])

    def _seconds(self, stored: StoredRange) -> float:
        """Return the CPU time of one call, with that of its samples if they must be drawn again."""
        seconds = stored.notes["cpu"]
        if stored.method and not self._has_samples(stored):
            seconds += stored.notes["generator"]["cpu"]
        return float(seconds * stored.share / stored.count * stored.code.block)

    def _total_seconds(self, parts: list[Part]) -> float:
        return sum(self._seconds(next(self._finished.stored(part))) * part.count for part in parts)

    def _files(self, shard: Shard) -> list[Path]:
        """Return the shard files that the proof of a function reads."""
        needed = [other for part in shard.parts for other in (part, *part.needs, *part.samples.setups)]
        return list(dict.fromkeys(stored.path for part in needed for stored in self._finished.stored(part)))

    def job(self, shard: Shard, log: Path) -> Job:
        imports = shard.packages - {COMPILED}  # a few replicates would not repay it
        return Job(prove, (shard, self._files(shard)), log, shard.description, imports)

    # Running it

    def require_agreement(self, machine: Machine, pool: Pool) -> list[Shard]:
        """Run the proofs, and raise Refused for a difference. Return those that are left for a cluster's nodes.

        Those are the slow ones, and those that may need a node's processor, memory or software.
        """
        limit = _time_limit(machine)
        here = [shard for shard in self.shards.values() if not machine.is_cluster or self._is_quick(shard, limit)]
        jobs = [self.job(shard, Path()) for shard in here]
        failures = dict(zip((shard.key for shard in here), pool.try_each(jobs, machine), strict=True))
        if machine.is_cluster:
            return [shard for key, shard in self.shards.items() if failures.get(key, True)]
        if any(failures.values()):
            reasons = dict.fromkeys(str(failure) for failure in failures.values() if failure)
            raise Refused("\n\n".join([*reasons, "No result was changed. To keep what is stored, add --no-verify."]))
        return []

    def _is_quick(self, shard: Shard, limit: float) -> bool:
        stored_ranges = [stored for part in shard.parts for stored in self._finished.stored(part)]
        return self._total_seconds(shard.parts) < limit and all(map(_is_of_this_processor, stored_ranges))

    def require_same_truths(self, machine: Machine, pool: Pool) -> None:
        """Raise Refused if a truth that is called once in a scenario differs from that of the collected results."""
        if self._plan.study.spec.repeatable and constant_truths(self._plan):
            _try([(prove_truths, (self._plan,), set())], machine, pool)

    def require_repeatable(self, machine: Machine, pool: Pool) -> None:
        """Raise Refused if a user's function that has nothing stored fails the test of repeatability."""
        new = [parts for parts in self._work if not any(map(self._finished.stored_ranges, parts))]
        setups = self._finished.paths(chain(*self._plan.setup_work().values()))
        shards = [Shard(list(each_level_once(parts))) for parts in [*new, *constant_truths(self._plan).values()]]
        tests = [
            (_test, (self._plan.study, shard, setups), shard.packages | shard.parts[0].scenario.generator.packages)
            for shard in shards
            if shard.parts[0].code.calls and is_repeatable(self._plan.study, shard.parts[0])
        ]
        _try(tests, machine, pool)


def _time_limit(machine: Machine) -> float:
    """The seconds that one function's test may take where the command was typed."""
    return 15 if machine.is_cluster else 5


def _is_of_this_processor(stored: StoredRange) -> bool:
    processors = {*stored.notes["processors"], *stored.notes.get("generator", {}).get("processors", [])}
    return processors == {this_processor()}


def _try(calls: list[tuple[Callable[..., None], tuple[Any, ...], set[str]]], machine: Machine, pool: Pool) -> None:
    """Raise the first refusal that comes within the time limit. Any other fault is left for a job to report."""
    limit = _time_limit(machine)
    jobs = [
        Job(_within, (limit, function, *arguments), Path(), "a test", imports) for function, arguments, imports in calls
    ]
    for failure in pool.try_each(jobs, machine):
        if failure and failure.code == BAD_INPUT:
            raise Refused(str(failure))


# In a worker


def _within(seconds: float, function: Callable[..., None], *arguments: Any) -> None:
    faulthandler.dump_traceback_later(seconds, exit=True)
    try:
        function(*arguments)
    finally:
        faulthandler.cancel_dump_traceback_later()


def _test(study: LoadedStudy, shard: Shard, setups: list[Path]) -> None:
    """Test a function's repeatability in the first scenario, and then in as many others as there is time for."""
    finished = Finished(setups)
    stopwatch = Stopwatch()
    require_repeatable(study, shard.parts[:1], finished)
    affordable = int(_UNTIMED_SECONDS / max(stopwatch.seconds(), 0.01))
    if place_of(shard.parts[0]) == ("generate",):
        require_varied_samples(study, shard.parts)
    require_repeatable(study, shard.parts[1 : 1 + affordable], finished)


def prove(shard: Shard, files: list[Path]) -> None:
    """Raise InputError if stored replicates differ when computed again. Skip those from another kind of processor."""
    finished = Finished(files)
    parts = [part for part in shard.parts if all(map(_is_of_this_processor, finished.stored(part)))]
    with suppress(parquet.DamagedFile):  # a job that needs the file has it made again
        stored = [_stored(part, finished) for part in parts]
        for part, then, now in zip(parts, stored, compute(parts, finished), strict=True):
            found = difference(part, then, now)
            if found:
                may_be_samples = bool(part.method and finished.gaps([part.samples]))
                raise InputError(_message(part, found, may_be_samples=may_be_samples))


def _stored(part: Part, finished: Finished) -> Any:
    if not part.method:
        return list(read_samples(finished, part))
    stored = next(stored for stored in finished.stored(part) if stored.first <= part.first and part.last <= stored.last)
    return read_estimates(finished, [replace(stored, first=part.first, last=part.last)])


def prove_truths(plan: Plan) -> None:
    """Raise InputError if a constant truth differs from that in replicates.parquet. No shard holds these truths."""
    results = Results(plan.layout.replicates)
    if results.processors != [this_processor()]:
        return
    stopwatch = Stopwatch()
    for part in each_level_once(next(iter(constant_truths(plan).values()))):
        tasks = next(tasks for tasks in plan.tasks if tasks.samples is part.scenario)
        truths = unrecorded_truths(tasks, {})
        for block in results.blocks:
            if "truth" in block.columns and part.scenario.labels.items() <= block.labels.items():
                then = results.read(block, ["truth"])["truth"][:1]
                now = truths.of(block.labels.get("statistic", ""), 1)
                if now is not None and not agree(then, now).all():
                    raise InputError(_message(part, Difference("its value", str(then[0]), str(now[0]))))
        if stopwatch.seconds() > _UNTIMED_SECONDS:
            return


def _message(part: Part, found: Difference, *, may_be_samples: bool = False) -> str:
    def again(name: object) -> str:
        return f"--again {shlex.quote(str(name))}"

    cure = f"To simulate it afresh, add {again(place_of(part)[-1])}"
    if may_be_samples:
        cure += f"; or {again('generate')}, if it is the generator that has changed"
    return (
        f"{subject_of(part)} no longer gives what is stored: {found}.\n"
        "Something that it uses has changed, such as a program, a package or the environment. "
        f"{cure}."
    )
