"""A short trial of a study in this process: is it repeatable, how long will it take, and how precise will it be?"""

import contextlib
import io
import pickle
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from leaveout.jobs import simulate
from leaveout.simulation.calls import Tally
from leaveout.simulation.estimate import Estimator
from leaveout.simulation.generate import generate, require_working_generator
from leaveout.simulation.results import Message, Results
from leaveout.simulation.truths import Truths
from leaveout.study.cells import Cell
from leaveout.study.functions import isolated
from leaveout.study.model import Shard
from leaveout.study.plan import Plan
from leaveout.study.scenarios import Scenario
from leaveout.study.source import Place
from leaveout.study.study import Study
from leaveout.study.tasks import Call

MOST_SCENARIOS = 24
MOST_REPLICATES = 200
SECONDS = 10
"""About how long the trial may take, unless a few replicates take longer."""


@dataclass(frozen=True)
class Trial:
    scenarios: int
    replicates: int
    seconds: dict[str, float]
    """The mean CPU time of one replicate, for the generator and each method."""
    cells: list[Cell]
    failures: list[Message]
    warnings: list[Message]


def try_study(study: Study) -> Trial:
    scenarios = _representative(study.scenarios)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        seconds = _require_repeatable(_reduced(study, scenarios, 1, Path(folder)))
        count = int(np.clip(SECONDS / seconds, 3, MOST_REPLICATES))
        plan = _reduced(study, scenarios, count, Path(folder))
        with contextlib.redirect_stderr(io.StringIO()):
            simulate.in_this_process(plan)
        results = Results(plan.layout.folder)
        cpu = {"(generator)": results.cpu_seconds["generate"], **results.cpu_seconds["methods"]}
        each = {name: total / count / len(scenarios) for name, total in cpu.items()}
        return Trial(len(scenarios), count, each, results.cells, results.failures, results.warnings)


def _representative(scenarios: list[Scenario]) -> list[Scenario]:
    """All, or a fixed random few: an even step could fall in with the grid, and meet only one level of a factor."""
    chosen = np.random.default_rng(0).permutation(len(scenarios))[:MOST_SCENARIOS]
    return [scenarios[index] for index in sorted(chosen)]


def _reduced(study: Study, scenarios: list[Scenario], count: int, folder: Path) -> Plan:
    less = {"replicates": count, "shard": Shard(), "tables": {}, "figures": {}, "published": None}
    return Plan(replace(study, scenarios=scenarios, spec=study.spec.model_copy(update=less)), folder)


def _require_repeatable(plan: Plan) -> float:
    """Run replicate 1 twice, and again with the user's files loaded anew. Gives the seconds that one run takes."""
    with isolated():
        first = list(_replicate(plan))
    list(_replicate(plan))
    start = time.process_time()
    again = list(_replicate(plan))
    seconds = time.process_time() - start
    for (place, what, before), (_, _, after) in zip(first, again, strict=True):
        if not _same(before, after):
            raise plan.study.source.error(
                place,
                f"{what} gave different results when one replicate was run twice, so its randomness is not seeded, "
                "or it keeps something between calls. Ask for the argument `rng` and draw from that, "
                "not from np.random.default_rng().",
            )
    return max(seconds, 1e-6)


def _replicate(plan: Plan) -> Iterator[tuple[Place, str, Any]]:
    tally = Tally()
    for group, truths in zip(plan.groups, plan.truths, strict=True):
        (draw,) = group.methods[0].draws
        with tally.counting(), contextlib.redirect_stderr(io.StringIO()):
            (samples,) = generate(draw, 1, 1, tally)
            require_working_generator(draw, samples)
            found: list[tuple[Place, str, Any]] = [
                (("generate",), "the generator", samples.errors or samples.sample(0))
            ]
            for work in [*group.methods, *group.truths.values()]:
                (own,) = work.applications or []
                results = {name: e.columns for name, e in Estimator(draw, own, tally).run([samples]).items()}
                found.append(
                    (("truth",), "the truth", results)
                    if own.is_truth
                    else (("methods", own.name), f"the method {own.name}", results)
                )
            for key, truth in truths.items():
                if isinstance(truth, Call):
                    name = key or next(iter(plan.study.statistics), "")
                    found.append((("truth",), "the truth", Truths(draw, {key: truth}, {}).of(name, 1)))
        yield from found


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, np.ndarray) and a.dtype.kind != "O":
        return isinstance(b, np.ndarray) and a.shape == b.shape and a.tobytes() == b.tobytes()
    if callable(equals := getattr(a, "equals", None)):
        return bool(equals(b))
    if hasattr(a, "__dict__") and type(a).__name__ == type(b).__name__:
        return _same(vars(a), vars(b))
    return (
        _same(a.tolist(), np.asarray(b).tolist()) if isinstance(a, np.ndarray) else pickle.dumps(a) == pickle.dumps(b)
    )
