"""A formula of `per_replicate`, whose reducers run over the statistics of one method in one replicate."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from leaveout.errors import suggest
from leaveout.formula.arrays import CHUNK, Array, Mask, chunks
from leaveout.formula.evaluate import evaluate
from leaveout.formula.nodes import Apply, Column, FormulaError, Reduce, Text, column_names, rewrite, walk
from leaveout.formula.parse import check_statistic
from leaveout.reporting.summaries.binding import bind, compared_with_text, implied_end, mask_of, restricted
from leaveout.reporting.summaries.catalogue import STATISTIC, Summary, is_implied, outside_reducers

PRESENT = "has a row"
"""The name of a column that is 1 where a user's table has a row for the statistic. A study has one everywhere."""


class PerReplicate(NamedTuple):
    """A formula's value for each replicate. It is missing where a statistic lacks a value that the formula needs."""

    values: Array
    is_missing: Mask

    def without(self, is_left_out: Mask) -> Self:
        return type(self)(np.where(is_left_out, np.nan, self.values), self.is_missing | is_left_out)

    def first(self, count: int) -> tuple[Array, Array]:
        """Return both as columns of `count` replicates."""
        padding = (0, max(0, count - len(self.values)))
        values = np.pad(self.values[:count], padding, constant_values=np.nan)
        return values, np.pad(self.is_missing[:count], padding, constant_values=True).astype(float)


class AcrossStatistics:
    """Gathers the columns that a formula reads as (statistic, replicate) arrays, and evaluates it on them."""

    def __init__(self, formula: Summary, labels: list[str], count: int, level: float) -> None:
        self._formula = formula
        self._labels = labels
        self._count = count
        self._level = level
        self._arrays: dict[str, Array] = {}
        self._given: dict[str, set[int]] = {}
        """The positions of the statistics that give each column."""

    def add(self, position: int, columns: Mapping[str, Array]) -> None:
        """Add the columns of one statistic."""
        for name in [*self._formula.names, *map(mask_of, self._formula.names), PRESENT]:
            if name in columns or is_implied(name, columns):
                column = columns[name] if name in columns else implied_end(name, columns, self._level)
                if name not in self._arrays:
                    self._arrays[name] = np.full((len(self._labels), self._count), None, dtype=column.dtype)
                self._arrays[name][position] = column[: self._count]
                self._given.setdefault(name, set()).add(position)

    def evaluate(self, constants: Mapping[str, float]) -> PerReplicate:
        result = PerReplicate(np.empty(self._count), np.empty(self._count, dtype=bool))
        try:
            if STATISTIC in self._formula.names and STATISTIC not in self._arrays:
                self._arrays[STATISTIC] = np.broadcast_to(self._statistics()[:, None], (len(self._labels), self._count))
            for part in chunks(self._count, len(self._labels), 4 * CHUNK):
                result.values[part], result.is_missing[part] = self._of_replicates(part, constants)
            if result.is_missing.all():
                self._require_columns()
        except FormulaError as error:
            raise FormulaError(f"per_replicate {self._formula.name!r}: {error}") from None
        return result

    def _statistics(self) -> Array:
        """Return the statistics' labels: as text if the formula compares them with text, and otherwise as numbers."""
        tree = self._formula.tree([])
        if STATISTIC not in compared_with_text(tree) and all(label.isdecimal() for label in self._labels):
            return np.array(self._labels, dtype=float)
        return np.array(self._labels, dtype=object)

    def _of_replicates(self, part: slice, constants: Mapping[str, float]) -> PerReplicate:
        shape = (part.stop - part.start, len(self._labels))
        given = {name: np.ascontiguousarray(array[:, part].T) for name, array in self._arrays.items()}
        is_present = np.broadcast_to(given.get(PRESENT, 1) == 1, shape)
        formula, columns, is_missing = bind(self._formula, given, constants, self._level)
        is_missing = (is_missing & is_present).any(axis=-1) | ~is_present.any(axis=-1)

        # A name outside a reducer must have one value in a replicate, as a factor or an earlier formula has.
        loose = [name for name in column_names(formula, into_reducers=False) if _is_even(columns[name], is_present)]
        formula = outside_reducers(formula, {name: Reduce("max", (Column(name),)) for name in loose})
        check_statistic(formula, columns)
        if not is_present.all():
            formula = rewrite(formula, partial(restricted, marks=PRESENT))
        values = evaluate(formula, columns | {PRESENT: is_present.astype(float)})
        return PerReplicate(np.where(is_missing, np.nan, np.ravel(values)), is_missing)

    def _require_columns(self) -> None:
        """Refuse a statistic that never gives a column, which has left every replicate without a value."""
        for name, positions in self._given.items():
            lacking = [label for position, label in enumerate(self._labels) if position not in positions]
            if lacking:
                cure = f'Give it one, or leave it out, as in sum(x, where=statistic != "{lacking[0]}").'
                raise FormulaError(f"the statistic {lacking[0]!r} has no {name!r}. {cure}")


def require_statistics(formula: Summary, labels: Collection[str]) -> None:
    """Refuse a formula that compares `statistic` with a text that is no statistic's label."""
    for node in walk(formula.tree([])):
        if isinstance(node, Apply) and Column(STATISTIC) in node.operands:
            for text in (side.value for side in node.operands if isinstance(side, Text)):
                if text not in labels:
                    raise FormulaError(f"there is no statistic {text!r}. {suggest(text, labels)}")


def _is_even(column: Array, is_present: Mask) -> bool:
    """Whether a column has at most one value in each replicate."""
    values = np.where(is_present, column, np.nan)
    return not (np.fmax.reduce(values, axis=-1) > np.fmin.reduce(values, axis=-1)).any()
