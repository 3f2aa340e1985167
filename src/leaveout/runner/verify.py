"""For a referee: compute some replicates and every summary again, and compare them with what is stored."""

import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from leaveout.errors import counted, described, listed
from leaveout.reporting.layout import RESULTS
from leaveout.reporting.stored import Results
from leaveout.reporting.summaries.analysis import Block
from leaveout.runner.archive.manifest import Manifest, find_archive
from leaveout.runner.jobs import usual_files
from leaveout.runner.provenance import changed_packages
from leaveout.runner.recompute import Computed, agree, compute, difference, is_repeatable
from leaveout.runner.render import stored_plan
from leaveout.runner.stages import edited_files, steps_of
from leaveout.runner.studies import find_study, read_study
from leaveout.simulation.estimates import ByStatistic, Estimates, joined, of_method
from leaveout.simulation.functions.modules import isolated
from leaveout.simulation.functions.protocol import WarningCounts
from leaveout.simulation.tasks import Part
from leaveout.study.given import statistic_names
from leaveout.study.plan import Plan
from leaveout.study.summary import write_summary
from leaveout.study.truths import Truths, unrecorded_truths

_SCENARIOS_AT_ONCE = 25
"""The number of scenarios whose results are held together, so that the user's files load once for them all."""
_MOST_LINES = 20


@dataclass
class Verification:
    replicates: int = 0
    """How many results of a method on a replicate were computed again."""
    summaries: int = 0
    differences: list[str] = field(default_factory=list)
    packages: list[str] = field(default_factory=list)
    """A description of each package whose version differs from the stored one."""
    passed_over: dict[str, None] = field(default_factory=dict)
    """The methods whose results cannot be repeated."""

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
        if self.passed_over:
            yield f"Passed over, because of `repeatable: false`: {listed(self.passed_over)}."
        if self.packages:
            yield f"Packages differ: {'; '.join(self.packages)}."


def verify(file: Path, results: Path, count: int, *, is_archive: bool = False) -> Verification:
    """Compute `count` replicates of each scenario and method again, and every summary. No file is changed."""
    as_stored, provenance = stored_plan(file, results)
    plan = Plan(read_study(file), results)
    verification = Verification()
    stored = Results.in_folder(plan.layout.folder)
    sizes = {(len(study.scenarios), len(study.methods)) for study in (plan.as_read, as_stored.as_read)}
    if plan.solve and as_stored.solve and len(sizes) == 1:
        plan = plan.after(as_stored.rounds)  # the rounds name scenarios and methods by their positions
    _compare_summaries(as_stored, stored, verification)
    by_scenario = [list(blocks) for _, blocks in groupby(stored.blocks, lambda block: block.scenario)]
    comparer = _Comparer(plan, stored, count, verification)
    with WarningCounts().counting():
        for start in range(0, len(by_scenario), _SCENARIOS_AT_ONCE):
            comparer.compare(chain(*by_scenario[start : start + _SCENARIOS_AT_ONCE]))
    if is_archive:  # elsewhere `render` may have made the results again, which leaves their records as they were
        edited = [path for step in steps_of(as_stored).values() for path in edited_files(step, usual_files(step))]
        verification.differences += [f"{path}: this is not the file that the study wrote" for path in edited]
    verification.packages = changed_packages(plan.study, provenance)
    return verification


def verify_study_or_archive(name: str, count: int) -> Verification:
    """Verify what a user has named. An unpacked archive becomes the working folder, and its records are checked too."""
    top = find_archive(Path(name))
    file = Manifest.read(top).enter(top) if top else find_study(name)
    return verify(file, RESULTS, count, is_archive=bool(top))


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
            if not agree(np.array([then], float), np.array([now], float)).all():
                verification.differences.append(f"summary.csv, {labels}: {name} is stored as {then}, and is {now}")
    for labels in cells:
        if labels not in seen:
            verification.differences.append(f"summary.csv, {labels}: the row is missing")


class _Located(NamedTuple):
    """A stored block, with the positions of its scenario and its method in the study as it stands."""

    block: Block
    scenario: int
    method: int
    parts: list[Part]
    """The replicates to compute again."""


class _Comparer:
    """Computes `count` replicates of stored blocks again, and adds what it finds to `verification`."""

    def __init__(self, plan: Plan, stored: Results, count: int, verification: Verification) -> None:
        self._plan = plan
        self._stored = stored
        self._count = count
        self._verification = verification
        study = plan.study
        self._scenarios = {tuple(scenario.labels.items()): index for index, scenario in enumerate(study.scenarios)}

    def compare(self, blocks: Iterable[Block]) -> None:
        located = list(self._locate(blocks))
        parts = {}
        for _, scenario, _, own_parts in located:
            for part in own_parts:
                for task in [part.task, *self._plan.tasks[scenario].true_tasks.values()]:
                    parts[task.key, part.first, part.last] = Part(task, part.first, part.last)
        computed = dict(zip(parts, compute(list(parts.values())), strict=True))
        counts = {(place.scenario, place.method): sum(part.count for part in place.parts) for place in located}
        self._verification.replicates += sum(counts.values())
        with isolated():
            constant = {place.scenario: unrecorded_truths(self._plan.tasks[place.scenario], {}) for place in located}
            for place in located:
                self._compare_block(place, computed, constant[place.scenario])

    def _locate(self, blocks: Iterable[Block]) -> Iterator[_Located]:
        """Find each stored block in the study as it stands.

        A block that the study no longer has is a difference. One that cannot be repeated is passed over.
        """
        others = (*self._plan.study.varied, "statistic", "method")
        for block in blocks:
            levels = tuple((name, label) for name, label in block.labels.items() if name not in others)
            scenario = self._scenarios.get(levels)
            method = None if scenario is None else self._method_of(block, scenario)
            if scenario is None or method is None:
                self._differs(block, "the study no longer has this")
                continue
            task = self._plan.tasks[scenario].methods[method]
            assert task
            parts = [Part(task, first, last) for first, last in _spread(self._count, block.count)]
            if is_repeatable(self._plan.study, parts[0]):
                yield _Located(block, scenario, method, parts)
            else:
                self._verification.passed_over[block.labels["method"]] = None

    def _method_of(self, block: Block, scenario: int) -> int | None:
        for index, method in enumerate(self._plan.study.methods):
            is_same = (method.labels | {"method": method.name}).items() <= block.labels.items()
            if is_same and self._plan.tasks[scenario].methods[index]:
                return index
        return None

    def _compare_block(self, place: _Located, computed: dict[tuple[str, int, int], Computed], constant: Truths) -> None:
        """Record the first difference in a block. `constant` has the truths to use, unless one needs the data."""
        block, scenario, method, parts = place
        tasks = self._plan.tasks[scenario]
        statistic = block.labels.get("statistic", "")
        columns = self._stored.read(block, [*block.columns, "error"])
        errors = {position: error for position, error in enumerate(columns.pop("error")) if error}
        stored = Estimates(block.count, columns, errors)
        for part in parts:
            now = self._of_statistic(computed[part.task.key, part.first, part.last], method, statistic)
            by_replicate = {key: computed[task.key, part.first, part.last] for key, task in tasks.true_tasks.items()}
            truths = unrecorded_truths(tasks, by_replicate) if by_replicate else constant
            given = now.columns | {"truth": truths.of(statistic, part.count)}
            # An earlier release may have stored fewer columns.
            now = replace(now, columns={name: values for name in columns if (values := given.get(name)) is not None})
            found = difference(part, {"": stored.cut(part.first - 1, part.last)}, {"": now})
            if found:
                self._differs(block, str(found))
                return

    def _of_statistic(self, computed: ByStatistic, method: int, statistic: str) -> Estimates:
        study = self._plan.study
        results = joined([of_method(computed, study.methods[method].given)])
        for key, name in statistic_names(study, study.methods[method], results).items():
            if name == statistic:
                return results[key]
        any_statistic = next(iter(results.values()))  # a function that raises has not said which statistics it gives
        return Estimates(any_statistic.count, {}, any_statistic.errors)

    def _differs(self, block: Block, what: str) -> None:
        self._verification.differences.append(f"replicates.parquet, {described(block.labels)}: {what}")


def _spread(count: int, total: int) -> list[tuple[int, int]]:
    """Spread `count` replicates evenly over `total`. Return the first and last of each consecutive run.

    >>> _spread(3, 9), _spread(20, 9)
    ([(1, 1), (5, 5), (9, 9)], [(1, 9)])
    """
    chosen = np.unique(np.linspace(1, total, min(count, total)).round().astype(int))
    return [(int(run[0]), int(run[-1])) for run in np.split(chosen, np.flatnonzero(np.diff(chosen) > 1) + 1)]
