"""Numbers that are not observations: a row of totals or other summaries, and a code for a missing value."""

import re

import numpy as np
import pyarrow.compute as pc

from leaveout.files.errors import InputError
from leaveout.files.tables.arrow import Floats, Mask, as_mask
from leaveout.files.tables.cells import is_text, shown
from leaveout.files.tables.table import Column, Table, as_text
from leaveout.files.tables.totals import SPREADS, TOTAL, agrees, ends_run, is_rounded, meanings_of, sum_up_groups

_LAST = 15
"""Summaries stand among this many last rows, or else in the first."""
_CODES = (-99, -999, -9999, -99999)


@np.errstate(all="ignore")
def require_observations(table: Table, name: str, values: Floats) -> None:
    """Refuse a row of summaries in a column of numbers, and note what only looks like one."""
    if len(values) < 3:
        return
    ends = _Ends(table, name, values)
    ends.check_labelled()
    for row in ends.last_rows:
        ends.check_subtotal(row)
    if not any(map(ends.check_unlabelled, ends.last_rows[::-1])):
        ends.note_words_among_numbers()
    if (least := np.fmin.reduce(values)) in _CODES and not ((values < 0) & (values > least)).any():
        place = table.place(np.flatnonzero(values == least))
        table.notes.append(f"Column {shown(name)} has {least:g} in {place}. If that means missing, write NA there.")


def _alike(column: Column, row: int) -> Mask:
    return as_mask(pc.equal(column.cells, column.cells[row]))


class _Ends:
    """A table's first row and its last ones, beside one column's numbers."""

    def __init__(self, table: Table, name: str, values: Floats) -> None:
        self.table, self.name, self.values = table, name, values
        self.last_rows = range(start := max(1, len(values) - _LAST), len(values))
        self._columns = [column for column in table.columns if not column.is_typed]
        texts = [as_text(c.values[:1]).to_pylist() + as_text(c.values[start - 1 :]).to_pylist() for c in self._columns]
        self._cells = {row: [own[i] for own in texts] for i, row in enumerate([0, *range(start - 1, len(values))])}
        finite = np.isfinite(values[:start])
        self._earlier_sum, self._earlier_count = values[:start].sum(where=finite), np.count_nonzero(finite)

    def _sum_above(self, row: int) -> float:
        return float(self._earlier_sum + np.nansum(self.values[self.last_rows.start : row]))

    def _is_mean_of_those_above(self, row: int) -> bool:
        count = self._earlier_count + np.isfinite(self.values[self.last_rows.start : row]).sum()
        return bool(row > 0 and count > 1 and is_rounded(self.values[row], self._sum_above(row) / count))

    def _words(self, row: int) -> list[tuple[Column, str]]:
        return [(column, cell) for column, cell in zip(self._columns, self._cells[row], strict=True) if is_text(cell)]

    def _refusal(self, row: int, label: str) -> InputError:
        message = f"this is a row of totals or other summaries ({shown(label)}). "
        return self.table.error(f"{message}Delete such rows, or relabel it if it is an observation.", [row])

    def check_labelled(self) -> None:
        """A group may be called `total`, a method `mean` and a child `Max`, so a label alone is seldom enough."""
        values = self.values
        labelled = [(row, *own) for row in [*self.last_rows, 0] for own in self._words(row) if meanings_of(own[1])]
        rows = {row for row, _, _ in labelled}
        observations = np.delete(values, list(rows)) if rows else values
        for row, column, label in labelled:
            alike, meanings = np.flatnonzero(_alike(column, row)), meanings_of(label)
            is_mean = np.mean in meanings and self._is_mean_of_those_above(row)
            if len(alike) > 1:
                is_sure = np.diff(alike).min() > 2 and sum_up_groups(values, alike, meanings)
            elif TOTAL.fullmatch(label) or (np.sum in meanings and ends_run(values, row)):
                is_sure = np.isfinite(values[row])
            elif is_mean or agrees(values[row], observations, meanings):
                is_outside = row == 0 or not any(np.isfinite(values[own]) for own in {*range(row, len(values))} - rows)
                is_among_others = len(rows) > 1 and (is_outside or (is_mean and row > 2))
                if not (is_sure := is_among_others or (is_outside and np.mean in meanings)):
                    note = f"In {self.table.place([row])}, {shown(label)} is read as an observation. Is it a summary?"
                    self.table.notes.append(note)
            else:
                continue
            if is_sure:
                raise self._refusal(row, label)

    def check_subtotal(self, row: int) -> None:
        """A spreadsheet labels it with the group above and a word in its own language, as in `north Ergebnis`."""
        for column, label, group in zip(self._columns, self._cells[row], self._cells[row - 1], strict=True):
            if group and (label.startswith(f"{group} ") or label.endswith(f" {group}")) and is_text(label):
                others = np.flatnonzero(~_alike(column, row - 1)[:row])
                members = self.values[others[-1] + 1 if others.size else 0 : row]
                if _alike(column, row).sum() == 1 and agrees(self.values[row], members, [np.sum, np.mean, len]):
                    raise self._refusal(row, label)

    def check_unlabelled(self, row: int) -> bool:
        """Whether it was noted. Its value may be chance, so it needs an empty label, a gap above, or an sd below."""
        values, lines, is_last = self.values, self.table.lines, row == self.last_rows[-1]
        cells = zip(self._cells[0], self._cells[row - 1], self._cells[row], strict=True)
        has_gaps = any(first and above and not own for first, above, own in cells)
        is_apart = row > 1 and lines[row] - lines[row - 1] > 1 == lines[row - 1] - lines[row - 2]
        is_mean = self._is_mean_of_those_above(row)
        has_sd = is_mean and not is_last and values[row + 1] % 1 > 0 and agrees(values[row + 1], values[:row], SPREADS)
        stands_out = bool(has_gaps or is_apart or has_sd)
        if not (np.isfinite(values[row]) and (is_last or stands_out) and (abs(values[:row]) > 0).sum() > 1):
            return False
        if is_sum := np.isclose(self._sum_above(row), values[row], rtol=1e-9, atol=0):
            what = "the sum of the rows above"
        elif has_gaps and ends_run(values, row):
            what = "the sum of some rows above"
        elif stands_out and is_mean:
            what = "the mean of the rows above"
        else:
            return False
        message = f"column {shown(self.name)} holds {what}"
        if has_gaps and ((is_sum and is_last) or has_sd):
            cure = "Delete this row of totals, or fill it in."
            raise self.table.error(f"{message}, in a row with empty cells. {cure}", [row])
        if is_likely := stands_out or row >= 5:  # among a few small numbers, it is often chance
            self.table.notes.append(f"In {self.table.place([row])}, {message}. If that is no observation, delete it.")
        return is_likely

    def note_words_among_numbers(self) -> None:
        """An instrument's settings may stand above or below its data, in the same columns."""
        for row in (0, self.last_rows[-1]):
            words = (cell for column, cell in self._words(row) if not re.search(r"\d", cell) and column.holds_numbers)
            if word := next(words, None):
                where = f"In {self.table.place([row])}, {shown(word)} stands in a column of numbers"
                self.table.notes.append(f"{where}. If that is no observation, delete it and any like it.")
