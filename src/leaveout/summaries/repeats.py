"""Replicates that come twice in a group, which shows that the group mixes several scenarios."""

import re
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from leaveout.formula.arrays import Indices
from leaveout.messages import Mention, Notice, listed
from leaveout.summaries.table import Table, combined, first_rows, numbered, repeated_rows

_COUNTER = re.compile(r"i?(rep|repl|replicate|replication|repetition|sim|simulation|dataset|run)(id|no|nr|num|number)?")
_FEWEST_COUNTED = 10
"""A column with another name is taken for a counter only if it counts this far."""


class Repeats(NamedTuple):
    """Replicates that come more than once in a group."""

    counter: str
    rows: Indices
    """The rows that repeat an earlier row's replicate."""
    factors: list[str]
    """The columns that tell such rows apart."""
    are_told_apart: bool
    """Whether the factors tell all such rows apart."""

    def error(self, table: Table) -> Exception:
        """Return the refusal to summarise such groups."""
        problem = "values of {counter!r} repeat within a group"
        if not self.factors:
            cure = "Remove rows that are there twice, or pass {pool} if each row is a replicate of its own."
            return table.error(Notice(f"{problem}.", cure, counter=self.counter), self.rows)
        problem += ", which mixes rows that differ in {names}."
        cure = "Add {names} to {option} to keep them apart, or pass {pool}."
        names = listed(map(repr, self.factors))
        return table.error(Notice(problem, cure, counter=self.counter, names=names, option=Mention("argument", "by")))


def find_repeats(table: Table, groups: Indices, replicate: str | None, others: Collection[str]) -> Repeats | None:
    """Return the replicates that repeat within their groups, if any do. `others` may be counters or factors.

    The counter is the column `replicate`, or else the finest with a name such as `rep` or `sim`. Failing those, it
    is a column that counts up from 0 or 1, and starts again for each level of some factors.
    """
    named = [name for name in others if _COUNTER.fullmatch(re.sub(r"[\W_]", "", name.lower()))]
    levels = {name: len(table.labels(name).names) for name in named}
    counter = replicate or max((name for name in named if levels[name] > 1), key=levels.__getitem__, default=None)
    if counter:
        return _repeats(table, groups, counter, others)
    for name in others:
        repeats = _repeats(table, groups, name, others) if _counts_again(table, groups, name) else None
        if repeats and repeats.are_told_apart:
            return repeats
    return None


def _counts_again(table: Table, groups: Indices, name: str) -> bool:
    """Return whether a column counts up from 0 or 1 several times in a group, each time further than it restarts."""
    if not all(re.fullmatch(r"\d+(\.0)?", text) for text in table.first_values(name)):
        return False
    with suppress(ValueError):  # text further down
        numbers = table.numbers(name)
        values, codes = np.unique(numbers, return_inverse=True)
        if values[0] in (0, 1) and len(values) >= _FEWEST_COUNTED and (np.diff(values) == 1).all():
            times = np.bincount(numbered(len(table), [groups, codes]))
            return bool(np.median(times) > 1 and len(times) / (groups.max() + 1) > times.max())
    return False


def _repeats(table: Table, groups: Indices, counter: str, others: Collection[str]) -> Repeats | None:
    count = len(table)
    labels = table.labels(counter)
    # a row without a number is never a repeat
    codes = np.where(labels.is_missing, len(labels.names) + np.arange(count), labels.codes)
    replicates = combined(count, [groups, codes])
    rows = repeated_rows(replicates)
    if not len(rows):
        return None
    # A factor has few levels in a group. A column of results, with many, would tell any rows apart.
    most_levels = np.bincount(replicates).max()
    candidates = {name: table.labels(name) for name in others if name != counter}
    few_levelled = [name for name in candidates if _most_levels(groups, candidates[name].codes) <= most_levels]
    factors = sorted(few_levelled, key=lambda name: (name == "truth", len(candidates[name].names)))

    def count_told_apart(names: list[str]) -> int:
        return int(numbered(count, [replicates, *(candidates[name].codes for name in names)]).max()) + 1

    told_apart = count_told_apart(factors)
    for name in reversed(factors.copy()):  # keep only those that are needed, and rather those with fewer levels
        if count_told_apart([other for other in factors if other != name]) == told_apart:
            factors.remove(name)
    return Repeats(counter, rows, factors, are_told_apart=told_apart == count)


def _most_levels(groups: Indices, codes: Indices) -> int:
    """Return the most distinct codes that any group has."""
    return int(np.bincount(groups[first_rows(numbered(len(groups), [groups, codes]))]).max())
