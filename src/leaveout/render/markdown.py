"""A table as GitHub's Markdown, which also reads well as plain text."""

import re

from leaveout.alignment import aligned
from leaveout.render.sheet import Sheet
from leaveout.render.text import one_line

_MARKUP = re.compile(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])")
"""An underscore within a word is no markup, and is common in labels."""
_STARTS_A_BLOCK = re.compile(r"^(\d*)([-+#]|(?<=\d)[.)])")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})


def escape(text: str) -> str:
    r"""
    >>> print(escape("a|b <i> se_bias _x"))
    a\|b &lt;i&gt; se_bias \_x
    """
    return _MARKUP.sub(r"\\\g<0>", one_line(text)).translate(_ENTITIES)


def markdown_table(sheet: Sheet) -> str:
    """Markdown has no spanning headings, so each column repeats its own."""
    head = [*sheet.row_names, *(", ".join(filter(None, headings)) for headings in sheet.columns)]
    left = len(sheet.row_names)
    rule = [":--"] * left + ["--:"] * len(sheet.columns)
    rows = aligned([list(map(escape, head)), rule, *sheet.fixed_width_rows(escape)], left)
    rows[1] = [cell.replace(" ", "-") for cell in rows[1]]
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([_paragraph(sheet.caption), "", *lines, "", _paragraph(sheet.note), ""])


def _paragraph(text: str) -> str:
    return _STARTS_A_BLOCK.sub(r"\1\\\2", escape(text))
