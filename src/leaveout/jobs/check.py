"""A short trial of a study in this process: is it repeatable, how long will it take, and how precise will it be?"""

import contextlib
import io
import pickle
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from leaveout.jobs import simulate
from leaveout.jobs.design_checks import doubts
from leaveout.results.stored import GENERATOR, Message, Results
from leaveout.results.truths import Truths
from leaveout.simulation.calls import WarningCounts
from leaveout.simulation.estimate import Estimator
from leaveout.simulation.generate import generate, require_working_generator
from leaveout.simulation.samples import Samples
from leaveout.study.plan import Plan
from leaveout.study.scenarios import Scenario
from leaveout.study.spec import Shard
from leaveout.study.study import Study
from leaveout.study.tasks import Call
from leaveout.study.yaml import Place
from leaveout.usercode.modules import isolated
from leaveout.views.cells import Cell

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
    doubts: list[str]


def try_study(study: Study) -> Trial:
    scenarios = _representative(study.scenarios)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        seconds = _require_repeatable(_reduced(study, scenarios, 1, Path(folder)))
        count = int(np.clip(SECONDS / seconds, 3, MOST_REPLICATES))
        plan = _reduced(study, scenarios, count, Path(folder))
        with contextlib.redirect_stderr(io.StringIO()):
            simulate.in_this_process(plan)
        results = Results(plan.layout.folder)
        cpu = {GENERATOR: results.cpu_seconds["generate"], **results.cpu_seconds["methods"]}
        each = {name: total / count / len(scenarios) for name, total in cpu.items()}
        return Trial(
            len(scenarios), count, each, results.cells, results.losses, results.warnings, doubts(study, results)
        )


def _representative(scenarios: list[Scenario]) -> list[Scenario]:
    """All, or a fixed random few: an even step could fall in with the grid, and meet only one level of a factor."""
    chosen = np.random.default_rng(0).permutation(len(scenarios))[:MOST_SCENARIOS]
    return [scenarios[index] for index in sorted(chosen)]


def _reduced(study: Study, scenarios: list[Scenario], count: int, folder: Path) -> Plan:
    less = {"replicates": count, "shard": Shard(), "tables": {}, "figures": {}, "published": None}
    return Plan(replace(study, scenarios=scenarios, spec=study.spec.model_copy(update=less)), folder)


def _require_repeatable(plan: Plan) -> float:
    """Run replicate 2 first thing, then after replicate 1 with the user's files loaded anew. Gives its seconds."""
    with isolated():
        _replicate(plan, 1)  # a function that never works is reported as that
    with isolated():
        cold = _replicate(plan, 2)
    _replicate(plan, 1)
    start = time.process_time()
    warm = _replicate(plan, 2)
    seconds = time.process_time() - start
    for (place, before), (_, after) in zip(cold, warm, strict=True):
        if not _same(before, after):
            what = {"generate": "the generator", "truth": "the truth"}.get(str(place[0]), f"the method {place[-1]}")
            raise plan.study.source.error(
                place,
                f"{what} gave different results when one replicate was run twice, so its randomness is not seeded, "
                "or it keeps something between calls. Ask for the argument `rng` and draw from that, "
                "not from np.random.default_rng().",
            )
    return max(seconds, 1e-6)


def _replicate(plan: Plan, number: int) -> list[tuple[Place, Any]]:
    """All that the user's functions give for it, in every scenario."""
    tally, found = WarningCounts(), list[tuple[Place, Any]]()
    with tally.counting(), contextlib.redirect_stderr(io.StringIO()):
        for pack, truths in zip(plan.packs, plan.truths, strict=True):
            (draw,) = pack.methods[0].draws
            (samples,) = generate(draw, number, number, tally)
            if number == 1:
                require_working_generator(draw, samples)
            found.append((("generate",), samples.errors or samples))
            for work in [*pack.methods, *pack.truths.values()]:
                (own,) = work.applications or []
                results = {name: each.columns for name, each in Estimator(draw, own, tally).run([samples]).items()}
                found.append((("truth",) if own.is_truth else ("methods", own.name), results))
            for key, truth in truths.items():
                if isinstance(truth, Call):
                    name = key or next(iter(plan.study.statistics), "")
                    found.append((("truth",), Truths(draw, {key: truth}, {}).of(name, 1)))
    return found


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, Samples) and isinstance(b, Samples):
        a, b = a.sample(0), b.sample(0)  # only now, so that both are of the same classes
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, np.ndarray):
        return (
            _same(a.tolist(), b.tolist()) if a.dtype.kind == "O" else (a.shape, a.tobytes()) == (b.shape, b.tobytes())
        )
    if callable(equals := getattr(a, "equals", None)):
        return bool(equals(b))
    return pickle.dumps(a) == pickle.dumps(b) or (hasattr(a, "__dict__") and _same(vars(a), vars(b)))
