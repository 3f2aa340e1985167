"""The files of samples and of estimates. Each has notes that index its row groups."""

import pickle
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet  # now, so that the jobs' forks share it

from leaveout import parquet
from leaveout.processes.timing import Stopwatch, cpu_seconds
from leaveout.simulation.estimate import Estimator
from leaveout.simulation.estimates import ByStatistic, Estimates, is_text, joined, lacks_value
from leaveout.simulation.finished import (
    Finished,
    Notes,
    StoredRange,
    load_plain,
    part_notes,
    read_setup,
    read_statistic,
)
from leaveout.simulation.functions.protocol import WarningCounts
from leaveout.simulation.generate import require_working_generator
from leaveout.simulation.new_names import WATCHED, require_recurring_names
from leaveout.simulation.position import noting_parts
from leaveout.simulation.processor import this_processor
from leaveout.simulation.samples import Pickles, Samples, Stack
from leaveout.simulation.tasks import PROBE, Part, Setup, Shard

_GROUP_CELLS = 2**16
"""The most cells of a row group that several parts or statistics share."""


def write_shard(shard: Shard, inputs: Iterable[Path], path: Path) -> None:
    """Compute a shard, and write it to `path`. `inputs` are the files of the samples and setups that it needs."""
    finished = Finished.whole(inputs)
    attach_setups([setup for part in shard.parts for setup in part.code.setups.values()], finished)
    if shard.method:
        with shard.unchanged():
            results = [_estimated(part, finished) for part in noting_parts(shard.parts)]
        _store_estimates(shard, results, path)
    else:
        with parquet.writing(path, {"piece": pa.large_binary()}) as writer, shard.unchanged():
            parts = [_write_samples(part, writer) for part in noting_parts(shard.parts)]
            writer.notes = {"name": shard.key, "parts": parts}


def _start_meter() -> Callable[[], Notes]:
    """Return a function that gives the notes on a part's work from now on: its times, and the processor."""
    processors = [this_processor()]
    cpu = cpu_seconds()
    stopwatch = Stopwatch()
    return lambda: {"cpu": cpu_seconds() - cpu, "seconds": stopwatch.seconds(), "processors": processors}


# Samples. Each piece is one pickle of plain data, in a row group of its own.


@dataclass
class _WarningsByReplicate(WarningCounts):
    """Counts a generator's warnings by replicate.

    They are stored with each sample, since a method's shard may have any range of the samples.
    """

    waiting: dict[int, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))

    def add(self, message: str, count: int = 1, replicate: int | None = None) -> None:
        super().add(message, count, replicate)
        self.waiting[replicate or self.replicate][message] += count

    def take(self, samples: Samples) -> dict[int, dict[str, int]]:
        """Remove and return the warnings of some samples, by position.

        Those of a block that starts before the samples go to the first sample.
        """
        taken: dict[int, Counter[str]] = defaultdict(Counter)
        for replicate in [replicate for replicate in self.waiting if replicate < samples.first + samples.count]:
            taken[max(0, replicate - samples.first)] += self.waiting.pop(replicate)
        return {position: dict(counts) for position, counts in taken.items()}


def _write_samples(part: Part, writer: parquet.Writer) -> Notes:
    warning_counts = _WarningsByReplicate(replicate=part.first)
    meter = _start_meter()
    pieces = []
    n_bytes = 0
    with warning_counts.counting():
        for samples in part.scenario.samples(part.first, part.last, warning_counts):
            if samples.first == 1:
                require_working_generator(part.scenario, samples)
            fields = (
                (samples.stacked, samples.is_tuple) if isinstance(samples, Stack) else (samples.blobs, samples.errors)
            )
            pieces.append([writer.groups, samples.first, samples.count, isinstance(samples, Stack)])
            blob = pickle.dumps((fields, warning_counts.take(samples)), protocol=5)
            writer.write({"piece": parquet.in_rows(blob)})
            n_bytes += samples.n_bytes
    return part_notes(part) | meter() | {"pieces": pieces, "n_bytes": n_bytes, "warnings": warning_counts.counts}


def read_samples(finished: Finished, part: Part, warning_counts: WarningCounts | None = None) -> Iterator[Samples]:
    """Yield a part's stored samples. `warning_counts` gets the warnings that the generator gave on them."""
    for stored in finished.all_of(part):
        if "value" in stored.notes:  # a setup in the index of replicates.parquet
            yield read_setup(stored.path, stored.notes["value"])
            continue
        for group, first, count, is_stack in stored.notes["pieces"]:
            positions = range(max(stored.first - first, 0), min(stored.last + 1 - first, count))
            if not positions:
                continue
            fields, warnings = load_plain(parquet.from_rows(finished.reader(stored.path).read(group)["piece"]))
            for position, counts in warnings.items():
                if warning_counts and position in positions:
                    for message, times in counts.items():
                        warning_counts.add(message, times, first + position)
            samples = Stack(first, *fields) if is_stack else Pickles(first, *fields)
            yield samples.cut(positions.start, positions.stop)


def attach_setups(setups: Iterable[Setup], finished: Finished) -> None:
    """Have each setup that is finished read its value from its file, and not compute it again."""
    for setup in setups:
        part = Part(setup.task, 1, 1)
        if finished.stored_ranges(part):
            setup.read = partial(read_samples, finished, part)


# Estimates


def _estimated(part: Part, finished: Finished) -> tuple[ByStatistic, Notes]:
    assert part.method
    warning_counts = WarningCounts(replicate=part.first)
    generator_warnings = WarningCounts()
    meter = _start_meter()
    estimator = Estimator(part.method, warning_counts)
    runs = []
    # A user's function has its names checked after a few replicates, before its results grow large.
    for piece in part.split([part.first - 1 + WATCHED]) if part.code.calls else [part]:
        with warning_counts.counting():
            runs.append(estimator.run(read_samples(finished, piece.samples, generator_warnings)))
        is_watched = piece.first == part.first and (part.first <= PROBE or part.count > WATCHED)
        if is_watched and part.code.calls:
            require_recurring_names(part.method, runs[0])
    results = joined(runs) if len(runs) > 1 else runs[0]
    # The generator's notes come along, because samples may be deleted while estimates stay.
    sample_ranges = finished.all_of(part.samples)
    generator = {
        "warnings": generator_warnings.counts,
        "cpu": sum(stored.notes["cpu"] * stored.share for stored in sample_ranges),
        "processors": sorted({processor for stored in sample_ranges for processor in stored.notes["processors"]}),
    }
    columns = [column for estimates in results.values() for column in estimates.columns.values()]
    n_bytes = sum(column.nbytes for column in columns)
    # A part is uniform if its first replicate alone gives the same statistics and columns, of the same types.
    has_columns = all(estimates.columns for estimates in results.values())
    is_uniform = has_columns and not any(is_text(column) or lacks_value(column[:1])[0] for column in columns)
    is_divisible = is_uniform and not (warning_counts.counts or generator_warnings.counts)
    notes = part_notes(part, is_divisible=is_divisible) | meter()
    return results, notes | {"n_bytes": n_bytes, "warnings": warning_counts.counts, "generator": generator}


def _store_estimates(shard: Shard, results: list[tuple[ByStatistic, Notes]], path: Path) -> None:
    """Write a shard of estimates. A part's notes give each statistic's place, columns and text columns.

    A place is a row group and a first row. Short ones share a row group, since each group is slow to read.
    """
    types = {"message": pa.string()}
    for estimates in [estimates for result, _ in results for estimates in result.values()]:
        for name, column in estimates.columns.items():
            types[_field(name, is_text(column))] = pa.string() if is_text(column) else pa.float64()
    with parquet.writing(path, types) as writer:
        tables: list[dict[str, pa.Array]] = []
        rows = 0
        for part, (result, notes) in zip(shard.parts, results, strict=True):
            absent = {name: pa.nulls(part.count, kind) for name, kind in types.items()}
            notes["statistics"] = {}
            for statistic, estimates in result.items():
                if tables and (rows + part.count) * len(types) > _GROUP_CELLS:
                    writer.write(*tables)
                    tables = []
                    rows = 0
                columns = estimates.columns
                texts = [name for name, column in columns.items() if is_text(column)]
                notes["statistics"][statistic] = [(writer.groups, rows), list(columns), texts]
                arrays = {_field(name, name in texts): parquet.column(column) for name, column in columns.items()}
                tables.append(absent | arrays | {"message": parquet.sparse_texts(estimates.errors, part.count)})
                rows += part.count
        writer.write(*tables)
        writer.notes = {"name": shard.key, "parts": [notes for _, notes in results]}


def _field(column: str, has_text: bool) -> str:
    return f"text {column}" if has_text else f"column {column}"


def read_estimates(finished: Finished, stored_ranges: Sequence[StoredRange]) -> ByStatistic:
    runs = (read_range(finished, stored) for stored in stored_ranges)
    return joined(runs, sum(stored.count for stored in stored_ranges))


def read_range(finished: Finished, stored: StoredRange) -> ByStatistic:
    reader = finished.reader(stored.path)
    if "blocks" in reader.notes:
        statistics = stored.notes["statistics"]
        return {name: read_statistic(reader, stored.notes, name, stored.first, stored.last) for name in statistics}
    is_short = (stored.notes["last"] - stored.notes["first"] + 1) * len(reader.columns) <= _GROUP_CELLS
    results = {}
    for statistic, ((group, first_row), names, texts) in stored.notes["statistics"].items():
        table = finished.small_group(reader, group) if is_short else reader.read(group)
        rows = first_row + stored.first - stored.notes["first"], stored.count
        columns = {name: parquet.values(table[_field(name, name in texts)].slice(*rows)).copy() for name in names}
        results[statistic] = Estimates(stored.count, columns, parquet.present(table["message"].slice(*rows)))
    return results
