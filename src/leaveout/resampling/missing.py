"""Rows with a missing value, which are an error or are left out."""

import numpy as np

from leaveout.formula.arrays import Mask
from leaveout.messages import LibraryError, Notice, listed
from leaveout.resampling.data import Sample, is_missing


def lacking_rows(sample: Sample, nan_policy: str, is_used: Mask | None = None, may_be_unused: bool = False) -> Mask:
    """A mask of the rows in use that lack a value, or an error if `nan_policy` is "raise" or no row is left.

    `may_be_unused` says that some columns may never be read.
    """
    gaps = [(name, is_missing(column)) for name, column in sample.columns()]
    if is_used is not None:
        gaps = [(name, is_gap & is_used) for name, is_gap in gaps]
    is_lacking: Mask = np.logical_or.reduce([is_gap for _, is_gap in gaps])
    if not is_lacking.any():
        return is_lacking
    names = [repr(name) for name, is_gap in gaps if is_gap.any()]
    may_drop_columns = may_be_unused and sample.has_names and len(names) < len(gaps)
    if nan_policy == "raise":
        raise _missing_value(sample, is_lacking, names, may_drop_columns)
    if is_lacking.all() or (is_used is not None and is_lacking[is_used].all()):
        message = f"{sample.label} has a missing value in every row."
        if may_drop_columns:
            message += f" Pass only the columns that the statistic uses, since {listed(names)} lack values."
        raise ValueError(message)
    return is_lacking


def _missing_value(sample: Sample, is_lacking: Mask, names: list[str], may_drop_columns: bool) -> LibraryError:
    rows = sample.at_fault(np.flatnonzero(is_lacking))
    noun = "column" if len(names) == 1 else "columns"
    place = f", in {noun} {listed(names)}" if sample.has_names else ""
    start = "Pass"
    if may_drop_columns:
        start = f"Pass only the columns that the statistic uses. If it uses {listed(names, 'or')}, pass"
    cure = '{start} nan_policy="omit" to leave such rows out.'
    return LibraryError(Notice("A value is missing in {rows}{place}.", cure, rows=rows, place=place, start=start))


def complete_rows(sample: Sample, nan_policy: str, may_be_unused: bool = False) -> Sample:
    """A copy of the complete rows: some results are computed when first read, and the data may change."""
    is_lacking = lacking_rows(sample, nan_policy, may_be_unused=may_be_unused)
    return sample.keep(~is_lacking) if is_lacking.any() else Sample(sample.copy(), sample.label)
