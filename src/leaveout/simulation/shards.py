"""The files of samples and of estimates. Each has a row group for every piece, and notes that index them."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from leaveout.files import parquet
from leaveout.processes.cpu import cpu_seconds
from leaveout.simulation.estimate import Estimator
from leaveout.simulation.estimates import ByStatistic, Estimates, is_text
from leaveout.simulation.generate import require_working_generator
from leaveout.simulation.samples import Form, Pickles, Samples, Stack
from leaveout.simulation.tasks import GenerateTask, Setup, Shard
from leaveout.usercode.protocol import WarningCounts

_SAMPLE_TYPES = {"values": pa.large_list(pa.float64()), "pickle": pa.large_binary(), "error": pa.string()}


def open_shard(shard: Shard, path: Path) -> parquet.Reader:
    reader = parquet.Reader(path)
    if reader.notes.get("name") != shard.name:
        raise parquet.DamagedFile(reader.path, "holds other results than its name says")
    return reader


# Samples


def write_samples(shard: Shard, inputs: Mapping[str, Path], path: Path) -> None:
    """`inputs` has the files of the shards that it needs, by their names."""
    attach_setups(shard.tasks.asked_setups, shard.setups, inputs)
    with parquet.writing(path, _SAMPLE_TYPES) as writer, shard.tasks.unchanged():
        scenarios = [_write_scenario(task, shard, writer) for task in shard.tasks.scenarios]
        writer.notes = {"name": shard.name, "scenarios": scenarios}


def _write_scenario(task: GenerateTask, shard: Shard, writer: parquet.Writer) -> dict[str, Any]:
    """Gives its notes."""
    warning_counts = WarningCounts()
    start = cpu_seconds()
    pieces = []
    with warning_counts.counting():
        for samples in task.samples(shard.first, shard.last, warning_counts):
            if samples.first == 1:
                require_working_generator(task, samples)
            if isinstance(samples, Stack):
                pieces.append([writer.groups, samples.first, samples.form])
                columns = {"values": parquet.lists(samples.values), "pickle": parquet.blobs([None] * samples.count)}
            else:
                pieces.append([writer.groups, samples.first, None])
                columns = {
                    "values": parquet.lists(np.empty((samples.count, 0))),
                    "pickle": parquet.blobs(samples.blobs),
                }
            writer.write(columns | {"error": parquet.sparse_texts(samples.errors, samples.count)})
    return {"pieces": pieces, "warnings": warning_counts.counts, "cpu": cpu_seconds() - start}


def _read_samples(reader: parquet.Reader, scenario: int) -> Iterator[Samples]:
    for group, first, form in reader.notes["scenarios"][scenario]["pieces"]:
        columns = reader.read(group)
        if form is None:
            yield Pickles(first, columns["pickle"].to_pylist(), parquet.present(columns["error"]))
        else:
            values = parquet.floats(columns["values"].values).reshape(len(columns["values"]), -1)
            yield Stack(first, Form(*form), values)


def attach_setups(setups: Iterable[Setup], shards: Iterable[Shard], paths: Mapping[str, Path]) -> None:
    """Have the setups read their values from these shards."""
    places: dict[str, tuple[parquet.Reader, int]] = {}
    for shard in shards:
        reader = open_shard(shard, paths[shard.name])
        places |= {task.key: (reader, position) for position, task in enumerate(shard.tasks.scenarios)}
    for setup in setups:
        setup.read = partial(_read_setup, *places[setup.task.key])


def _read_setup(reader: parquet.Reader, scenario: int) -> Samples:
    return next(_read_samples(reader, scenario))


# Estimates


def write_estimates(shard: Shard, inputs: Mapping[str, Path], path: Path) -> None:
    attach_setups(shard.tasks.asked_setups, shard.setups, inputs)
    samples = open_shard(shard.samples, inputs[shard.samples.name])
    positions = {task.key: position for position, task in enumerate(shard.tasks.scenarios)}
    results = []
    notes: list[dict[str, Any]] = []
    with shard.tasks.unchanged():
        for task in shard.tasks.methods:
            scenario = positions[task.scenario.key]
            warning_counts = WarningCounts()
            start = cpu_seconds()
            with warning_counts.counting():
                results.append(Estimator(task, warning_counts).run(_read_samples(samples, scenario)))
            # The generator's notes come along, because samples may be deleted while estimates stay.
            generator = {key: samples.notes["scenarios"][scenario][key] for key in ("warnings", "cpu")}
            notes.append({"warnings": warning_counts.counts, "cpu": cpu_seconds() - start, "generator": generator})
    _store_estimates(shard, results, notes, path)


def _store_estimates(shard: Shard, results: list[ByStatistic], notes: list[dict[str, Any]], path: Path) -> None:
    """The notes of a scenario have each statistic's row group, its columns, and those of them that are text."""
    types = {"message": pa.string()}
    for estimates in [estimates for result in results for estimates in result.values()]:
        for name, column in estimates.columns.items():
            types[_field(name, is_text(column))] = pa.string() if is_text(column) else pa.float64()
    absent = {field: pa.nulls(shard.count, kind) for field, kind in types.items()}
    with parquet.writing(path, types) as writer:
        for result, scenario_notes in zip(results, notes, strict=True):
            scenario_notes["statistics"] = {}
            for statistic, estimates in result.items():
                columns = estimates.columns
                texts = [name for name, column in columns.items() if is_text(column)]
                scenario_notes["statistics"][statistic] = [writer.groups, list(columns), texts]
                arrays = {_field(name, name in texts): parquet.column(column) for name, column in columns.items()}
                writer.write(absent | arrays | {"message": parquet.sparse_texts(estimates.errors, estimates.count)})
        writer.notes = {"name": shard.name, "count": shard.count, "scenarios": notes}


def _field(column: str, has_text: bool) -> str:
    return f"text {column}" if has_text else f"column {column}"


def read_estimates(reader: parquet.Reader, scenario: int) -> ByStatistic:
    """`scenario` is a position among the shard's."""
    results = {}
    for statistic, (group, names, texts) in reader.notes["scenarios"][scenario]["statistics"].items():
        stored = reader.read(group)
        columns = {name: parquet.values(stored[_field(name, name in texts)]) for name in names}
        results[statistic] = Estimates(reader.notes["count"], columns, parquet.present(stored["message"]))
    return results
