"""Rows with a missing value, which are an error or are left out."""

import numpy as np

from leaveout.formula.arrays import Mask
from leaveout.messages import LibraryError, Notice, listed
from leaveout.resampling.data import Sample, is_missing

_OMIT = 'nan_policy="omit" to leave such rows out.'


def lacking_rows(sample: Sample, nan_policy: str, counts: Mask | None = None, may_be_unused: bool = False) -> Mask:
    """Those of the rows that count which lack a value. `may_be_unused` says that some columns may never be read."""
    gaps = [(name, is_missing(column)) for name, column in sample.columns()]
    if counts is not None:
        gaps = [(name, is_gap & counts) for name, is_gap in gaps]
    is_lacking: Mask = np.logical_or.reduce([is_gap for _, is_gap in gaps])
    if not is_lacking.any():
        return is_lacking
    names = [repr(name) for name, is_gap in gaps if is_gap.any()]
    may_be_unused = may_be_unused and sample.has_names and len(names) < len(gaps)
    advice = (
        f"Pass only the columns that the statistic uses. If it uses {listed(names, 'or')}, pass"
        if may_be_unused
        else "Pass"
    )
    if nan_policy == "raise":
        rows = sample.at_fault(np.flatnonzero(is_lacking))
        place = f", in {'column' if len(names) == 1 else 'columns'} {listed(names)}" if sample.has_names else ""
        notice = Notice(
            "A value is missing in {rows}{place}.", "{advice}", rows=rows, place=place, advice=f"{advice} {_OMIT}"
        )
        raise LibraryError(notice)
    if is_lacking.all() or (counts is not None and is_lacking[counts].all()):
        cure = (
            f" Pass only the columns that the statistic uses, since {listed(names)} lack values."
            if may_be_unused
            else ""
        )
        raise ValueError(f"{sample.label} has a missing value in every row.{cure}")
    return is_lacking


def complete_rows(sample: Sample, nan_policy: str, may_be_unused: bool = False) -> Sample:
    """A copy of the complete rows: some results are computed when first read, and the data may change."""
    is_lacking = lacking_rows(sample, nan_policy, may_be_unused=may_be_unused)
    return sample.keep(~is_lacking) if is_lacking.any() else Sample(sample.copy(), sample.label)
