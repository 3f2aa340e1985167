"""How work is cut into shards, each of which is one job. No cut changes any number."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from leaveout.processes import CAN_FORK
from leaveout.reporting.cells import as_number
from leaveout.simulation.finished import Finished
from leaveout.simulation.tasks import Part
from leaveout.study.keys import ShardKeys

Work = dict[str, list[Part]]
"""The parts to run, by function: a setup, the generator, a truth, or a method with one choice of its options."""

MAX_JOBS = 50_000
LARGEST_SHARD = ShardKeys(replicates=1_000_000, scenarios=1000)
MOST_RESULT_BYTES = 200e6
"""The most bytes of results for one job, which holds them all in memory, with a copy or two."""
USUAL_MINUTES = 120
"""The time limit of a job whose length is not known."""
KEPT_BYTES = 250e6
"""The samples of a study are large if they come to more than this."""
_MOST_TIMED_SCENARIOS = 24
_SECONDS_TO_SPAWN = 0 if CAN_FORK else 1


class Timing(NamedTuple):
    """The cost of one replicate in the scenario with these labels."""

    labels: Mapping[str, str]
    seconds: float
    n_bytes: float = 0
    """The size of what the replicate makes: a sample, or a method's results."""


@dataclass(frozen=True)
class Forecast:
    """The timings of one function, from which the cost of its parts is forecast."""

    timings: list[Timing] = field(default_factory=list)
    start_seconds: float = 0
    """The time that each job spends on loading and compiling the function."""

    @classmethod
    def from_shards(cls, parts: list[Part], finished: Finished) -> Self:
        """Return a function's timings from its shards. A scenario's quickest part is taken to have no start-up time."""
        timings = []
        start_seconds = 0.0
        for part in _representative([part for part in parts if any(finished.stored(part))], _MOST_TIMED_SCENARIOS):
            ranges = list(finished.stored(part))
            seconds = min(stored.notes["seconds"] / stored.count for stored in ranges)
            n_bytes = max(stored.notes["n_bytes"] / stored.count for stored in ranges)
            timings.append(Timing(part.scenario.labels, seconds, n_bytes))
            start_seconds = max(start_seconds, ranges[0].notes["seconds"] - seconds * ranges[0].count)
        return cls(timings, start_seconds + _SECONDS_TO_SPAWN)

    @cached_property
    def _timed_levels(self) -> frozenset[tuple[str, str]]:
        return frozenset(level for timing in self.timings for level in timing.labels.items())

    @cached_property
    def _forecasts(self) -> dict[frozenset[tuple[str, str]], Timing]:
        """The forecasts so far, by those of a scenario's levels that were timed."""
        return {}

    def of(self, part: Part) -> Timing:
        """Forecast one replicate's cost: the worst of the timed scenarios that share most levels with the part's."""
        levels = self._timed_levels.intersection(part.scenario.labels.items())
        if levels not in self._forecasts:
            shared = [len(levels.intersection(timing.labels.items())) for timing in self.timings]
            most = max(shared, default=0)
            nearest = [timing for timing, count in zip(self.timings, shared, strict=True) if count == most]
            seconds = max((timing.seconds for timing in nearest), default=0)
            n_bytes = max((timing.n_bytes for timing in nearest), default=0)
            self._forecasts[levels] = Timing(dict(levels), seconds, n_bytes)
        return self._forecasts[levels]

    def seconds(self, parts: Iterable[Part]) -> float:
        return sum(self.of(part).seconds * part.count for part in parts)

    def n_bytes(self, parts: Iterable[Part]) -> float:
        return sum(self.of(part).n_bytes * part.count for part in parts)

    def minutes(self, parts: list[Part]) -> int:
        """Return a time limit for a job of these parts, with room for a slower node."""
        forecast = minutes_for(self.start_seconds + self.seconds(parts))
        timed = self._timed_levels
        untimed = {level for part in parts for level in part.scenario.labels.items()} - timed
        if not self.timings or not all(_lies_between(level, timed) for level in untimed):
            return max(forecast, USUAL_MINUTES)  # a level outside the timed range may take any time
        if not untimed:
            return forecast
        slowest = max(timing.seconds for timing in self.timings) * sum(part.count for part in parts)
        return max(forecast, min(minutes_for(self.start_seconds + slowest), USUAL_MINUTES))


def minutes_for(seconds: float) -> int:
    """Return the time limit of a job that should take so many seconds."""
    return 10 + math.ceil(4 * seconds / 60)


def _lies_between(level: tuple[str, str], others: frozenset[tuple[str, str]]) -> bool:
    """Return whether a level is a number, and `others` has a smaller and a larger level of its factor."""
    factor, label = level
    value = as_number(label)
    values = [as_number(other) for name, other in others if name == factor]
    numbers = [number for number in values if number is not None]
    return value is not None and min(numbers, default=math.inf) < value < max(numbers, default=-math.inf)


@dataclass(frozen=True)
class Machine:
    """Where the jobs run."""

    cores: int
    """The number of jobs that run at once."""
    is_cluster: bool = False

    def job_seconds(self, total: float) -> float:
        """How long a job should take, given the seconds of all the work.

        Jobs are shorter than usual where that fills the cores, but stay well above what it costs to start one. They
        are longer where there would be more than Snakemake plans quickly.

        >>> [Machine(2).job_seconds(total) for total in (1, 12, 100, 20_000)]
        [0.5, 2.0, 4, 10.0]
        """
        if self.is_cluster:
            return max(180, min(total / self.cores, 600), total / 10_000)
        return max(0.5, min(total / (3 * self.cores), 4), total / 2000)

    def first_jobs(self, n_functions: int) -> tuple[int, int]:
        """Return the most jobs that time each of some functions, and the most scenarios that those jobs cover.

        On a cluster a job has one scenario, since nothing is yet known of how much fits in its time limit.
        """
        if self.is_cluster:
            return 4, 4
        n_jobs = math.ceil(self.cores / n_functions)
        return n_jobs, min(6 * n_jobs, _MOST_TIMED_SCENARIOS)

    def timed_calls(self, n_calls: int) -> int:
        """Return how many calls to time after a scenario's first, if that scenario stands for `n_calls` of them.

        A quick call alone would be lost in the time that any part takes to start, and the jobs would be too short.

        >>> [Machine(2).timed_calls(n_calls) for n_calls in (100, 2000, 100_000)]
        [1, 8, 20]
        """
        return 1 if self.is_cluster else min(max(1, n_calls // 250), 20)

    @property
    def sample_bytes(self) -> float:
        """The most bytes of samples in one shard. Large samples take about one shard on disk for each core."""
        return 1e9 if self.is_cluster else min(100e6, max(20e6, 400e6 / self.cores))


def _representative(parts: list[Part], count: int) -> list[Part]:
    """Return up to `count` parts: the last and the first, often the extremes of a grid, then a fixed random few."""
    shuffled = np.random.default_rng(0).permutation(len(parts))[:count].tolist()
    positions = list(dict.fromkeys([len(parts) - 1, 0, *shuffled])) if parts else []
    return [parts[position] for position in positions[:count]]


def timed_parts(parts: list[Part], n_scenarios: int, machine: Machine) -> list[Part]:
    """Return the replicates that time a function: those of its first few calls, in a few scenarios."""
    timed = _representative(parts, n_scenarios)
    calls = 1 + machine.timed_calls(sum(part.count // part.code.block for part in parts) // len(timed))
    return [Part(part.task, part.first, min(part.first + calls * part.code.block - 1, part.last)) for part in timed]


def cut_for_timing(parts: list[Part], n_jobs: int) -> list[list[Part]]:
    """Deal parts out to jobs, whole. So each job has a scenario's first replicate, and stops if the function has a bug.

    The first call is timed apart from the rest, to show how long the function takes to start.
    """
    jobs = [parts[job::n_jobs] for job in range(min(n_jobs, len(parts)))]
    return [[call for part in job for call in part.split([part.first - 1 + part.code.block])] for job in jobs]


def cut_as_given(parts: list[Part], size: ShardKeys) -> list[list[Part]]:
    """Cut parts into shards of the study's own size.

    Shards end at multiples of that size, so that those of the samples and of each method match.
    """
    by_range = defaultdict(list)
    for part in parts:
        first_multiple = (part.first - 1) // size.replicates * size.replicates
        multiples = range(first_multiple, part.last, size.replicates)
        for piece in part.split(multiples):
            by_range[(piece.first - 1) // size.replicates].append(piece)
    return [
        pieces[start : start + size.scenarios]
        for pieces in by_range.values()
        for start in range(0, len(pieces), size.scenarios)
    ]


def cut_evenly(parts: list[Part], share: Callable[[Part], float], least_block: int = 1) -> list[list[Part]]:
    """Lay the parts end to end, and cut them into the fewest equal jobs. `share` gives a part's size, in jobs."""
    blocks = [max(part.code.block, least_block) for part in parts]
    shares = []
    for part, block in zip(parts, blocks, strict=True):
        least = max(1 / LARGEST_SHARD.scenarios, part.count / LARGEST_SHARD.replicates)
        shares.append(min(max(share(part), least), math.ceil(part.count / block)))
    job_share = sum(shares) / math.ceil(sum(shares) - 1e-9) if parts else 1
    jobs = defaultdict(list)
    start = 0.0
    for part, part_share, block in zip(parts, shares, blocks, strict=True):
        # From here on, places are counted in jobs from the start of the first part.
        stop = start + part_share / job_share
        replicate_width = (stop - start) / part.count
        boundaries = range(math.floor(start) + 1, round(stop) + 1)
        ends = [part.first - 1 + (place - start) / replicate_width for place in boundaries]
        for piece in part.split(round(end / block) * block for end in ends):
            middle = start + (piece.first - part.first + piece.count / 2) * replicate_width
            jobs[math.floor(middle)].append(piece)
        start = stop
    return list(jobs.values())


def samples_for(parts: Iterable[Part]) -> list[Part]:
    """Return the ranges of samples that the parts read, merged so that each replicate comes once."""
    by_scenario: dict[str, list[Part]] = defaultdict(list)
    for part in parts:
        by_scenario[part.scenario.key].append(part.samples)
    merged: list[Part] = []
    for scenario_parts in by_scenario.values():
        scenario_parts.sort(key=lambda part: part.first)
        merged.append(scenario_parts[0])
        for part in scenario_parts[1:]:
            if part.first > merged[-1].last + 1:
                merged.append(part)
            else:
                merged[-1] = Part(part.task, merged[-1].first, max(merged[-1].last, part.last))
    return merged
