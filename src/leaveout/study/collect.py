"""Gather the shards into replicates.parquet, one method of one scenario at a time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pyarrow as pa

from leaveout import parquet
from leaveout.formula.arrays import Array
from leaveout.reporting.stored import GENERATOR, GROUP_ROWS, SETUP, TRUTH, plain_numbers
from leaveout.simulation.estimate import Estimator
from leaveout.simulation.estimates import ByStatistic, Estimates, as_text, is_text, joined, of_method, stored_key
from leaveout.simulation.finished import ERROR, Finished, Notes, StoredRange, encode_index, encode_setup
from leaveout.simulation.functions.protocol import WarningCounts
from leaveout.simulation.new_names import require_recurring_names
from leaveout.simulation.shards import attach_setups, read_estimates, read_range, read_samples
from leaveout.simulation.tasks import PROBE, MethodTask
from leaveout.study.given import Given, all_columns, given_columns, statistic_names
from leaveout.study.plan import Counts, Plan
from leaveout.study.resolve import ScenarioTasks
from leaveout.study.study import LoadedStudy, Method
from leaveout.study.tally import Labels, Tally
from leaveout.study.truths import Truths, unrecorded_truths

if TYPE_CHECKING:
    from leaveout.study.builtin_task import BuiltinTask


class ReplicatesWriter:
    """Writes blocks of any size into row groups of one size."""

    def __init__(
        self, file: parquet.Writer, dimensions: Mapping[str, list[str]], columns: list[str], texts: set[str]
    ) -> None:
        self._texts = texts
        self._file = file
        self._columns = columns
        self._label_values = {name: _label_values(name, labels) for name, labels in dimensions.items()}
        self._waiting: list[dict[str, Any]] = []
        self.rows = 0
        self.order = {name: position for position, name in enumerate(["", *dimensions.get("statistic", [])])}
        """The position of each statistic among those of a method."""
        self.notes = file.notes
        self.notes |= {"dimensions": dimensions, "group_rows": GROUP_ROWS, "column_sets": [], "blocks": []}
        self.notes["text_columns"] = sorted(texts)

    def add(self, labels: Labels, scenario: int, method: Method, estimates: Estimates, given: list[str]) -> None:
        """Append one block of replicates. `labels` have its scenario and statistic, and `given` are its columns."""
        labels = labels | method.labels | {"method": method.name}
        labels = {name: labels.get(name, "") for name in self._label_values}
        column_sets = self.notes["column_sets"]
        if given not in column_sets:
            column_sets.append(given)
        block = [list(labels.values()), scenario, method.position, estimates.count, column_sets.index(given)]
        self.notes["blocks"].append(block)
        start = 0
        while start < estimates.count:
            rows = estimates.cut(start, start + GROUP_ROWS - self.rows % GROUP_ROWS)
            table = {name: pa.repeat(self._label_values[name][label], rows.count) for name, label in labels.items()}
            table["replicate"] = parquet.numbers(np.arange(start + 1, start + rows.count + 1))
            for name in self._columns:
                values = rows.columns[name] if name in rows.columns else np.full(rows.count, np.nan)
                table[name] = parquet.column(as_text(values) if name in self._texts else values)
            self._waiting.append(table | {"error": parquet.sparse_texts(rows.errors, rows.count)})
            start += rows.count
            self.rows += rows.count
            if self.rows % GROUP_ROWS == 0:
                self.flush()

    def flush(self) -> None:
        if self._waiting:
            self._file.write(*self._waiting)
        self._waiting = []


def _label_values(name: str, labels: list[str]) -> dict[str, Any]:
    """An Arrow scalar for each label, and a null for ""."""
    numbers = plain_numbers(name, labels)
    array = parquet.texts(labels) if numbers is None else parquet.numbers(np.array(numbers))
    return dict(zip(labels, array, strict=True)) | {"": pa.nulls(1, array.type)[0]}


@contextmanager
def writing_replicates(
    path: Path, dimensions: Mapping[str, list[str]], columns: list[str], texts: set[str], level: float
) -> Iterator[ReplicatesWriter]:
    types = {name: _label_values(name, labels)[""].type for name, labels in dimensions.items()}
    types["replicate"] = pa.int64()
    types |= {name: pa.string() if name in texts else pa.float64() for name in columns}
    types["error"] = pa.string()
    with parquet.writing(path, types, compress=True, attributes={"level": level, "dimensions": dimensions}) as file:
        writer = ReplicatesWriter(file, dimensions, columns, texts)
        writer.notes["level"] = level
        yield writer
        writer.flush()
        file.seal()


# The index by which a later run reads replicates.parquet as a shard. simulation/finished.py has its form.

MOST_UNSHOWN = 1_000_000
"""The most values that the index may hold because the table lacks them. Parquet's readers refuse much larger notes."""
_VALUE_BYTES = 8


class Index:
    """A record of where each task's results are in replicates.parquet."""

    def __init__(self) -> None:
        self._places: dict[tuple[str, str, str], list[tuple[str, int, int]]] = defaultdict(list)
        """The column, first row and count of replicates in the table, by task, statistic and column."""
        self._room = MOST_UNSHOWN

    def add_block(self, task: str, statistic: str, estimates: Estimates, start: int) -> None:
        """Note that the rows from `start` on show one statistic of a method's task."""
        for name in [*estimates.columns, ERROR]:
            self._places[task, statistic, name].append((name, start, estimates.count))

    def add_truth(self, task: str, results: ByStatistic, truth: Array, start: int) -> None:
        """Note which results of a truth's task the column `truth` shows, in the rows from `start` on."""
        for statistic, estimates in results.items():
            for name, column in estimates.columns.items():
                if not is_text(column) and np.array_equal(column[: len(truth)], truth, equal_nan=True):
                    self._places[task, statistic, name].append(("truth", start, len(truth)))

    def encoded(self, finished: Finished, stored_ranges: Iterable[StoredRange]) -> str:
        """Return the index of these ranges, less those whose values outside the table find no room in it."""
        parts = [
            self._estimates(finished, stored) if stored.method else self._setup(finished, stored)
            for stored in stored_ranges
        ]
        return encode_index(list(filter(None, parts)))

    def _takes(self, size: int) -> bool:
        """Reserve room for `size` values if there is enough, and return whether there was."""
        has_room = size <= self._room
        self._room -= size if has_room else 0
        return has_room

    def _setup(self, finished: Finished, stored: StoredRange) -> Notes | None:
        (value,) = read_samples(finished, stored)
        encoded = encode_setup(value) if value.n_bytes <= _VALUE_BYTES * self._room else None
        return stored.notes | {"value": encoded} if encoded and self._takes(value.n_bytes // _VALUE_BYTES) else None

    def _estimates(self, finished: Finished, stored: StoredRange) -> Notes | None:
        sources = {
            statistic: {name: self._source(stored, statistic, name) for name in [*names, ERROR]}
            for statistic, (_, names, _) in stored.notes["statistics"].items()
        }
        unshown = [(statistic, name) for statistic in sources for name, at in sources[statistic].items() if not at]
        results = read_range(finished, stored) if unshown else {}
        size = sum(len(results[statistic].errors) if name == ERROR else stored.count for statistic, name in unshown)
        if not self._takes(size):
            return None
        for statistic, name in unshown:
            estimates = results[statistic]
            values = estimates.errors.items() if name == ERROR else enumerate(estimates.columns[name].tolist())
            sources[statistic][name] = {"values": {stored.first + position: value for position, value in values}}
        # The range becomes a part of its own, with its share of the costs.
        notes: Notes = stored.notes | {"first": stored.first, "last": stored.last}
        notes |= {cost: notes[cost] * stored.share for cost in ("cpu", "seconds", "n_bytes")}
        notes["generator"] = notes["generator"] | {"cpu": notes["generator"]["cpu"] * stored.share}
        notes["statistics"] = {name: [sources[name], *columns] for name, (_, *columns) in notes["statistics"].items()}
        return notes

    def _source(self, stored: StoredRange, statistic: str, name: str) -> Notes:
        """Return where the table has a column of a stored range, or nothing."""
        places = self._places.get((stored.task.key, statistic, name), [])
        return next(({"column": column, "start": start} for column, start, count in places if count >= stored.last), {})


# Gathering the shards


def write_replicates(
    plan: Plan, counts: Counts, shards: Iterable[Path], path: Path, design: Mapping[str, Any] | None = None
) -> None:
    """Write replicates.parquet from `shards`, the files of the estimates and setups. All are checked before use.

    A file that is to last gets the notes in `design`, and an index of its parts.
    """
    finished = Finished.whole(shards)
    stored_ranges = {part.task.key: finished.all_of(part) for part in plan.parts(counts)}
    _write(plan, counts, finished, stored_ranges, path, design or {})


def write_interim_replicates(plan: Plan, finished: Finished, path: Path, design: Mapping[str, Any]) -> None:
    """Write each method's unbroken run of replicates from 1, which may be empty.

    Those after a gap are left out, since the slow ones finish last, and may differ from the rest.
    """
    planned = plan.counts()
    stored_ranges = {}
    reached = {}
    for part in plan.parts(planned):
        last = min((gap.first - 1 for gap in finished.gaps([part])), default=part.last)
        stored_ranges[part.task.key] = [stored for stored in finished.stored_ranges(part) if stored.last <= last]
        reached[part.task.key] = last
    counts = np.zeros_like(planned)
    total = 0
    for scenario, tasks in enumerate(plan.tasks):
        has_truths = all(reached.get(setup.task.key) for setup in tasks.true_setups.values())
        for method, task in enumerate(tasks.methods):
            if task:
                needed = [reached[other.key] for other in (task, *tasks.true_tasks.values())]
                counts[scenario, method] = min(planned[scenario, method], *needed) if has_truths else 0
                total += planned[scenario, method]
    so_far = "" if plan.is_decided else " so far"
    interim = f"Interim results, from {counts.sum():,} of the {total:,} replicates planned{so_far} for the methods."
    _write(plan, counts, finished, stored_ranges, path, {**design, "interim": interim})


def _write(
    plan: Plan,
    counts: Counts,
    finished: Finished,
    stored_ranges: Mapping[str, list[StoredRange]],
    path: Path,
    notes: Mapping[str, Any],
) -> None:
    """Write the replicates up to `counts`. `stored_ranges` go by the keys of the tasks."""
    study = plan.study
    attach_setups([setup for tasks in plan.tasks for setup in tasks.setups.values()], finished)
    given, texts = given_columns(plan, stored_ranges)
    dimensions = study.dimensions([statistic for by_statistic in given for statistic in by_statistic])
    columns = ["truth", *all_columns(given)] if study.truths else all_columns(given)
    with writing_replicates(path, dimensions, columns, texts, study.spec.level) as writer:
        collector = _Collector(study, given, writer, finished, stored_ranges, is_interim="interim" in notes)
        for scenario, tasks in enumerate(plan.tasks):
            collector.add(scenario, tasks, counts[scenario].tolist())
        writer.notes |= {**notes, "study": study.name, **collector.tally.notes(), "built_in": _built_in(plan)}
        if plan.solve:
            writer.notes["rounds"] = plan.rounds
        if notes and not collector.is_interim:
            writer.notes["parts"] = collector.index.encoded(finished, chain(*stored_ranges.values()))


def _built_in(plan: Plan) -> dict[str, list[str]]:
    """Return what each built-in method does, in words. That may differ between the scenarios."""
    descriptions: dict[str, dict[str, None]] = defaultdict(dict)
    for task in (task for tasks in plan.tasks for task in tasks.methods if task and not task.procedure.calls):
        descriptions[task.name][cast("BuiltinTask", task.procedure).method.description] = None
    return {name: list(texts) for name, texts in descriptions.items()}


@dataclass
class _Collector:
    """Writes each scenario's blocks, and keeps their tally and their index."""

    study: LoadedStudy
    given: list[Given]
    writer: ReplicatesWriter
    finished: Finished
    stored_ranges: Mapping[str, list[StoredRange]]
    is_interim: bool
    tally: Tally = field(default_factory=Tally)
    index: Index = field(default_factory=Index)

    def add(self, scenario: int, tasks: ScenarioTasks, counts: list[int]) -> None:
        labels = tasks.samples.labels
        running = [
            (method, task, count)
            for method, task, count in zip(self.study.methods, tasks.methods, counts, strict=True)
            if task
        ]
        if not running:
            return
        for setup in tasks.setups.values():
            self.tally.add_shards(SETUP, labels, self.stored_ranges[setup.task.key])
        _, longest_task, _ = max(running, key=lambda run: run[2])
        self.tally.add_shards(GENERATOR, labels, self.stored_ranges[longest_task.key])
        by_replicate = {}
        for key, truth in tasks.true_tasks.items() if any(counts) else ():
            self.tally.add_shards(TRUTH, labels, self.stored_ranges[truth.key])
            stored = read_estimates(self.finished, self.stored_ranges[truth.key])
            by_replicate[key] = {statistic: estimates.cut(0, max(counts)) for statistic, estimates in stored.items()}
            self.tally.add_results(TRUTH, labels, by_replicate[key])
        truths = (unrecorded_truths if self.is_interim else Truths)(tasks, by_replicate)

        for method, task, count in running:
            given = self.given[method.position]
            if not count:  # its blocks are empty, so that a summary which needs the method waits for it
                for statistic, columns in given.items():
                    has_truth = columns and self.study.truths.keys() & {statistic, None}
                    columns = ["truth", *columns] if has_truth else columns
                    self.writer.add(labels | {"statistic": statistic}, scenario, method, Estimates(0), columns)
                continue
            results = {key: estimates.cut(0, count) for key, estimates in self._read(method, task).items()}
            self.tally.add_results(method.name, labels | method.labels, results)
            for statistic, key in self._shown(method, results):
                estimates, columns = results[key], given[statistic]
                self.index.add_block(task.key, stored_key(method.given, key), estimates, self.writer.rows)
                true_values = truths.of(statistic, estimates.count)
                if true_values is not None:
                    estimates = replace(estimates, columns=estimates.columns | {"truth": true_values})
                    columns = ["truth", *columns]
                    for of in tasks.true_tasks.keys() & {statistic, None}:
                        self.index.add_truth(tasks.true_tasks[of].key, by_replicate[of], true_values, self.writer.rows)
                self.writer.add(labels | {"statistic": statistic}, scenario, method, estimates, columns)
        self.tally.add_warnings(TRUTH, labels, truths.warning_counts.counts)

    def _read(self, method: Method, task: MethodTask) -> ByStatistic:
        """Return a method's stored results, after the checks that no single job could make."""
        stored_ranges = self.stored_ranges[task.key]
        # No job had a second replicate to compare names with.
        if task.procedure.calls and all(stored.count == 1 for stored in stored_ranges[:PROBE]):
            require_recurring_names(task, read_estimates(self.finished, stored_ranges[:2]))
        stored = read_estimates(self.finished, stored_ranges)
        if method.name == task.gives[0]:  # once for all the methods that a function gives
            self.tally.add_shards(task.name, task.scenario.labels | task.labels, stored_ranges)
            if not self.is_interim:
                _probe_again(task, stored)
        return joined([of_method(stored, method.name)]) if method.given else stored

    def _shown(self, method: Method, results: ByStatistic) -> list[tuple[str, str]]:
        """Return each statistic that the table shows, in its order, with its key in the results."""
        has_only_failed = list(results) == [""] and not results[""].columns
        if has_only_failed:
            return [(statistic, "") for statistic in self.given[method.position]]
        names = statistic_names(self.study, method, results)
        return sorted(zip(names.values(), names, strict=True), key=lambda pair: self.writer.order[pair[0]])


def _probe_again(task: MethodTask, stored: ByStatistic) -> None:
    """Rerun replicate 1 of a method whose first replicates all failed, to raise its error unless it `may_fail`.

    `may_fail` changes no number, so it is in no shard's name, and a shard may have been made while it was set.
    """
    starts_badly = any(all(index in part.errors for index in range(min(PROBE, part.count))) for part in stored.values())
    if starts_badly and not task.may_fail:
        warning_counts = WarningCounts()
        Estimator(task, warning_counts).run(task.scenario.samples(1, 1, warning_counts))
