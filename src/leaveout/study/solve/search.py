"""The values that `solve` tries. They are the levels of one more factor, which grows from round to round."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from leaveout.formula.arrays import Array, Indices
from leaveout.reporting.cells import as_number
from leaveout.study.keys import Solve
from leaveout.study.scenarios import Level, Scenario
from leaveout.study.study import LoadedStudy

SHARES = (0.08, 0.10, 0.14, 0.24, 0.44)
"""The share of a solution's replicates that each round spends."""
_FIRST_VALUES = 7
_LEAST_REPLICATES = 10


class Request(NamedTuple):
    """A request, in one round of `solve`, for more replicates of one method at one value of the factor."""

    problem: int
    """The position of the scenario, among those that the study has without the solved factor."""
    method: int
    value: float
    replicates: int


Rounds = list[list[Request]]


def to_scale(solve: Solve, values: Array) -> Array:
    """Transform values to the search scale, log or linear, on which they are spread evenly and curves are fitted."""
    return np.log(values) if is_logarithmic(solve) else values


def from_scale(solve: Solve, places: Array) -> Array:
    return np.exp(places) if is_logarithmic(solve) else places


def is_logarithmic(solve: Solve) -> bool:
    low, high = solve.between
    return low > 0 and high >= 5 * low


def values_at(solve: Solve, places: Array) -> list[float]:
    """Return the values to try at points of the search scale: whole, or with digits enough to tell them apart."""
    values = from_scale(solve, places)
    if solve.is_whole:
        return sorted({round(value) for value in values.tolist()})
    low, high = solve.between
    least_gap = np.diff(np.unique(values)).min(initial=high - low)
    most_decimals = max(12, 6 - math.floor(math.log10(high - low)))
    decimals = min(most_decimals, 2 - math.floor(math.log10(least_gap)))
    rounded = np.clip(np.round(values, decimals), low, high) + 0.0  # the sum turns −0.0 into 0.0
    return sorted(set(rounded.tolist()))


def first_values(solve: Solve) -> list[float]:
    low, high = to_scale(solve, np.array(solve.between, dtype=float))
    return values_at(solve, np.linspace(low, high, _FIRST_VALUES))


def with_first_values(solve: Solve, scenarios: list[Scenario]) -> list[Scenario]:
    """Return the scenarios crossed with the first values to try."""
    levels = _levels(first_values(solve)).values()
    return [Scenario(scenario.levels | {solve.factor: level}) for scenario in scenarios for level in levels]


def _levels(values: list[float]) -> dict[float, Level]:
    return {value: Level(str(value), value, ("solve", "between"), position) for position, value in enumerate(values)}


def replicates_at_each(budget: int, round_number: int, n_values: int) -> int:
    return max(_LEAST_REPLICATES, int(budget * SHARES[round_number] / n_values))


def problems(study: LoadedStudy) -> list[Scenario]:
    """Return the scenarios to solve, from a study as it was read. Each has the solved factor's first value."""
    return [scenario for scenario in study.scenarios if scenario.levels[study.solve.factor].position == 0]


def first_round(study: LoadedStudy, budget: int) -> list[Request]:
    values = first_values(study.solve)
    count = replicates_at_each(budget, 0, len(values))
    return [
        Request(problem, method.position, value, count)
        for problem, scenario in enumerate(problems(study))
        for method in study.methods
        if method.runs_in(scenario)
        for value in values
    ]


def with_requests(study: LoadedStudy, rounds: Rounds) -> tuple[LoadedStudy, Indices]:
    """Return the study with a scenario for each value tried, and its counts of replicates by scenario and method."""
    factor = study.solve.factor
    requests = [request for one_round in rounds for request in one_round]
    levels = _levels(sorted({request.value for request in requests}))
    tried = sorted({(request.problem, request.value) for request in requests})
    positions = {pair: position for position, pair in enumerate(tried)}
    starts = problems(study)
    scenarios = [Scenario(starts[problem].levels | {factor: levels[value]}) for problem, value in tried]

    counts = np.zeros((len(scenarios), len(study.methods)), dtype=np.int64)
    runs_in: list[set[tuple[str, ...]]] = [set() for _ in study.methods]
    for request in requests:
        scenario = positions[request.problem, request.value]
        counts[scenario, request.method] += request.replicates
        runs_in[request.method].add(scenarios[scenario].key)
    methods = [replace(method, only=frozenset(only)) for method, only in zip(study.methods, runs_in, strict=True)]
    return replace(study, scenarios=scenarios, methods=methods), counts


def at_value(study: LoadedStudy, label: str) -> LoadedStudy:
    """Return the study fixed at one value of the solved factor, without `solve`, so that any value can be replayed."""
    solve = study.solve
    value = as_number(label)
    if value is None or (solve.is_whole and not value.is_integer()):
        raise ValueError(f"{solve.factor} takes {'whole ' if solve.is_whole else ''}numbers, and {label!r} is none.")
    requests = [request._replace(value=int(value) if solve.is_whole else value) for request in first_round(study, 1)]
    fixed, _ = with_requests(study, [requests])
    return replace(fixed, spec=study.spec.model_copy(update={"solve": None}))
