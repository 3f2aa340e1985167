"""Text in columns, as R, pandas and Stata print it: the cells are told apart by where they stand.

So a label may hold spaces, a cell may be blank, and row names need no name, with one space between columns.
"""

import re
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import or_

from leaveout.readers.cells import RULE, is_count, is_number, is_several, is_text

_MOST_TITLES = 12
_ASIDE = re.compile(rf"\s*(#(\s.*)?|{RULE}|(<\w+>\s*)*)")
"""A comment, a rule, the types under a tibble's names, or nothing."""
_TYPES = re.compile(r"(\s*<\w+>)+\s*")


@dataclass(frozen=True)
class _Span:
    """Places on a line, with what the header and the rows have there."""

    start: int
    stop: int
    name: str
    cells: list[str]
    is_set_left: bool

    @classmethod
    def of(cls, start: int, stop: int, lines: list[str]) -> "_Span":
        name, *cells = (line[start:stop].strip() for line in lines)
        return cls(start, stop, name, cells, 0 < len(name) < stop - start and lines[0][start] != " ")

    @property
    def is_part(self) -> bool:
        """Of a label, or of a name, that has a space in it."""
        return not (self.name and any(self.cells))

    @property
    def could_name_rows(self) -> bool:
        return not self.name and all(self.cells) and len(set(self.cells)) == len(self.cells)

    @property
    def counts(self) -> bool:
        return is_count([cell.removesuffix(":") for cell in self.cells])

    @property
    def is_label(self) -> bool:
        return any(map(is_text, self.cells)) and not self.counts


@dataclass(frozen=True)
class ColumnSpans:
    spans: list[tuple[int, int]]
    titles: list[str]
    unwanted: str
    """A line under the header that holds no data."""

    def cells(self, line: str) -> list[str]:
        """A line that is out of line, such as a title or a row with a wider number, is split at its spaces."""
        if line == self.unwanted:
            return []
        cells = [line[start:stop] for start, stop in self.spans]
        is_in_line = line not in self.titles and len("".join(cells).replace(" ", "")) == len(line.replace(" ", ""))
        return [cell.strip() for cell in cells] if is_in_line and not _ASIDE.fullmatch(line) else line.split()


def find_columns(head: str) -> ColumnSpans | None:
    """Those of the first line that has the rest in columns under it."""
    if "\t" in head or '"' in head or not re.search(r"  |^ ", head, re.MULTILINE):
        return None
    lines = [line for line in head.split("\n") if not _ASIDE.fullmatch(line)]
    types = next(filter(_TYPES.fullmatch, head.split("\n")), "")
    for first in range(min(_MOST_TITLES, len(lines) - 2)):
        header, second, *rest = lines[first:]
        # pandas puts the name of the index on a line of its own.
        is_alone = header[0] == " " != second[0] and len(second.split()) == 1
        is_index = is_alone and is_text(second.strip()) and is_number(rest[0].split()[0])
        if _are_columns(spans := _spans([header, *rest] if is_index else [header, second, *rest])):
            return ColumnSpans(
                [(span.start, span.stop) for span in spans], lines[:first], second if is_index else types
            )
    return None


def _spans(lines: list[str]) -> list[_Span]:
    """What lies between the places that are blank on every line."""
    filled = reduce(or_, (int(re.sub(r"[^ ]", "1", line[::-1]).replace(" ", "0"), 2) for line in lines))
    spans = [_Span.of(*run.span(), lines) for run in re.finditer("1+", f"{filled:b}"[::-1])]
    while (first := _to_join(spans)) is not None:
        spans[first : first + 2] = [_Span.of(spans[first].start, spans[first + 1].stop, lines)]
    return spans


def _to_join(spans: list[_Span]) -> int | None:
    """The first of two neighbours, one space apart, that are one column."""
    for index, span in enumerate(spans):
        left = [own for own in spans[:index][-1:] if span.start - own.stop == 1]
        right = [own for own in spans[index + 1 :][:1] if own.start - span.stop == 1]
        is_row_names = index == 0 and span.could_name_rows and (span.counts or all(own.name for own in right))
        if (left or right) and span.is_part and not is_row_names:
            # The rest of a label is text, and labels and names are mostly set to the right.
            is_left = left and (not right or right[0].is_set_left or (left[0].is_label and not right[0].is_label))
            return index - 1 if is_left else index
    return None


def _are_columns(spans: list[_Span]) -> bool:
    if len(spans) < 2 or not all(span.name and any(span.cells) for span in spans[1:]):
        return False
    if spans[0].name and not all(is_text(span.name) for span in spans):  # that is a row of data
        return False
    if not spans[0].name and (not spans[0].could_name_rows or _may_be_thousands(spans)):
        return False
    return not any("  " in text or is_several(text) for span in spans for text in [span.name, *span.cells])


def _may_be_thousands(spans: list[_Span]) -> bool:
    """Whether what looks like row names may be the 1 of `1 234`."""
    names, gaps = spans[0].cells, [right.start - left.stop for left, right in pairwise(spans)]
    joined = map(" ".join, zip(names, spans[1].cells, strict=True))
    return gaps[0] == 1 and 1 not in gaps[1:] and not spans[0].counts and all(map(is_number, joined))
