"""Selections of a sample's rows: with some left out, drawn with replacement, or given other weights.

One object holds `count` selections for each data set of a batch. It answers the three questions that
evaluating a formula asks: the sums of some terms, where a rank falls, and, as a last resort, which rows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from leaveout.formula.arrays import Array, Indices, Value, lazy
from leaveout.formula.partition import Partition, totals_within
from leaveout.formula.ranks import Ranks, Sorted


class Domain(NamedTuple):
    """Some of the `n` rows of a single data set."""

    rows: Indices
    n: int


class Terms:
    """(data set, row) arrays to be summed over selections.

    The last `for_subtraction` of them serve only where a selection's sums are found by subtraction, which may cancel.
    With a `domain`, they are given for its rows alone, and are 0 in the others.
    """

    def __init__(self, values: list[Array], for_subtraction: int = 0, domain: Domain | None = None) -> None:
        self._given = values
        self._domain = domain
        self._usual = range(len(values) - for_subtraction)
        self.totals: list[Array] = [term.sum(axis=-1, keepdims=True) for term in values]
        self._kept: dict[Hashable, Any] = {}

    @lazy
    def values(self) -> list[Array]:
        """The terms in all the sample's rows."""
        if self._domain is None:
            return self._given
        values = np.zeros((len(self._given), 1, self._domain.n))
        for line, given in zip(values, self._given, strict=True):
            line[0, self._domain.rows] = given[0]
        return list(values)

    def kept(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Something that is made from the terms once, for all the selections that ask for it by this key."""
        if key not in self._kept:
            self._kept[key] = compute()
        kept: Value = self._kept[key]
        return kept

    def by_group(self, groups: Partition, term: int) -> Array:
        """A term's total in each group, as (data set, group)."""

        def totals() -> Array:
            if (domain := self._domain) is None:
                return groups.totals(self._given[term])
            numbers = self.kept((groups, "numbers"), lambda: groups.numbers.take(domain.rows))
            return totals_within(self._given[term], numbers, len(groups))

        return self.kept((groups, self._same_as[term]), totals)

    @lazy
    def _same_as(self) -> list[int]:
        """The first position of each term's array. A term that is never negative stands for its absolute value too."""
        firsts: dict[int, int] = {}
        return [firsts.setdefault(id(values), term) for term, values in enumerate(self._given)]

    def by_unit(self, units: Partition | None = None) -> Array:
        """The totals of the usual terms in each unit, or their values in each row, as (data set, term, unit)."""

        def stack() -> Array:
            totals = [self.values[term] if units is None else self.by_group(units, term) for term in self._usual]
            return np.stack(totals, axis=1)

        return self.kept(units, stack)

    @lazy
    def running(self) -> Array:
        """The sums over the first i rows, as (data set, i, term). The rows go twice round, for blocks that wrap."""
        table = np.stack(self.values, axis=-1)
        return np.cumsum(np.concatenate([np.zeros_like(table[:, :1]), table, table], axis=1), axis=1)


Sums = Callable[[int], Array]
"""A function from a term's position to its sums, as (data set, selection)."""


def by_term(sums: Array) -> Sums:
    """Give out (data set, term, selection) sums a term at a time."""
    return lambda term: sums[:, term]


class Selection(ABC):
    """`count` selections of the `n` rows of each data set in a batch."""

    n: int
    count: int
    size: int | Indices
    """The number of rows in a selection; an array where that varies."""
    is_reweighted = False
    """Whether it changes the weights of the rows that it keeps. Such a selection is of a batch of one data set."""
    subtracts = False
    """Whether its sums are differences of sums as large as the whole sample's, and so may cancel."""
    is_large_work = False
    """Whether it is part of so long a bootstrap of each data set that the product of its counts is compiled."""

    @property
    def unscaled(self) -> Selection:
        """The same selections of rows, without any rescaling of their weights."""
        return self

    @property
    def distinct(self) -> tuple[Indices, Array, Selection] | None:
        """The rows that stand for all, their numbers of copies, and the selections as multipliers on those rows.

        None unless a few rows do stand for all.
        """
        return None

    def of(self, data_set: int) -> Selection:
        """The selections of one data set of the batch."""
        return self

    def repeated(self, batch_size: int) -> Selection:
        """The selections of a single data set, for every data set of a batch."""
        raise NotImplementedError("these selections are of one data set alone")

    @abstractmethod
    def multipliers(self, selections: Indices) -> Array:
        """The factors by which some selections multiply the weights, as (selection, row). Only for a batch of one."""

    @abstractmethod
    def sums(self, terms: Terms) -> Sums:
        """The sums of the terms over each selection."""

    def magnitude(self, sums: Array, totals: Array) -> Array:
        """The size of the numbers that went into a positive term's `sums`, which sets their rounding error."""
        return totals if self.subtracts else sums

    @abstractmethod
    def ranks(self, column: Sorted) -> Ranks:
        """Where the ranks of each selection fall in the sorted sample."""

    @abstractmethod
    def rows(self, data_sets: Indices, selections: Indices) -> Indices:
        """The rows of some selections of equal size, one selection to a line."""
