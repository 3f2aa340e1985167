"""The columns of a user's table that some summaries read, and the refusal of those that it lacks."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from leaveout.errors import Mention, Notice, listed, suggest
from leaveout.formula.arrays import Array
from leaveout.formula.nodes import Node
from leaveout.reporting.from_table.table import GroupedTable, StudyRows, Table, sole_null_value, source_of
from leaveout.reporting.summaries.binding import compared_with_text
from leaveout.reporting.summaries.catalogue import (
    FAILED,
    INTERVAL_COLUMNS,
    NULL_VALUE,
    OUTPUT_COLUMNS,
    R_NAMES,
    STATISTIC,
    Summary,
    end_and_level,
    is_end,
    with_usual_names,
)
from leaveout.reporting.summaries.outputs import resembled
from leaveout.resampling.formulas import merged_ids

OUTPUTS = (*OUTPUT_COLUMNS, *R_NAMES.values())


def compares_methods(summary: Summary, table: Table) -> bool:
    """Return whether the summary reads another method's column."""
    return any("." in name and not table.find(name) for part in summary.parts for name in part.names)


class TableColumns:
    """The columns and constants that some summaries may read. Each column is read once, when it is first needed."""

    def __init__(
        self,
        grouped: GroupedTable,
        summaries: Sequence[Summary],
        study: StudyRows | None = None,
        per_replicate: Sequence[Summary] = (),
    ) -> None:
        self._grouped = grouped
        self.per_replicate = list(per_replicate)
        self._table = table = grouped.table
        self._choices = choices = grouped.choices
        formulas = [*(part for summary in summaries for part in summary.parts), *per_replicate]
        self._texts = {self._own(name) for formula in formulas for name in compared_with_text(formula.tree([]))}
        self._texts.update([*grouped.study["text_columns"], "error"] if "text_columns" in grouped.study else [])
        self.wanted = list(dict.fromkeys(name for formula in formulas for name in self._wanted_by(formula)))
        """The names of all the columns and constants that the summaries might read."""
        self.constants = {name: value for name, value in choices.items() if isinstance(value, float)}
        self._values: dict[str, Array] = {}
        stored = self._add_study(study) if study else []
        self.knows_null_value = NULL_VALUE in choices or not grouped.study
        if not self.knows_null_value:
            null_value = sole_null_value(grouped.study)
            self.knows_null_value = null_value is not None or bool(study and grouped.study.get("analysis"))
            self.constants |= {} if null_value is None else {NULL_VALUE: null_value}
        names = [name for name in [*self.wanted, *stored] if name not in (*self.constants, *self._values)]
        self.sources = {name: source for name in dict.fromkeys(names) if (source := source_of(name, table, choices))}
        """The table's column for each name that has one."""
        for name in OUTPUTS:  # they tell a method that lacks a column from one that always fails
            self._add_if_numeric(name)
        for formula in formulas:
            self._refuse_merged_ids(formula.tree([]))

    def _refuse_merged_ids(self, formula: Node) -> None:
        """Refuse == and != on ids of 17 digits or more, where some that differ have become one float."""

        def exact(name: str) -> Array:
            return self._table.labels(self.sources[self._own(name)]).by_row()

        compared = {name: self._own(name) for test in formula.contents.equalities for name in test.contents.names}
        floats = {name: self[own] for name, own in compared.items() if own in self.sources and own not in self._texts}
        for name in merged_ids(formula, floats, exact):
            problem = "{name!r} has too many digits to be compared as numbers."
            raise self._table.error(Notice(problem, "Compare it as text, with a label in quotes.", name=name))

    def _add_study(self, study: StudyRows) -> list[str]:
        """Add a study's constants and null values, as columns if they vary. Return the columns that it stored."""
        for name, values in study.constants(name for name in self.wanted if name not in self._choices).items():
            if (values == values[0]).all():
                self.constants[name] = float(values[0])
            else:
                self._values[name] = values[study.block_numbers]
        return list(dict.fromkeys(name for block in study.blocks for name in block.columns))

    def _own(self, name: str) -> str:
        """Return `estimate` for `other.estimate`, unless a column has that dot in its name."""
        return name if self._table.find(name) else name.rpartition(".")[2]

    def _wanted_by(self, summary: Summary) -> Iterator[str]:
        if summary.is_function:
            yield from (*OUTPUTS, "df", "truth")
        for name in summary.names:
            if name == STATISTIC == self._grouped.statistic and summary in self.per_replicate:
                continue  # the blocks have their labels
            own = self._own(end_and_level(name)[0])
            parts = OUTPUT_COLUMNS if own == FAILED else INTERVAL_COLUMNS if own in ("low", "high") else [own]
            yield from parts
            yield from (R_NAMES[part] for part in parts if part in R_NAMES)

    def _add_if_numeric(self, name: str) -> None:
        source = source_of(name, self._table, self._choices)
        if source and name not in self.sources:
            with suppress(ValueError):  # no summary reads it, so a fault in it harms no result
                self._values[name] = self._table.numbers(source)
                self.sources[name] = source

    def add_lookalikes(self, names: Sequence[str]) -> None:
        """Add the named columns that may be an output under another name, unless they are factors of the groups."""
        for name in names:
            role = resembled(name)
            if role is None or role in self._choices or name in (*self.sources.values(), *self._choices.values()):
                continue
            self._add_if_numeric(name)
            if name in self.sources and role != "df":
                values = self[name]
                if np.array_equal(values, values[self._grouped.first_rows][self._grouped.groups], equal_nan=True):
                    del self.sources[name], self._values[name]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.sources, *self._values]))

    def __getitem__(self, name: str) -> Array:
        if name not in self._values:
            read = self._table.texts if name in self._texts else self._table.numbers
            self._values[name] = read(self.sources.get(name, name))
        return self._values[name]

    def lacking(self, summary: Summary) -> list[str]:
        """Return the names in the summary that no method can have."""
        own = [*with_usual_names(self.names), *([FAILED] if self.sources.keys() & OUTPUTS else [])]
        own += [formula.name for formula in self.per_replicate]
        own += [STATISTIC] if summary in self.per_replicate else []
        prefixes = {name.rpartition(".")[0] for name in summary.names}.intersection(self._grouped.methods)
        available = [*own, *self.constants, *(f"{prefix}.{name}" for prefix in prefixes for name in own)]
        if FAILED in summary.names and FAILED not in own:
            return [FAILED]
        without_ends = [name for name in available if not is_end(name)]  # some methods may give none of their own
        return summary.lacks(available) if summary.lacks(without_ends) else []

    def require(self, summary: Summary) -> None:
        """Refuse a summary that needs a column which the table lacks."""
        lacking = self.lacking(summary)
        if not lacking:
            return
        name, other_level = end_and_level(lacking[0])
        method, dot, own = name.rpartition(".")
        values: dict[str, object] = {"name": name.replace(FAILED, "estimate"), "summary": summary.name}
        if dot and not self._grouped.methods:
            cure = "{nearest} For another method's value, name the column of methods with {option}."
            values |= {"nearest": suggest(name, self._table.names), "option": Mention("argument", "method")}
        elif dot and method not in self._grouped.methods:
            cure = "There is no method {other!r}. {nearest}"
            values |= {"other": method, "nearest": suggest(method, self._grouped.methods)}
        elif own in self.constants:
            cure = "That is the same for every method. Write {own}, not {name!r}."
            values["own"] = own
        elif own == "truth":
            cure = "Pass {option} with a number or a column."
            values["option"] = Mention("argument", "truth")
        elif other_level and own in with_usual_names(self.names):
            cure = "A method's own ends have one level. Name it with {option}, and leave it out of the summary."
            values["option"] = Mention("argument", "level")
        elif own in (*OUTPUT_COLUMNS, FAILED):
            cure = "{choose} {columns}." + (" An interval may also come from 'estimate' and 'se'." * is_end(own))
            values["choose"] = Mention("choose_column", own.replace(FAILED, "estimate"))
            values["columns"] = listed(map(repr, self._table.names), most=30)
        else:
            cure = "{nearest}"
            values["nearest"] = suggest(own, self._table.names)
        raise self._table.error(Notice("{summary!r} needs {name!r}.", cure, argument="", rows=None, **values))
