"""Groups with equally many rows, as batches that the library works on at once."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from leaveout.cli.analysis.console import Progress
from leaveout.cli.analysis.inputs import GroupSample
from leaveout.formula.arrays import CHUNK, chunks
from leaveout.formula.pairs import LEAST_ROWS
from leaveout.formula.statistic import FormulaStatistic
from leaveout.resampling.formulas import is_plain
from leaveout.resampling.schemes import DeleteD, Scheme

LEAST_GROUPS = 4
"""Fewer groups of one size gain little from a batch."""
_MOST_ROWS = LEAST_ROWS - 1
"""Larger groups gain little from a batch, and whether each gets se_of_se by default may depend on its data."""

Result = TypeVar("Result")


@dataclass(frozen=True)
class EqualGroups:
    """One formula on some groups of one size, each of which is a data set of the statistic."""

    first: GroupSample
    count: int
    statistic: FormulaStatistic
    scheme: Scheme


def in_batches(
    samples: Sequence[GroupSample],
    work: Callable[[EqualGroups], Sequence[Result | None]],
    progress: Progress,
    resamples: int = 0,
) -> dict[int, Result]:
    """What `work` gives, by the samples' positions. Those that are in no batch, or get None, must be analysed alone."""
    results: dict[int, Result] = {}
    for positions, scheme in _batches(samples, resamples):
        first = samples[positions[0]]
        columns = {}
        for name in first.data:
            columns[name] = np.array([samples[position].data[name] for position in positions])
        with suppress(ValueError):  # alone, the first group at fault gets the message
            statistic = FormulaStatistic([first.tree], [columns])
            batch_results = work(EqualGroups(first, len(positions), statistic, scheme))
            pairs = zip(positions, batch_results, strict=True)
            results |= {position: result for position, result in pairs if result is not None}
        progress.advance(len(positions))
    return results


def _batches(samples: Sequence[GroupSample], resamples: int) -> Iterator[tuple[list[int], Scheme]]:
    """The positions of the samples in each batch, and its scheme."""
    by_formula_and_size = defaultdict(list)
    for position, sample in enumerate(samples):
        by_formula_and_size[sample.formula, len(sample.rows)].append(position)
    for (_, size), positions in by_formula_and_size.items():
        scheme = _scheme_for_batches(samples[positions[0]])
        if scheme is None or len(positions) < LEAST_GROUPS or size > _MOST_ROWS:
            continue
        numbers = scheme.n_subsets * scheme.d if isinstance(scheme, DeleteD) else max(4 * size, resamples)
        for part in chunks(len(positions), numbers, 2 * CHUNK):
            yield positions[part], scheme


def _scheme_for_batches(sample: GroupSample) -> Scheme | None:
    """None if groups of one size may still differ: in their design, clusters, coefficients or levels of a text."""
    has_text = any(values.dtype == object for values in sample.data.values())
    if sample.sampling.has_domains or sample.sampling.clusters or has_text or not is_plain(sample.tree):
        return None
    scheme = sample.sampling.sampling(sample.rows, None).scheme or Scheme()
    return scheme if scheme.takes_batches else None
