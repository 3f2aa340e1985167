"""A CSV file of the numbers that a paper prints."""

from __future__ import annotations

from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from pathlib import Path

from leaveout.files.errors import InputError
from leaveout.messages import listed
from leaveout.readers import read_table
from leaveout.study.study import Study
from leaveout.views.cells import Cell, Dimensions, differing, grouped, require_label

AUDIT_COLUMNS = ("value", "mcse", "z", "verdict")


@dataclass(frozen=True)
class PublishedNumber:
    line: int = field(compare=False)
    cells: dict[str, str]
    published: str
    """As text, since its trailing zeros say how it was rounded."""
    replicates: int


@dataclass(frozen=True)
class Published:
    path: Path = field(compare=False)
    columns: list[str]
    rows: list[PublishedNumber]

    def match(self, cells: list[Cell], dimensions: Dimensions) -> list[Cell]:
        """Our cell for each row. Columns that are no dimension, such as `source`, are only carried along."""
        names = [name for name in self.columns if name in dimensions]
        groups = grouped(cells, names)
        matched = []
        for row in self.rows:
            try:
                key = tuple(row.cells[name] and require_label(name, row.cells[name], dimensions) for name in names)
                matched.append(_only_cell(groups.get(key, []), dimensions))
            except ValueError as error:
                raise InputError.at(self.path, row.line, str(error)) from None
        return matched


def _only_cell(cells: list[Cell], dimensions: Dimensions) -> Cell:
    if not cells:
        raise ValueError("the study has no result with these labels. Correct the row, or remove it.")
    if len(cells) > 1:
        missing = differing(cells, dimensions)[0]
        raise ValueError(f"the study has {len(cells)} results with these labels. Add a column {missing!r}.")
    return cells[0]


def read_published(study: Study) -> Published | None:
    if study.spec.published is None:
        return None
    path = study.folder / study.spec.published
    if not path.is_file():
        message = f"there is no file {study.spec.published}. Give its path from the study file's folder."
        raise study.places.error(("published",), message)
    table = read_table(path)
    known = [*study.dimensions([]), "statistic", "summary", "published", "replicates"]
    spellings = {name.casefold(): name for name in known}
    columns = [name if name in known else spellings.get(name.casefold(), name) for name in table.names]
    for name in ("published", "replicates"):
        if name not in columns:
            raise InputError.at(path, 1, f"there is no column {name!r} among {listed(columns)}. Add it.")
    for name in columns:
        if name in AUDIT_COLUMNS:
            raise InputError.at(path, 1, f"the audit adds a column {name!r} of its own. Rename this one.")
    rows = []
    for line, *texts in zip(table.lines.tolist(), *map(table.texts, table.names), strict=True):
        rows.append(_printed(path, line, dict(zip(columns, texts, strict=True))))
    return Published(path, columns, rows)


def _printed(path: Path, line: int, cells: dict[str, str]) -> PublishedNumber:
    numbers = {}
    for name in ("published", "replicates"):
        try:
            numbers[name] = Decimal(cells[name].replace("−", "-"))
            if not numbers[name].is_finite() or abs(numbers[name].adjusted()) > 300:
                raise InvalidOperation
        except InvalidOperation:
            message = f"{name} is {cells[name]!r}. Write a plain number, such as 0.180 or 5000."
            raise InputError.at(path, line, message) from None
    if numbers["replicates"] < 1 or numbers["replicates"] != int(numbers["replicates"]):
        raise InputError.at(path, line, "replicates must be the paper's count of replicates, such as 5000.")
    return PublishedNumber(line, cells, str(numbers["published"]), int(numbers["replicates"]))
