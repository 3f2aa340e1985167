"""The cases of a study from a table. A cell means what it would in a study file, however its file spells numbers."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from leaveout.errors import InputError
from leaveout.study.from_yaml import parse_yaml
from leaveout.study.places import Places
from leaveout.study.published import as_printed
from leaveout.study.scenarios import MAX_SCENARIOS

if TYPE_CHECKING:  # the readers are slow to load, and most studies have no such file
    from leaveout.readers import DataTable

_NUMBER = re.compile(r"[-+]?(\d{1,400}\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_BESIDE_NUMBERS = re.compile(rf"(?a:{_NUMBER.pattern})|\[.*\]|[^\W\d]\D*")
"""What a column may hold that is not all numbers: plain ones, lists and words. Anything else is likely mistyped."""
_WORDS = {"true": True, "false": False, "null": None, ".inf": float("inf"), "-.inf": -float("inf")}
_MISSING = ("NA", "N/A", "n/a", "NaN", "nan", "NULL", "null")
_WITH_A_FLAG = re.compile(r"(?<=[.:] )(?:(?!\. ).)* --[a-z].*?(?:\. |$)")
"""Matches a sentence of a reader's advice that names a flag of the commands, which a study cannot pass."""


class CasesFile(NamedTuple):
    rows: list[dict[str, str]]
    """The label of each factor in each case."""
    places: list[str]
    """The file and the line of each case."""


def read_cases(folder: Path, file: str, places: Places) -> CasesFile:
    from leaveout.readers import read_table

    if not (folder / file).is_file():
        raise places.error(("cases",), f"there is no file {file}. Give its path from the study file's folder.")
    try:
        table = read_table(folder / file)
        if not table.has_header:
            raise table.error("the columns have no names. Put the factors' names in the first row.")
        if len(table) > MAX_SCENARIOS:
            raise table.error(f"this has {len(table):,} cases, and a study may have {MAX_SCENARIOS:,}. Use fewer.")
        columns = {name: _labels(table, name) for name in table.names}
    except InputError as error:
        problem, count = _WITH_A_FLAG.subn("", str(error))
        cure = "Save the design alone as CSV in UTF-8, with the names in the first row, and numbers such as 1234.5."
        raise InputError(f"{problem.rstrip()} {cure}" if count else problem) from None
    rows = [dict(zip(columns, labels, strict=True)) for labels in zip(*columns.values(), strict=True)]
    return CasesFile(rows, [f"{table.source}, {table.unit} {line}" for line in table.lines.tolist()])


def _labels(table: DataTable, name: str) -> list[str]:
    """Return a column's cells, with its numbers and its logical values spelled as in a study file."""
    from leaveout.readers.numbers import LOGICAL, TRUE, is_number

    labels = table.labels(name)
    cells = [labels.names[code] for code in labels.codes]
    if "" in cells:
        message = f"the column {name!r} is empty here. Fill it in, with NA if the factor does not apply."
        raise table.error(message, labels.missing.nonzero()[0])
    if all(is_number(cell) or cell in _MISSING for cell in labels.names):
        return list(map(_spelled_number, cells, table.numbers(name).tolist()))
    if all(re.fullmatch(LOGICAL, cell) or cell in _MISSING for cell in labels.names):
        return ["null" if cell in _MISSING else "true" if re.fullmatch(TRUE, cell) else "false" for cell in cells]
    has_numbers = any(map(is_number, labels.names))
    for cell in dict.fromkeys(cells):
        if has_numbers and not _BESIDE_NUMBERS.fullmatch(cell):
            cure = "Write a plain number, such as 1234.5, or a word without digits."
            raise table.error(f"the column {name!r} has numbers, and also {cell!r:.60}. {cure}", [cells.index(cell)])
        try:
            _value(cell)
        except InputError:
            message = f"the column {name!r} has {cell!r:.60}. Write a list as [5, 10]."
            raise table.error(message, [cells.index(cell)]) from None
    return cells


def _spelled_number(cell: str, number: float) -> str:
    if _NUMBER.fullmatch(cell) and float(cell) == number:
        return cell
    words = {"nan": "null", "inf": ".inf", "-inf": "-.inf"}
    return words.get(repr(number)) or as_printed(cell, number) or repr(number)


def case_values(rows: list[dict[str, str]]) -> list[dict[str, Any]]:
    """Return the values that the labels of some cases stand for.

    >>> case_values([{"n": "10", "p": "0.50", "law": "norm(0, 1)", "sizes": "[5, 10]", "df": "null"}])
    [{'n': 10, 'p': 0.5, 'law': 'norm(0, 1)', 'sizes': [5, 10], 'df': None}]
    """
    values = {label: _value(label) for label in {label for row in rows for label in row.values()}}
    return [{name: values[label] for name, label in row.items()} for row in rows]


def _value(label: str) -> Any:
    if _NUMBER.fullmatch(label):
        return int(label) if label.lstrip("+-").isdecimal() else float(label)
    if label.startswith("[") and label.endswith("]"):
        items = [item.strip() for item in label[1:-1].split(",")]
        if all(map(_NUMBER.fullmatch, items)):  # YAML's parser takes 100 times as long
            return list(map(_value, items))
        return parse_yaml(f"cell: {label}", Path()).values["cell"]
    return _WORDS.get(label, label)
