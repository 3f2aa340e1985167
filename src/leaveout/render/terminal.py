"""A table as plain text, for the end of a run."""

import textwrap

from leaveout.alignment import ruled
from leaveout.render.printing import one_line
from leaveout.render.sheet import Sheet

MOST_ROWS = 60


def terminal_table(sheet: Sheet) -> str:
    shown, left = sheet.first_rows(MOST_ROWS), len(sheet.row_names)
    heads = [[word for text, span in line for word in [text, *[""] * (span - 1)]] for line in shown.headings()]
    rows = [[*(sheet.row_names if line is heads[-1] else [""] * left), *line] for line in heads]
    lines = ruled([list(map(one_line, row)) for row in rows], shown.fixed_width_rows(one_line), left)
    if hidden := len(sheet.rows) - len(shown.rows):
        lines.append(f"and {hidden:,} more rows")
    caption, note = (textwrap.fill(one_line(text), 100) for text in (sheet.caption, sheet.note))
    return "\n".join([caption, "", *lines, "", note, ""])
