"""Summaries of replicates that are in a DataFrame, from any simulation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from leaveout.formula.nodes import FormulaError
from leaveout.resampling.checks import tail, warn
from leaveout.summaries.catalogue import Summary
from leaveout.summaries.mcse import RESULT_COLUMNS, summarise_replicates
from leaveout.summaries.replicates import Replicates

if TYPE_CHECKING:
    import pandas as pd

Summaries = str | Mapping[str, str] | Sequence[str | Mapping[str, str]]


def summarise(
    frame: pd.DataFrame | Mapping[str, Any],
    summaries: Summaries,
    *,
    by: str | Sequence[str] = (),
    truth: float | str | None = None,
    level: float = 0.95,
    method: str = "method",
    replicate: str = "replicate",
) -> pd.DataFrame:
    """Summaries of a simulation's replicates, each with its Monte Carlo standard error.

    Parameters
    ----------
    frame
        A row for each replicate of each method. The catalogue reads the columns `estimate`, `se`, `low`, `high`,
        `pvalue` and `df`. A value that is NaN or infinite is a failure: it is left out, and counted.
    summaries
        Names from the catalogue, such as "bias" and "coverage", and `{name: formula}` for one's own.
    by
        The columns whose values tell the groups apart.
    truth
        A number, or the name of a column. By default, the column `truth`.
    level
        The confidence level of intervals and tests.
    method, replicate
        The columns that pair the rows, for a formula that reads another method's value as `other.estimate`.

    Returns
    -------
    The `by` columns, then `summary`, `value`, `mcse`, `n_used` and `n_failed`.

    Examples
    --------
    >>> import leaveout as lo
    >>> lo.summarise({"estimate": [0.4, 0.5, 0.9, None]}, ["bias", {"over": "mean(estimate > truth)"}], truth=0.5)
      summary     value      mcse  n_used  n_failed
    0    bias  0.100000  0.152753       3         1
    1    over  0.333333  0.333333       3         1
    """
    import pandas as pd

    tail(level)
    wanted, keys = (
        _as_summaries(summaries),
        [by] if isinstance(by, str) else list(dict.fromkeys(() if by is None else by)),
    )
    table = Replicates(frame, keys, truth, method, replicate)
    firsts, results = [], []
    for summary in wanted:
        table.require(summary)
    for message in dict.fromkeys(table.doubts(wanted)):
        warn(message)
    for rows in table.groups(keys):
        for summary in wanted:
            if (columns := table.columns(summary, rows)) is None:
                continue
            result = summarise_replicates(summary, columns, table.constants, level, len(rows))
            if result.n_used and np.isnan(result.value):
                warn(f"The summary {summary.name!r} is not finite. Look for a division by 0, or too few replicates.")
            firsts.append(rows[0])
            results.append({"summary": summary.name, **asdict(result)})
    labels = table.frame[keys].iloc[firsts].reset_index(drop=True)
    return pd.concat([labels, pd.DataFrame(results, columns=list(RESULT_COLUMNS))], axis=1)


def _as_summaries(summaries: Summaries) -> list[Summary]:
    found: list[Summary] = []
    try:
        for item in summaries if isinstance(summaries, list | tuple) else [summaries]:
            if isinstance(item, str):
                found.append(Summary.named(item))
            elif isinstance(item, Mapping) and all(isinstance(formula, str) for formula in item.values()):
                found += [Summary.defined(str(name), formula) for name, formula in item.items()]
            else:
                raise FormulaError(f"each must be a name or {{name: formula}}, not {item!r}.")
    except FormulaError as error:
        raise FormulaError(f"summaries: {error}") from None
    if not found or len({summary.name for summary in found}) < len(found):
        raise ValueError("summaries must hold at least one summary, and no name twice.")
    return found
