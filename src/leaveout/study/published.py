"""A CSV file of the numbers that a paper prints."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import TYPE_CHECKING

from leaveout.errors import InputError, listed
from leaveout.reporting.cells import NOT_FACTORS, Cell, Dimensions, differing, grouped, require_label
from leaveout.study.scenarios import meaning_of
from leaveout.study.study import LoadedStudy

if TYPE_CHECKING:  # the readers are slow to load, and most studies have no such file
    from leaveout.readers import DataTable

AUDIT_COLUMNS = ("value", "mcse", "z", "verdict")


@dataclass(frozen=True)
class PublishedNumber:
    line: int = field(compare=False)
    cells: dict[str, str]
    published: str
    """The number as text, since its trailing zeros say how it was rounded."""
    replicates: int


@dataclass(frozen=True)
class Published:
    path: Path = field(compare=False)
    columns: list[str]
    rows: list[PublishedNumber]

    def match(self, cells: list[Cell], dimensions: Dimensions, *, is_certain: bool = True) -> list[Cell]:
        """Return the study's cell for each printed row. Columns that are no dimension, such as `source`, are ignored.

        Unless it `is_certain`, the cells are all that the study may give, and their statistics have no names yet.
        """
        dimensions = {name: labels for name, labels in dimensions.items() if is_certain or name != "statistic"}
        names = [name for name in self.columns if name in dimensions]
        groups = grouped(cells, names)
        alike = defaultdict(list)
        for name in names:
            for label in dimensions[name]:
                alike[name, meaning_of(label)].append(label)

        def label_meant(name: str, text: str) -> str:
            return text and require_label(name, text, {name: alike.get((name, meaning_of(text)), dimensions[name])})

        matched = []
        for row in self.rows:
            try:
                found = groups.get(tuple(label_meant(name, row.cells[name]) for name in names))
                if not found:
                    raise ValueError("the study has no result with these labels. Correct the row, or remove it.")
                missing = differing(found, dimensions)
                if missing and (is_certain or set(missing).isdisjoint(NOT_FACTORS)):
                    problem = f"the study has {len(found)} results with these labels."
                    raise ValueError(f"{problem} Add a column {missing[0]!r}.")
                matched.append(found[0])
            except ValueError as error:
                raise InputError.at(self.path, row.line, str(error)) from None
        return matched


def read_published(study: LoadedStudy) -> Published | None:
    if study.spec.published is None:
        return None
    from leaveout.readers import read_table

    path = study.folder / study.spec.published
    if not path.is_file():
        message = f"there is no file {study.spec.published}. Give its path from the study file's folder."
        raise study.places.error(("published",), message)
    table = read_table(path)
    known = [*study.dimensions([]), "statistic", "summary", "published", "replicates"]
    columns = list(table.names)
    for name in known:  # a heading may have other capitals, unless that would confuse two columns, such as n and N
        alike = [heading for heading in columns if heading.casefold() == name.casefold() and heading not in known]
        if name not in columns and len(alike) == 1:
            columns[columns.index(alike[0])] = name
    for name in ("published", "replicates"):
        if name not in columns:
            raise InputError.at(path, 1, f"there is no column {name!r} among {listed(columns)}. Add it.")
    for name in columns:
        if name in AUDIT_COLUMNS:
            raise InputError.at(path, 1, f"the audit adds a column {name!r} of its own. Rename this one.")
    headings = dict(zip(columns, table.names, strict=True))
    numbers = _numbers(table, headings["published"])
    counts = _counts(table, headings["replicates"])
    texts = {name: table.texts(heading) for name, heading in headings.items()}
    rows = []
    for row, line in enumerate(table.lines.tolist()):
        cells = {name: column[row] for name, column in texts.items()}
        published = as_printed(cells["published"], numbers[row])
        if published is None:
            message = f"published is {cells['published']!r}. Write a plain number, such as 0.180 or 5000."
            raise InputError.at(path, line, message)
        if not (counts[row] >= 1 and counts[row].is_integer()):
            raise InputError.at(path, line, "replicates must be the paper's count of replicates, such as 5000.")
        rows.append(PublishedNumber(line, cells | {"published": published}, published, int(counts[row])))
    return Published(path, columns, rows)


def _counts(table: DataTable, name: str) -> list[float]:
    """Return a column of replicate counts. A count is whole, so 1,000 and 1.000 both mean a thousand."""
    texts = table.texts(name)
    if all(re.fullmatch(r"[0-9]+|[1-9][0-9]{0,2}([.,][0-9]{3})+", text) for text in texts):
        return [float(re.sub("[.,]", "", text)) for text in texts]
    return _numbers(table, name)


def _numbers(table: DataTable, name: str) -> list[float]:
    try:
        return list(table.numbers(name).tolist())
    except InputError as error:  # the reader's advice names a command-line flag, which a study cannot pass
        problem = re.split(r" (?:Pass --|Write a plain)", str(error))[0]
        raise InputError(f"{problem} Write a plain number, such as 0.180 or 5000.") from None


def as_printed(text: str, number: float) -> str | None:
    """Return a cell's number with a decimal point and all its printed digits, or None if it is no plain number.

    >>> as_printed("0,900", 0.9), as_printed("1,200", 1200), as_printed("−1.234,50", -1234.5)
    ('0.900', '1200', '-1234.50')
    """
    from leaveout.readers.numbers import GAPS, MINUS

    text = re.sub(f"[{GAPS}]", "", text)
    text = re.sub(f"[{MINUS}]", "-", text)
    with_decimal_point = text.replace(",", "")
    with_decimal_comma = text.replace(".", "").replace(",", ".")
    for spelling in (with_decimal_point, with_decimal_comma):
        with suppress(InvalidOperation):
            printed = Decimal(spelling)
            if printed.is_finite() and abs(printed.adjusted()) <= 300 and math.isclose(printed, number):
                return str(printed)
    return None
