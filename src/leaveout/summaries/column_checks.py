"""Replicates that can be summarised, but likely not as their owner means."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from leaveout.formula.arrays import Array, Mask
from leaveout.formula.nodes import column_names
from leaveout.summaries.catalogue import NULL_VALUE, Summary, is_implied
from leaveout.summaries.comparisons import lacks_value

if TYPE_CHECKING:
    import pandas as pd

_OTHER_NAMES = {
    "low": r"(ci|conf)?(lower|low|lo|lb|lwr|lcl)(ci|cl|bound|limit)?(95)?",
    "high": r"(ci|conf)?(upper|high|hi|ub|upr|ucl)(ci|cl|bound|limit)?(95)?",
    "pvalue": r"p|pval(ue)?s?",
    "df": r"dof|ddf|dfresid(ual)?",
}


def overlooked(summary: Summary, available: Collection[str], names: Collection[str]) -> Iterator[tuple[str, str]]:
    """Find the columns that the summary would use if they had their usual names. Yield each with that name.

    >>> list(overlooked(Summary.named("coverage"), ["estimate", "se"], ["conf.low", "p.value"]))
    [('conf.low', 'low')]
    """
    wanted = []
    if any(is_implied(name, available) for name in column_names(summary.tree(available))):
        wanted += ["low", "high", "df"]
    if tests_by_interval(summary, available):
        wanted.append("pvalue")
    for column in wanted:
        if column in available:
            continue
        for name in dict.fromkeys(names):
            letters = re.sub(r"[\W_]", "", name.lower())
            if re.fullmatch(_OTHER_NAMES[column], letters):
                yield name, column


def tests_by_interval(summary: Summary, available: Collection[str]) -> bool:
    """Whether the summary looks for the null value in the intervals, for want of a p-value."""
    return NULL_VALUE in column_names(summary.tree([*available, NULL_VALUE]))


def pooled_factors(frame: pd.DataFrame, keys: list[str], candidates: Collection[str]) -> list[str]:
    """Those of the candidates that tell apart rows with the same `keys`: a group, a method and a replicate."""
    # A factor has few levels. A column of results, with many, would tell any rows apart.
    most_levels = frame.groupby(keys, dropna=False, observed=True).size().max()
    levels = {name: frame[name].nunique() for name in candidates}
    few_levelled = [name for name in candidates if levels[name] <= most_levels]
    repeats = frame.duplicated(keys).sum()
    factors: list[str] = []
    for name in sorted(few_levelled, key=lambda name: (name == "truth", levels[name])):
        repeats_left = frame.duplicated([*keys, *factors, name]).sum()
        if repeats_left < repeats:
            factors.append(name)
            repeats = repeats_left
    return factors


def has_failed(columns: Mapping[str, Array]) -> Mask:
    """Where a method failed: its `estimate` is not finite; or, if it gives none, no column has a value.

    A method that raises an error leaves all its columns empty.
    """
    if "estimate" in columns and columns["estimate"].dtype != object:
        return ~np.isfinite(columns["estimate"])
    return np.asarray(np.logical_and.reduce([lacks_value(column) for column in columns.values()]))


def impossible(columns: Mapping[str, Array]) -> Iterator[tuple[str, Mask, str]]:
    """A column, its rows that cannot be right, and the rule that they break."""
    limits = [
        ("pvalue", 0, 1, "a p-value lies between 0 and 1"),
        ("se", 0, np.inf, "a standard error cannot be negative"),
        ("low", -np.inf, columns.get("high", np.inf), "an interval's low end cannot be above its high end"),
    ]
    for name, least, most, rule in limits:
        if name not in columns:
            continue
        rows = (columns[name] < least) | (columns[name] > most)
        if rows.any():
            yield name, rows, rule
