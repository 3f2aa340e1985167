"""For a referee: compute some replicates and every summary again, and compare them with what is stored."""

import math
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, groupby
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from leaveout.jobs.history import changed_packages
from leaveout.jobs.rendering import stored_plan
from leaveout.jobs.studies import Studies
from leaveout.messages import counted, described
from leaveout.results.given import statistic_names
from leaveout.results.stored import Block, Results
from leaveout.results.summary import write_summary
from leaveout.results.truths import Truths
from leaveout.simulation.estimate import SECONDS, Estimator
from leaveout.simulation.estimates import ByStatistic, Estimates, Values, joined, of_method
from leaveout.simulation.samples import Samples
from leaveout.simulation.tasks import MethodTask
from leaveout.study.plan import Plan
from leaveout.usercode.modules import isolated
from leaveout.usercode.protocol import WarningCounts

_ROUNDING = 1e-9
"""Of a value, or of its column's typical one. Another processor may change the last few digits."""
_SCENARIOS_AT_ONCE = 25
"""Their samples are held together, so that the user's files load once for them all."""
_MOST_LINES = 20


@dataclass
class Verification:
    replicates: int = 0
    """How many results of a method on a replicate were computed again."""
    summaries: int = 0
    differences: list[str] = field(default_factory=list)
    packages: list[str] = field(default_factory=list)
    """Those whose versions differ."""

    def lines(self) -> Iterator[str]:
        summaries = f"{self.summaries:,} {'summary' if self.summaries == 1 else 'summaries'}"
        yield f"Computed {counted(self.replicates, 'replicate')} of the methods and {summaries} again."
        if not self.differences:
            yield "All agree with what is stored."
        else:
            yield f"{counted(len(self.differences), 'difference')} from what is stored:"
            yield from (f"  {difference}" for difference in self.differences[:_MOST_LINES])
            if len(self.differences) > _MOST_LINES:
                yield f"  and {len(self.differences) - _MOST_LINES:,} more"
        if self.packages:
            yield f"Packages differ: {'; '.join(self.packages)}."


def verify(file: Path, results: Path, count: int) -> Verification:
    """`count` is of the replicates to compute for each scenario and method. Nothing is changed."""
    as_stored, provenance = stored_plan(file, results)
    plan = Plan(Studies({"studies": [str(file)]}).load(file.stem), results)
    verification = Verification()
    stored = Results.in_folder(plan.layout.folder)
    sizes = {(len(study.scenarios), len(study.methods)) for study in (plan.as_read, as_stored.as_read)}
    if plan.solve and as_stored.solve and len(sizes) == 1:
        plan = plan.after(as_stored.rounds)
    _compare_summaries(as_stored, stored, verification)
    by_scenario = [list(blocks) for _, blocks in groupby(stored.blocks, lambda block: block.scenario)]
    comparer = _Comparer(plan, stored, count, verification)
    with WarningCounts().counting():
        for start in range(0, len(by_scenario), _SCENARIOS_AT_ONCE):
            comparer.compare(chain(*by_scenario[start : start + _SCENARIOS_AT_ONCE]))
    verification.packages = changed_packages(plan.study, provenance)
    return verification


def _compare_summaries(plan: Plan, stored: Results, verification: Verification) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "summary.csv")
        write_summary(plan.study, stored, path)
        cells = {described(cell.labels): cell for cell in Results(stored.replicates_file, path).cells}
    verification.summaries = len(cells)
    seen = set()
    for cell in stored.cells:
        labels = described(cell.labels)
        if labels not in cells or labels in seen:
            verification.differences.append(f"summary.csv, {labels}: the study gives no such row, or only one")
            continue
        seen.add(labels)
        for name in ("value", "mcse", "n_used", "n_failed"):
            then = getattr(cell, name)
            now = getattr(cells[labels], name)
            if not _agree(then, now):
                verification.differences.append(f"summary.csv, {labels}: {name} is stored as {then}, and is {now}")
    for labels in cells:
        if labels not in seen:
            verification.differences.append(f"summary.csv, {labels}: the row is missing")


def _agree(then: Any, now: Any, scale: float = 0) -> bool:
    if isinstance(then, str) or isinstance(now, str):
        return str(then) == str(now)
    then = math.nan if then is None else then
    now = math.nan if now is None else now
    if math.isnan(then) or math.isnan(now):
        return math.isnan(then) and math.isnan(now)
    return math.isclose(then, now, rel_tol=_ROUNDING, abs_tol=_ROUNDING * scale if math.isfinite(scale) else 0)


class _Located(NamedTuple):
    """A stored block, with the positions of its scenario and its method in the study as it stands."""

    block: Block
    scenario: int
    method: int


class _Comparer:
    def __init__(self, plan: Plan, stored: Results, count: int, verification: Verification) -> None:
        self._plan = plan
        self._stored = stored
        self._count = count
        self._verification = verification
        study = plan.study
        self._scenarios = {tuple(scenario.labels.items()): index for index, scenario in enumerate(study.scenarios)}
        self._samples: dict[tuple[int, int], Samples] = {}
        self._truths: dict[tuple[int, int], Truths] = {}

    def compare(self, blocks: Iterable[Block]) -> None:
        """Each function runs with the user's files loaded anew, as in a job."""
        located = list(self._locate(blocks))
        wanted = sorted({(scenario, replicate) for block, scenario, _ in located for replicate in self._chosen(block)})
        with isolated():
            self._samples = {key: self._sample(*key) for key in wanted}
        with isolated():
            constant_truths = {scenario: Truths(self._plan.tasks[scenario], {}) for scenario, _ in wanted}
            self._truths = {
                (scenario, replicate): self._truth(scenario, replicate, constant_truths[scenario])
                for scenario, replicate in wanted
            }
            truths = {id(block): self._true_values(block, scenario) for block, scenario, _ in located}
        by_method = attrgetter("method")
        for _, of_one_method in groupby(sorted(located, key=by_method), by_method):
            with isolated():
                results: dict[tuple[int, int], ByStatistic] = {}
                for place in of_one_method:
                    self._compare_block(place, truths[id(place.block)], results)

    def _locate(self, blocks: Iterable[Block]) -> Iterator[_Located]:
        """A block that the study no longer has is a difference."""
        others = (*self._plan.study.varied, "statistic", "method")
        for block in blocks:
            levels = tuple((name, label) for name, label in block.labels.items() if name not in others)
            scenario = self._scenarios.get(levels)
            method = None if scenario is None else self._method_of(block, scenario)
            if scenario is None or method is None:
                self._differs(block, "the study no longer has this")
            else:
                yield _Located(block, scenario, method)

    def _method_of(self, block: Block, scenario: int) -> int | None:
        for index, method in enumerate(self._plan.study.methods):
            is_same = (method.labels | {"method": method.name}).items() <= block.labels.items()
            if is_same and self._plan.tasks[scenario].methods[index]:
                return index
        return None

    def _chosen(self, block: Block) -> list[int]:
        return sorted(set(np.linspace(1, block.count, self._count).round().astype(int).tolist()))

    def _sample(self, scenario: int, replicate: int) -> Samples:
        (samples,) = self._plan.tasks[scenario].samples.samples(replicate, replicate, WarningCounts())
        return samples

    def _estimate(self, task: MethodTask, scenario: int, replicate: int) -> ByStatistic:
        return Estimator(task, WarningCounts()).estimate(self._samples[scenario, replicate], range(1))

    def _truth(self, scenario: int, replicate: int, constant: Truths) -> Truths:
        """`constant` serves every replicate, unless a truth needs the data."""
        tasks = self._plan.tasks[scenario]
        if not tasks.true_tasks:
            return constant
        results = {key: joined([self._estimate(task, scenario, replicate)]) for key, task in tasks.true_tasks.items()}
        return Truths(tasks, results)

    def _true_values(self, block: Block, scenario: int) -> dict[int, Values | None]:
        statistic = block.labels.get("statistic", "")
        return {replicate: self._truths[scenario, replicate].of(statistic, 1) for replicate in self._chosen(block)}

    def _compare_block(
        self, place: _Located, truths: dict[int, Values | None], results: dict[tuple[int, int], ByStatistic]
    ) -> None:
        """`results` keeps what the method gave, for the blocks of its other statistics."""
        block, scenario, method = place
        study = self._plan.study
        task = self._plan.tasks[scenario].methods[method]
        assert task
        names = [name for name in block.columns if not (name == SECONDS and study.spec.timing)]
        stored = self._stored.read(block, [*names, "error"])
        for replicate in self._chosen(block):
            error = stored["error"][replicate - 1]
            if task.timeout and error and error == task.timeout_message:  # that depends on the machine
                continue
            if (scenario, replicate) not in results:
                given = study.methods[method].given
                results[scenario, replicate] = joined([of_method(self._estimate(task, scenario, replicate), given)])
                self._verification.replicates += 1
            estimates = self._of_statistic(results[scenario, replicate], method, block.labels.get("statistic", ""))
            now = {**estimates.columns, "truth": truths[replicate]}
            if bool(error) != bool(estimates.errors):
                outcomes = f"is stored as {_outcome(error)}, and is {_outcome(estimates.errors.get(0))}"
                self._differs(block, f"replicate {replicate} {outcomes}")
                return
            for name in names:
                column = now.get(name)
                value = None if column is None else column.item(0)
                stored_value = stored[name].item(replicate - 1)
                if not _agree(stored_value, value, _scale(stored[name])):
                    self._differs(block, f"{name} of replicate {replicate} is stored as {stored_value}, and is {value}")
                    return

    def _of_statistic(self, results: ByStatistic, method: int, statistic: str) -> Estimates:
        names = statistic_names(self._plan.study, self._plan.study.methods[method], results)
        for key, name in names.items():
            if name == statistic:
                return results[key]
        failed = results.get("", Estimates(1))  # a function that raises has not said which statistics it gives
        return Estimates(1, {}, failed.errors)

    def _differs(self, block: Block, what: str) -> None:
        self._verification.differences.append(f"replicates.parquet, {described(block.labels)}: {what}")


def _outcome(error: str | None) -> str:
    return f"the failure {error!r}" if error else "a result"


def _scale(column: Values) -> float:
    """The size of a typical value, beside which a smaller one may have lost digits."""
    if column.dtype == object or not np.isfinite(column).any():
        return 0.0
    return float(np.median(np.abs(column[np.isfinite(column)])))
