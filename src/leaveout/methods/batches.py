"""Run a built-in method on many data sets, as many at once as have the same shape."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from leaveout.formula.arrays import Array, chunks
from leaveout.formula.nodes import FormulaError, Node, substitute
from leaveout.formula.parse import parse_statistic
from leaveout.formula.statistic import FormulaStatistic
from leaveout.messages import suggest
from leaveout.methods.builtin import Builtin, ClustersBy, Resampler
from leaveout.resampling.binding import complete_columns, used_columns
from leaveout.resampling.data import Sample, as_samples, column_sources, from_records
from leaveout.resampling.schemes import Clusters, Scheme
from leaveout.simulation.estimates import ByStatistic, Estimates

NOT_FINITE = "the statistic is not finite on the data, or with rows left out"

Batch = list[tuple[list[Node], list[dict[str, Array]]]]
"""For each group: the formulas, and their columns by sample."""


@dataclass(frozen=True)
class BuiltinTask:
    """A built-in method, ready for one scenario."""

    method: Builtin
    statistics: Mapping[str, str]
    known: Mapping[str, float]
    """Factors and constants that the statistics use, as in `quantile(x, p)`."""
    level: float

    def formulas(self, samples: list[Sample], names: Sequence[str]) -> list[Node]:
        columns, sources = column_sources(samples)
        known = {name: value for name, value in self.known.items() if name not in sources}
        return [substitute(parse_statistic(self.statistics[name], columns), known) for name in names]

    def groups(self, data: Any) -> list[list[Sample]]:
        if isinstance(data, dict):  # it may carry a true value too
            data = {name: own for name, own in data.items() if hasattr(own, "__len__") and not isinstance(own, str)}
        if not self.method.compares_groups:
            return [as_samples(from_records(data))]
        if isinstance(data, list) or (isinstance(data, dict) and len(data) > 1):
            data = tuple(data.values() if isinstance(data, dict) else data)
        return [[sample] for sample in as_samples(data)]


class Run:
    """The results of `count` replicates, filled in from their data. `seed` gives a position's stream."""

    def __init__(self, configured: BuiltinTask, count: int, seed: Callable[[int], np.random.SeedSequence]) -> None:
        self.configured, self.method, self.seed = configured, configured.method, seed
        self.scheme = (self.method.scheme if isinstance(self.method, Resampler) else None) or Scheme()
        self.results: ByStatistic = {name: Estimates(count) for name in configured.statistics}
        for estimates in self.results.values():
            estimates.store(slice(None), dict.fromkeys(self.method.columns, np.nan))

    def add(self, data_sets: Mapping[int, Any]) -> None:
        """Data of any kind, by position. Which way a data set takes depends on it alone, as do its results' bits."""
        vectors: dict[tuple[int, ...], dict[int, tuple[Array, ...]]] = defaultdict(dict)
        others = {}
        for position, data in data_sets.items():
            arrays = data if type(data) is tuple else (data,)
            if arrays and all(type(a) is np.ndarray and a.ndim == 1 and a.dtype.kind in "biuf" for a in arrays):
                vectors[tuple(map(len, arrays))][position] = arrays
            else:
                others[position] = data
        for alike in vectors.values():
            self.add_stack([np.array(own, dtype=np.float64) for own in zip(*alike.values(), strict=True)], list(alike))
        self._add_each(others)

    def add_stack(self, arrays: Sequence[Array], positions: Sequence[int]) -> None:
        """Many replicates at once, from a (replicate, row) array for each sample: the quick way."""
        quick = np.all([np.isfinite(array).all(axis=-1) & bool(array.size) for array in arrays], axis=0)
        quick &= not isinstance(self.scheme, ClustersBy)
        self._add_each({positions[i]: tuple(array[i] for array in arrays) for i in np.flatnonzero(~quick).tolist()})
        if not (quick.any() and isinstance(self.scheme, Scheme)):
            return
        names, batch, remaining = list(self.results), [], iter(arrays)
        for samples in self.configured.groups(tuple(array[0] for array in arrays)):
            own, formulas = [next(remaining) for _ in samples], self.configured.formulas(samples, names)
            used = used_columns(samples, formulas)
            batch.append((formulas, [dict.fromkeys(columns, own[i][quick]) for i, columns in used.items()]))
        self._run(names, batch, self.scheme, np.asarray(positions)[quick].tolist())

    def _add_each(self, data_sets: Mapping[int, Any]) -> None:
        for name, estimates in self.results.items():
            alike: dict[Any, list[tuple[int, Batch]]] = defaultdict(list)
            for position, data in data_sets.items():
                try:
                    batch, scheme = self._prepare(name, data)
                except FormulaError:
                    raise
                except ValueError as error:
                    estimates.errors[position] = str(error)
                else:
                    shape = tuple((*f, *((k, c.size) for s in samples for k, c in s.items())) for f, samples in batch)
                    alike[scheme, shape].append((position, batch))
            for (scheme, _), members in alike.items():
                positions, batches = zip(*members, strict=True)
                self._run([name], _stacked(batches), scheme, positions)

    def _prepare(self, name: str, data: Any) -> tuple[Batch, Scheme]:
        batch, scheme = [], self.scheme
        for samples in self.configured.groups(data):
            formulas = self.configured.formulas(samples, [name])
            complete = complete_columns(samples, formulas[0], self.method.nan_policy)
            batch.append((formulas, [sample.data for sample in complete]))
            if isinstance(scheme, ClustersBy):
                columns, sources = samples[0].columns(), column_sources(samples)[1]
                if scheme.column not in sources:
                    raise FormulaError(f"the data have no column {scheme.column!r}. {suggest(scheme.column, sources)}")
                scheme = Clusters(columns[sources[scheme.column].column][1]).for_samples(complete)
        assert isinstance(scheme, Scheme)
        return batch, scheme

    def _run(self, names: list[str], batch: Batch, scheme: Scheme, positions: Sequence[int]) -> None:
        n = sum(next(iter(sample.values())).shape[-1] for _, samples in batch for sample in samples)
        for part in chunks(len(positions), 1, self.method.batch_size(n) if scheme.takes_batches else 1):
            statistics = [
                FormulaStatistic(formulas, [{k: c[part] for k, c in sample.items()} for sample in samples])
                for formulas, samples in batch
            ]
            seeds = [self.seed(position) for position in positions[part]] if self.method.is_random else []
            try:
                columns = self.method.run(statistics, scheme, seeds, self.configured.level)
            except ValueError as error:
                for name in names:
                    self.results[name].errors.update(dict.fromkeys(positions[part], str(error)))
                continue
            good = np.isfinite(columns[self.method.essential]) & np.isfinite(statistics[0].estimate)
            for index, name in enumerate(names):
                values = {key: np.where(good[index], column[index], np.nan) for key, column in columns.items()}
                self.results[name].store(list(positions[part]), values)
                self.results[name].errors.update(
                    {positions[part][i]: NOT_FINITE for i in np.flatnonzero(~good[index]).tolist()}
                )


def _stacked(batches: Sequence[Batch]) -> Batch:
    return [
        (formulas, [{k: np.stack([b[group][1][i][k] for b in batches]) for k in own} for i, own in enumerate(samples)])
        for group, (formulas, samples) in enumerate(batches[0])
    ]
