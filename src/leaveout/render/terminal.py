"""A table as plain text, for the end of a run."""

import textwrap

from leaveout.alignment import ruled
from leaveout.render.printing import one_line
from leaveout.render.sheet import Sheet

MOST_ROWS = 60


def terminal_table(sheet: Sheet) -> str:
    shown = sheet.first_rows(MOST_ROWS)
    lines = ruled(_head(shown), shown.fixed_width_rows(one_line), len(sheet.row_names))
    hidden = len(sheet.rows) - len(shown.rows)
    if hidden:
        lines.append(f"and {hidden:,} more rows")
    caption = textwrap.fill(one_line(sheet.caption), 100)
    note = textwrap.fill(one_line(sheet.note), 100)
    return "\n".join([caption, "", *lines, "", note, ""])


def _head(sheet: Sheet) -> list[list[str]]:
    """The lines of the head. A heading that spans columns stands over the first of them."""
    lines = []
    for headings in sheet.headings():
        line = [""] * len(sheet.row_names)
        for text, span in headings:
            line.append(one_line(text))
            line += [""] * (span - 1)
        lines.append(line)
    lines[-1][: len(sheet.row_names)] = map(one_line, sheet.row_names)
    return lines
