"""The files of samples and of estimates. Each has a row group for every piece, and notes that index them."""

import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from leaveout.files import parquet
from leaveout.simulation.calls import WarningCounts
from leaveout.simulation.estimate import Estimator
from leaveout.simulation.estimates import ByStatistic, Estimates
from leaveout.simulation.generate import generate, require_working_generator
from leaveout.simulation.samples import Form, Pickles, Samples, Stack
from leaveout.study.work import Shard


def write_samples(shard: Shard, folder: Path) -> None:
    types = {"values": pa.large_list(pa.float64()), "pickle": pa.large_binary(), "error": pa.string()}
    with parquet.writing(shard.path(folder), types) as writer:
        writer.notes = {"name": shard.name, "scenarios": []}
        for draw in shard.work.draws:
            tally, start, pieces = WarningCounts(), time.process_time(), []
            with tally.counting():
                for samples in generate(draw, shard.first, shard.last, tally):
                    if samples.first == 1:
                        require_working_generator(draw, samples)
                    form = samples.form if isinstance(samples, Stack) else None
                    pieces.append([writer.groups, samples.first, form])
                    writer.write(_sample_columns(samples))
            notes = {"pieces": pieces, "warnings": tally.counts, "cpu": time.process_time() - start}
            writer.notes["scenarios"].append(notes)
        shard.work.require_unchanged()


def _sample_columns(samples: Samples) -> dict[str, Any]:
    return {
        "values": parquet.lists(samples.values if isinstance(samples, Stack) else np.empty((samples.count, 0))),
        "pickle": parquet.blobs(samples.blobs if isinstance(samples, Pickles) else [None] * samples.count),
        "error": parquet.sparse_texts(samples.errors, samples.count),
    }


def open_shard(shard: Shard, folder: Path) -> parquet.Reader:
    reader = parquet.Reader(shard.path(folder))
    if reader.notes.get("name") != shard.name:
        raise parquet.DamagedFile(reader.path, "holds other results than its name says")
    return reader


def _read_samples(reader: parquet.Reader, scenario: int) -> Iterator[Samples]:
    for group, first, form in reader.notes["scenarios"][scenario]["pieces"]:
        columns = reader.read(group)
        if form is None:
            yield Pickles(first, columns["pickle"].to_pylist(), parquet.present(columns["error"]))
        else:
            values = parquet.floats(columns["values"].values).reshape(len(columns["values"]), -1)
            yield Stack(first, Form(*form), values)


def write_estimates(shard: Shard, folder: Path) -> None:
    samples, results = open_shard(shard.samples, folder), []
    notes: list[dict[str, Any]] = []
    for index, (draw, application) in enumerate(zip(shard.work.draws, shard.work.applications or [], strict=True)):
        tally, start = WarningCounts(), _cpu_seconds()
        with tally.counting():
            results.append(Estimator(draw, application, tally).run(_read_samples(samples, index)))
        # The generator's notes come along, because samples may be deleted while estimates stay.
        generator = {key: samples.notes["scenarios"][index][key] for key in ("warnings", "cpu")}
        notes.append({"warnings": tally.counts, "cpu": _cpu_seconds() - start, "generator": generator})
    names = dict.fromkeys(name for result in results for own in result.values() for name in own.columns)
    types = {"message": pa.string()} | {f"column {name}": pa.float64() for name in names}
    with parquet.writing(shard.path(folder), types) as writer:
        for result, own_notes in zip(results, notes, strict=True):
            own_notes["statistics"] = {}
            for statistic, estimates in result.items():
                own_notes["statistics"][statistic] = [writer.groups, list(estimates.columns)]
                absent = np.full(estimates.count, np.nan)
                columns = {f"column {name}": parquet.numbers(estimates.columns.get(name, absent)) for name in names}
                writer.write({"message": parquet.sparse_texts(estimates.errors, estimates.count), **columns})
        writer.notes = {"name": shard.name, "count": shard.count, "scenarios": notes}
        shard.work.require_unchanged()


def _cpu_seconds() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def read_estimates(reader: parquet.Reader, scenario: int) -> ByStatistic:
    """`scenario` is a position among the shard's."""
    results = {}
    for statistic, (group, names) in reader.notes["scenarios"][scenario]["statistics"].items():
        stored = reader.read(group)
        columns = {name: parquet.floats(stored[f"column {name}"]) for name in names}
        results[statistic] = Estimates(reader.notes["count"], columns, parquet.present(stored["message"]))
    return results
