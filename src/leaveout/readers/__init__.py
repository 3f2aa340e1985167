"""Users' tables, as people save them: text, workbooks, and the files of Parquet, Feather, Stata, SPSS and R.

Where a file could be read in two ways, the reader raises an `InputError` that names the flag to pass.
`DataTable.notes` report what was done, such as a skipped title.
"""

from dataclasses import replace
from pathlib import Path

from leaveout.errors import InputError
from leaveout.readers import source
from leaveout.readers.rds import read_rds
from leaveout.readers.source import Hints
from leaveout.readers.table import DataTable
from leaveout.readers.text import read_text
from leaveout.readers.typed import read_feather, read_parquet, read_spss, read_stata
from leaveout.readers.workbook import read_workbook

__all__ = ["DataTable", "Hints", "read_table"]

_READERS = {
    "text": read_text,
    "workbook": read_workbook,
    "parquet": read_parquet,
    "feather": read_feather,
    "stata": read_stata,
    "spss": read_spss,
    "rds": read_rds,
}


def read_table(path: Path | str, hints: Hints | None = None) -> DataTable:
    """Read the table in a file, or in standard input for `-`. The file's content tells its kind, not its name."""
    hints = hints or Hints()
    name = "standard input" if str(path) == "-" else str(path)
    data = source.load(path, name)
    if not data:
        raise InputError.at(name, None, "this is empty. Check that the file was saved whole.")
    kind = source.kind_of(data, name, hints.encoding)
    if hints.sheet is not None and kind != "workbook":
        raise InputError.at(name, None, "this is not a workbook, so it has no sheets. Leave out --sheet.")
    if hints.last is not None and hints.last <= (hints.header or 0):
        raise InputError(f"--last {hints.last} leaves no rows under --header {hints.header}. Give a later line.")
    table = _READERS[kind](data, name, hints)
    if hints.last is not None:
        table = table.up_to(hints.last)
    if not len(table):
        cure = "Check that the file was saved whole." if hints.last is None else "Give --last a later line."
        raise table.error(f"there are no rows of data. {cure}")
    has_gaps = table.lines[-1] - table.lines[0] >= len(table)
    if len(table.columns) == 1 and has_gaps:
        table.notes.append(
            f"Empty {table.unit}s between the values are skipped. Write NA in any that is a missing value."
        )
    codes = tuple(code for code in hints.missing if code != "none")
    return replace(
        table,
        columns=[column.without_codes(codes) for column in table.columns],
        missing_codes=codes,
        has_no_other_codes="none" in hints.missing,
        decimal=hints.decimal,
        keeps_totals=hints.keeps_totals,
    )
