"""The parametric bootstrap, whose resamples are new data from a function of the user's."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from leaveout.errors import LibraryError, Notice, Unsupported
from leaveout.formula.arrays import Array, chunks
from leaveout.formula.draws import Generators
from leaveout.formula.nodes import FormulaError
from leaveout.formula.statistic import FormulaStatistic, Statistic
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.callables import CallableStatistic
from leaveout.resampling.data import Sample, as_floats, as_samples, column_sources, from_records, is_numeric_vector
from leaveout.resampling.designs import Design
from leaveout.resampling.references import has_categories, model_levels
from leaveout.resampling.schemes import Scheme

DRAWN = "draw(data, rng)"
"""What messages call a resample."""


class Simulated(Scheme):
    """For the parametric bootstrap, or one of residuals: take each resample from a function.

    The intervals are "percentile", which is the default, "basic" and "normal".

    Parameters
    ----------
    draw
        A function `draw(data, rng)`. It gets a copy of the data and a NumPy generator, and returns new data with the
        same columns.

    Examples
    --------
    >>> import leaveout as lo
    >>> exponential = lo.Simulated(lambda x, rng: rng.exponential(x.mean(), len(x)))
    >>> lo.bootstrap([1, 2, 3, 10], "mean", scheme=exponential, n_resamples=20_000, rng=1).se
    2.0
    """

    takes_batches = False
    keeps_order = True

    samples: list[Sample]
    """Once it has met its data: what `draw` gets."""
    bind: Callable[[Any], Statistic]
    """For formulas, once it has met its data: joins them to other data."""

    def __init__(self, draw: Callable[[Any, np.random.Generator], Any]) -> None:
        if not callable(draw):
            raise ValueError(f"draw must be a function of the data and a generator, not {draw!r:.60}.")
        self.function = draw

    def __repr__(self) -> str:
        return f"Simulated({getattr(self.function, '__name__', 'draw').replace('<lambda>', 'draw')})"

    def with_data(self, samples: list[Sample], bind: Callable[[Any], Statistic] | None = None) -> Simulated:
        scheme = copy.copy(self)
        scheme.samples = [Sample(sample.copy()) for sample in samples]
        if bind:
            scheme.bind = bind
        return scheme

    def simulate(self, generator: np.random.Generator) -> Any:
        """One resample. It is copied, since `draw` may fill the same array each time."""
        copies = tuple(sample.copy() for sample in self.samples)
        return copy.deepcopy(self.function(copies if len(copies) > 1 else copies[0], generator))

    def for_jackknife(self) -> Scheme:
        return Scheme()

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> Design:
        raise LibraryError(Notice("Simulated is for the bootstrap.", "Use {bootstrap}.", argument="scheme"))


class SimulatedBootstrap(Bootstrap):
    """The bootstrap of one data set whose replicates are the statistic's estimates on simulated data."""

    scheme: Simulated

    def _fill_replicates(self) -> None:
        statistic = self.statistic
        (generator,) = map(np.random.default_rng, self.seeds)
        values = self.replicates.values[:, 0]
        with self._watcher(self.n_resamples) as advance:
            for part in chunks(self.n_resamples, sum(statistic.sizes)):
                data_sets = [self.scheme.simulate(generator) for _ in range(part.start, part.stop)]
                if isinstance(statistic, CallableStatistic):
                    values[:, part] = statistic.on_other_data(list(map(self._arguments, data_sets)), part.start)
                else:
                    assert isinstance(statistic, FormulaStatistic)
                    values[:, part] = self._estimates(statistic, data_sets)
                if advance:
                    advance(len(data_sets))
        self.replicates.changes[:, 0] = np.where(np.isfinite(values), values - self.estimate, np.nan)

    def _arguments(self, data: Any) -> list[Any]:
        """A function's arguments, in the containers that it gets the data in."""
        arguments = [sample.data for sample in as_samples(data, DRAWN)]
        is_paired = isinstance(self.scheme.samples[0].data, tuple)
        return [tuple(arguments)] if is_paired else arguments

    def _estimates(self, statistic: FormulaStatistic, data_sets: list[Any]) -> Array:
        """The formulas on each data set: all at once if those are plain numbers of one shape, and else one by one."""
        samples = None if has_categories(statistic) else _stacked(statistic, data_sets)
        if samples is not None:
            return FormulaStatistic(statistic.formulas, samples).estimate
        return np.column_stack([self._estimate(statistic, data) for data in data_sets])

    def _estimate(self, statistic: FormulaStatistic, data: Any) -> Array:
        """The formulas on one data set. They are NaN if its levels differ, and so what the coefficients mean."""
        try:
            other = self.scheme.bind(data)
        except Unsupported:
            return np.full(len(self.estimate), np.nan)
        except FormulaError as error:
            raise error.about(DRAWN) from None
        if model_levels(other) != model_levels(statistic):
            return np.full(len(self.estimate), np.nan)
        return other.estimate[:, 0]


def _stacked(statistic: FormulaStatistic, data_sets: list[Any]) -> list[dict[str, Array]] | None:
    """The statistic's columns as (data set, row), unless some are absent, not finite numbers, or of unequal lengths."""
    found: dict[str, list[Array]] = {name: [] for name in statistic.columns}
    for data in data_sets:
        samples = as_samples(from_records(data), DRAWN)
        _, sources = column_sources(samples)
        for name, columns in found.items():
            if name not in sources or not is_numeric_vector(column := sources[name].column_in(samples)):
                return None
            columns.append(as_floats(column, name))
    if any(len({len(column) for name in sample for column in found[name]}) > 1 for sample in statistic.samples):
        return None
    stacked = {name: np.array(columns) for name, columns in found.items()}
    if not all(np.isfinite(columns).all() for columns in stacked.values()):
        return None
    return [{name: stacked[name] for name in sample} for sample in statistic.samples]
