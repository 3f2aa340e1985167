"""The jackknife of many domains of a survey at once.

The domains are the data sets of a batch, each with its own rows. One `bincount` sums a term by domain and unit, and
from there on all the domains have the same replicates.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from leaveout.formula.arrays import Array, Indices
from leaveout.formula.deletions import Deletion
from leaveout.formula.draws import Generators
from leaveout.formula.nodes import WEIGHTS
from leaveout.formula.partition import totals_within
from leaveout.formula.selections import Selection, Sums, Terms
from leaveout.formula.statistic import FormulaStatistic, Statistic
from leaveout.resampling.binding import Bound
from leaveout.resampling.designs import Design
from leaveout.resampling.schemes import Scheme
from leaveout.resampling.surveys import Stratified


def batch_of_domains(whole: Bound, domains: Sequence[Indices]) -> Bound:
    """The statistic of a whole survey, joined instead to each of some domains, which are given by their rows."""
    statistic, scheme = whole.statistic, whole.scheme
    assert isinstance(statistic, FormulaStatistic)
    assert isinstance(scheme, Stratified)
    # Each domain is filled up with copies of its first row, of weight 0. It gets at least one, as it would alone.
    sizes = np.array([len(rows) for rows in domains])
    is_own = np.arange(sizes.max() + 1) < sizes[:, None]
    rows = np.repeat([rows[0] for rows in domains], is_own.shape[1]).reshape(is_own.shape)
    rows[is_own] = np.concatenate(domains)
    columns = {name: column.take(rows) for name, column in statistic.columns.items()}
    columns[WEIGHTS.name] *= is_own
    units = np.where(is_own, scheme.units.numbers.take(rows), len(scheme.units))
    batch = _Domains(scheme.for_rows(scheme.units.first_rows), units)
    return replace(whole, statistic=FormulaStatistic(statistic.formulas, [columns]), scheme=batch)


class _Domains(Scheme):
    """A survey's clusters, for a batch of its domains and a statistic that reads only sums.

    `by_unit` is the survey's scheme with one row for each unit. `units` has the unit of each (domain, row), and a spare
    unit after the last for the rows that fill up a domain.
    """

    takes_batches = False
    is_weighted = True

    def __init__(self, by_unit: Stratified, units: Indices) -> None:
        self._by_unit = by_unit
        self._units = units
        self.cluster_columns = by_unit.cluster_columns

    @property
    def replicate_labels(self) -> list[Any]:
        return self._by_unit.replicate_labels

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> Design:
        design = self._by_unit.leave_out(statistic, sample, generators)
        deletions = ((places, _DomainDeletion(cast(Deletion, its), self._units)) for places, its in design.deletions)
        return replace(design, deletions=deletions, width=0, row_units=self._units)


class _DomainDeletion(Deletion):
    """Deletions `of_units`, applied to the rows of each domain. A row that is left out stays, with the weight 0."""

    is_reweighted = True

    def __init__(self, of_units: Deletion, units: Indices) -> None:
        super().__init__(units.shape[1], of_units.count, 0)
        self._of_units = of_units
        self._units = units

    @property
    def deleted(self) -> Indices:
        raise NotImplementedError("each domain lacks another number of rows")

    def lacking(self, selections: Indices, data_sets: Indices | int = 0) -> Indices:
        """The rows of each unit, counted among the `rows_for_domain` that the domain would have alone."""
        units = self._units[data_sets][self._units[data_sets] < self._of_units.n]
        units = np.concatenate([units, np.setdiff1d(np.arange(self._of_units.n), units)])
        _, rows = np.nonzero(units == self._of_units.lacking(selections))
        return rows.reshape(len(selections), -1)

    def rows(self, data_sets: Indices, selections: Indices) -> Indices:
        return np.broadcast_to(np.arange(self.n), (len(selections), self.n))

    @property
    def unscaled(self) -> Selection:
        return _DomainDeletion(cast(Deletion, self._of_units.unscaled), self._units)

    def of(self, data_set: int) -> Selection:
        return _DomainDeletion(self._of_units, self._units[[data_set]])

    def multipliers(self, selections: Indices) -> Array:
        with_spare_unit = np.pad(self._of_units.multipliers(selections), ((0, 0), (0, 1)), constant_values=1)
        return np.asarray(with_spare_unit.take(self._units[0], axis=-1))

    def sums(self, terms: Terms) -> Sums:
        return self._of_units.sums(terms.kept(type(self), lambda: self._by_unit(terms)))

    def _by_unit(self, terms: Terms) -> Terms:
        with_spare_unit = (totals_within(values, self._units, self._of_units.n + 1) for values in terms.values)
        return Terms([totals[:, :-1] for totals in with_spare_unit])
