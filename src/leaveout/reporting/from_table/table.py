"""A user's table of replicates, and the groups of its rows."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from leaveout.errors import Mention, Notice, listed, suggest
from leaveout.formula.arrays import Array, Indices
from leaveout.formula.nodes import FormulaError
from leaveout.formula.partition import first_rows_of
from leaveout.labels import Labels
from leaveout.reporting.summaries.analysis import Analysis, Block, stored_blocks
from leaveout.reporting.summaries.catalogue import (
    CATALOGUE,
    INTERVAL_COLUMNS,
    NULL_VALUE,
    R_NAMES,
    STATISTIC,
    Scope,
    Summary,
)
from leaveout.reporting.summaries.per_replicate import require_statistics

FIRST_VALUES = 20

Choices = Mapping[str, str | float | None]
"""What a user says that a name such as `se`, `truth` or `method` stands for: a column, a number, or nothing."""


class Table(Protocol):
    """A user's table, in a DataFrame or in a file. Its columns are read when they are asked for."""

    names: list[str]
    study: Mapping[str, Any] | None
    """The notes of a study's replicates.parquet, with any analysis.json under "analysis"; None for other tables."""

    def __len__(self) -> int: ...

    def find(self, name: str) -> str | None:
        """Return the table's own spelling of a column's name, or None if it has no such column."""

    def numbers(self, name: str) -> Array:
        """Return a column with NaN for no value. Raise a ValueError if it holds anything but numbers."""

    def texts(self, name: str) -> Array:
        """Return a column as objects, with None for no value."""

    def labels(self, name: str) -> Labels: ...

    def levels(self, name: str) -> Sequence[str]:
        """Return a column's labels in the order that the table declares, or none if it declares no order."""

    def first_values(self, name: str) -> list[str]:
        """Return the `FIRST_VALUES` of a column, as text."""

    def place(self, rows: Indices) -> str:
        """Return where some rows stand, as in "lines 4 and 9"."""

    def error(self, notice: Notice, rows: Indices | None = None) -> Exception:
        """Return an error about the table, or about some of its rows, in the words that its user knows."""


def source_of(name: str, table: Table, choices: Choices) -> str | None:
    """Return the table's column for a name in a formula."""
    if name in choices:
        choice = choices[name]
        return choice if isinstance(choice, str) else None
    is_replaced = any(in_r == name and usual in choices for usual, in_r in R_NAMES.items())
    return None if is_replaced or name in ("level", NULL_VALUE) else table.find(name)


class GroupedTable:
    """A table with its rows grouped by the columns `by`, or else a study's label columns, and always by method.

    They are also grouped by `statistic`, if that names the column of the statistics' labels.
    """

    def __init__(
        self, table: Table, by: Sequence[str], choices: Choices, level: float | None, statistic: str | None = None
    ) -> None:
        self.table = table
        self.choices = choices
        self.study: Mapping[str, Any] = table.study or {}
        self.level: float = level or self.study.get("level", 0.95)
        self.method = source_of("method", table, choices)
        self.replicate = source_of("replicate", table, choices)
        self.methods = table.labels(self.method).names if self.method else []
        dimensions = map(table.find, self.study.get("dimensions", []))
        self.keys = list(dict.fromkeys(filter(None, [*(by or dimensions), statistic, self.method])))
        self.statistic = statistic or (STATISTIC if STATISTIC in self.keys else None)
        self.keys_of_whole = [key for key in self.keys if key != self.statistic]
        """The keys that are the same for all the statistics of a method."""
        self.groups = self._in_order_of_levels(self.numbered_by(self.keys))
        """The number of each row's group, in the order of the results."""
        self.first_rows = first_rows(self.groups)

    def _in_order_of_levels(self, groups: Indices) -> Indices:
        """Renumber the groups if a key declares its levels: each key by its levels, or else as its labels appear.

        A study's rows keep the study's own order.
        """
        if self.study or not any(map(self.table.levels, self.keys)):
            return groups
        rows = first_rows(groups)
        ranks = []
        for key in reversed(self.keys):
            labels = self.table.labels(key)
            in_order = dict.fromkeys([*self.table.levels(key), *labels.names])
            rank_of = {label: rank for rank, label in enumerate(in_order)}
            ranks.append(np.array([rank_of[label] for label in labels.names])[labels.codes[rows]])
        return np.argsort(np.lexsort(ranks))[groups]

    def numbered_by(self, names: Sequence[str]) -> Indices:
        return numbered(len(self.table), [self.table.labels(name).codes for name in names])

    def labels(self, row: int) -> dict[str, str]:
        """Return the labels of a row's group."""
        columns = {key: self.table.labels(key) for key in self.keys}
        return {key: labels.names[labels.codes[row]] for key, labels in columns.items()}

    def scope(self, formulas: Mapping[str, str], functions: Collection[str] = ()) -> Scope:
        """Return what the names in these formulas may mean. A column with one value in each group is a factor."""
        columns = [name for name in [*CATALOGUE, *formulas] if name in self.table.names]
        factors = [name for name in columns if self.numbered_by([*self.keys, name]).max() == self.groups.max()]
        return Scope(formulas, factors, self.methods, self.level, self._label_for_at, functions)

    def _label_for_at(self, name: str, text: str) -> str:
        """Return the label of a column among the keys that a text in `at` means."""
        if name not in self.keys:
            problem = "at takes the columns that tell the groups apart, and {name!r} is none."
            raise FormulaError(Notice(problem, "Add it to {option}.", name=name, option=Mention("argument", "by")))
        labels = self.table.labels(name).names
        spellings = _spellings(labels)
        label = spellings.get(text, spellings.get(_as_number(text)))
        if not label:
            raise FormulaError(f"{name} has no level {text!r}. {suggest(text, labels)}")
        return label

    def per_replicate(self, given: Mapping[str, str]) -> list[Summary]:
        """Return the formulas of `per_replicate`: a study's own, unless their names are taken, and those given."""
        stored = Analysis.from_record(self.study["analysis"]).per_replicate if self.study.get("analysis") else []
        formulas = {own.name: own.formula for own in stored if not self.table.find(own.name)} | dict(given)
        taken = (*self.choices, *INTERVAL_COLUMNS, "pvalue", "truth", "level", STATISTIC)
        parsed = []
        for position, (name, formula) in enumerate(formulas.items()):
            try:
                if self.table.find(name) or name in taken:
                    raise FormulaError("a column has that name. Choose another.")
                parsed.append(Summary.per_replicate(name, formula, later=list(formulas)[position:]))
                if name in given and self.statistic:
                    require_statistics(parsed[-1], self.table.labels(self.statistic).names)
            except FormulaError as error:
                option = Mention("per_replicate", name)
                raise FormulaError(Notice("{option}: {error}", "", option=option, error=error)) from None
        return parsed


def combined(count: int, columns: Sequence[Indices]) -> Indices:
    """Return a small number for each of `count` rows, which is the same for rows with the same codes."""
    numbers = columns[0].astype(np.intp, copy=False) if columns else np.zeros(count, dtype=np.intp)
    for codes in columns[1:]:
        numbers = numbers * (int(codes.max()) + 1) + codes
        if numbers.max() >= count:  # so that the next product cannot overflow
            numbers = np.unique(numbers, return_inverse=True)[1]
    return numbers


def numbered(count: int, columns: Sequence[Indices]) -> Indices:
    """Number the rows by their codes in the columns, in the order in which each combination first appears.

    >>> numbered(4, [np.array([1, 1, 0, 1]), np.array([0, 2, 0, 0])]).tolist()
    [0, 1, 2, 0]
    """
    numbers = combined(count, columns)
    firsts = first_rows(numbers)
    return numbers if (np.diff(firsts) > 0).all() else np.argsort(np.argsort(firsts))[numbers]


def first_rows(numbers: Indices) -> Indices:
    """Return the first row that has each number, or the count of rows if none has."""
    run_starts = np.flatnonzero(np.concatenate([[True], numbers[1:] != numbers[:-1]]))
    heads = numbers[run_starts]
    first_runs = first_rows_of(heads, int(heads.max()) + 1)
    return np.append(run_starts, len(numbers))[first_runs]


class Runs(NamedTuple):
    """Rows sorted by their numbers, which keeps the order of those that have the same one."""

    order: Indices | slice
    numbers: Indices
    """The numbers that occur, from the lowest."""
    sizes: Indices

    @classmethod
    def of(cls, numbers: Indices) -> Self:
        order: Indices | slice = slice(None)
        if (numbers[1:] < numbers[:-1]).any():
            order = np.argsort(numbers.astype(np.min_scalar_type(numbers.max())), kind="stable")  # by radix, if small
        ordered = numbers[order]
        starts = np.flatnonzero(np.concatenate([[len(numbers) > 0], ordered[1:] != ordered[:-1]]))
        return cls(order, ordered[starts], np.diff(starts, append=len(numbers)))

    @property
    def slices(self) -> list[slice]:
        """Where each number's rows stand, once they are sorted."""
        return [slice(start, stop) for start, stop in pairwise([0, *np.cumsum(self.sizes).tolist()])]


def rows_by_number(numbers: Indices) -> list[Indices]:
    """Return the rows of each number that occurs, from the lowest number."""
    runs = Runs.of(numbers)
    rows = np.arange(len(numbers))[runs.order]
    return [rows[run] for run in runs.slices]


def repeated_rows(numbers: Indices) -> Indices:
    """Return the rows whose number an earlier row has."""
    occurs = np.zeros(numbers.max() + 1, dtype=bool)
    occurs[numbers] = True
    if np.count_nonzero(occurs) == len(numbers):
        return numbers[:0]
    return np.flatnonzero(first_rows(numbers)[numbers] < np.arange(len(numbers)))


# Repeated replicates, which show that a group mixes scenarios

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
    codes = labels.codes
    if "" in labels.names:  # a row without a number is never a repeat
        codes = np.where(labels.missing, len(labels.names) + np.arange(count), codes)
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


# A study's rows, matched to its blocks so that its rules apply


@dataclass(frozen=True)
class StudyRows:
    """The blocks of a study that a table has rows of, in the study's order."""

    blocks: list[Block]
    analysis: Analysis
    block_numbers: Indices
    """The position in `blocks` of each row's block."""

    @classmethod
    def of(cls, table: Table) -> Self | None:
        """Return the match, or None unless the table has a study's label columns, with labels of that study."""
        notes: Mapping[str, Any] = table.study or {}
        if "blocks" not in notes or not all(table.find(name) for name in [*notes["dimensions"], "replicate"]):
            return None
        columns = {name: table.labels(name) for name in notes["dimensions"]}
        cells = numbered(len(table), [column.codes for column in columns.values()])
        first = first_rows(cells)
        labels_of_cells = []
        for name, column in columns.items():
            spellings = _spellings(notes["dimensions"][name])
            labels = [spellings.get(text, spellings.get(_as_number(text))) for text in column.names]
            labels_of_cells.append([labels[code] for code in column.codes[first].tolist()])

        blocks = stored_blocks(notes)
        position_of = {tuple(block.labels.values()): position for position, block in enumerate(blocks)}
        positions = np.array([position_of.get(labels, -1) for labels in zip(*labels_of_cells, strict=True)])
        if positions.min() < 0:
            return None
        analysis = Analysis.from_record(notes["analysis"]) if notes.get("analysis") else Analysis.plain(blocks)
        present, block_of_cell = np.unique(positions, return_inverse=True)
        return cls([blocks[position] for position in present], analysis, block_of_cell[cells])

    @property
    def links_methods(self) -> bool:
        """Whether one method's summaries depend on where another failed."""
        return self.analysis.has_common_failures or any(method is not None for method in self.analysis.fallbacks)

    def constants(self, names: Iterable[str]) -> dict[str, Array]:
        """Return those of the names that the study gives values to, with a value for each block, or else NaN."""
        known = [self.analysis.known(block) for block in self.blocks]
        given = set().union(*known).intersection(names)
        return {name: np.array([values.get(name, np.nan) for values in known]) for name in sorted(given)}


def sole_null_value(notes: Mapping[str, Any]) -> float | None:
    """Return a study's null value, if it is known and the same for all its rows."""
    if notes["format"] == 1:  # format 1 had no null_value
        return 0.0
    if not notes.get("analysis"):
        return None
    by_scenario = Analysis.from_record(notes["analysis"]).null_values
    values = {float(value) for by_statistic in by_scenario for value in ({"": 0} | by_statistic).values()}
    return values.pop() if len(values) == 1 else None


def _spellings(labels: list[str]) -> dict[str | float | None, str]:
    """Return a study's labels, by what a table may have made of them: tidied text, or a number."""
    spellings: dict[str | float | None, str] = {_as_number(label): label for label in labels}
    spellings.pop(None, None)
    spellings |= {unicodedata.normalize("NFC", label.strip()): label for label in labels}
    return spellings | {label: label for label in ["", *labels]}


def _as_number(text: str) -> float | None:
    with suppress(ValueError):
        return float(text)
    return None
