"""Replicates that can be summarised, but likely not as their owner means."""

import re
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from leaveout.formula.arrays import Array, Mask
from leaveout.formula.nodes import column_names
from leaveout.summaries.catalogue import CATALOGUE, Summary, is_implied

_OTHER_NAMES = {
    "low": r"(ci|conf)?(lower|low|lo|lb|lwr|lcl)(ci|cl|bound|limit)?(95)?",
    "high": r"(ci|conf)?(upper|high|hi|ub|upr|ucl)(ci|cl|bound|limit)?(95)?",
    "pvalue": r"p|pval(ue)?s?",
    "df": r"dof|ddf|dfresid(ual)?",
}


def overlooked(summary: Summary, available: Collection[str], names: Collection[str]) -> Iterator[tuple[str, str]]:
    """Each name that seems to be that of a column which the summary does without, and that column.

    >>> list(overlooked(Summary.named("coverage"), ["estimate", "se"], ["conf.low", "p.value"]))
    [('conf.low', 'low')]
    """
    is_implicit = any(is_implied(name, available) for name in column_names(summary.tree(available)))
    wanted = ["low", "high", "df"] * is_implicit + ["pvalue"] * (summary.formula == CATALOGUE["rejection"])
    keys = {name: re.sub(r"[\W_]", "", name.lower()) for name in names}
    for column in [own for own in wanted if own not in available]:
        yield from ((name, column) for name, key in keys.items() if re.fullmatch(_OTHER_NAMES[column], key))


def impossible(columns: Mapping[str, Array]) -> Iterator[tuple[str, Mask, str]]:
    """A column, its rows that cannot be right, and the rule that they break."""
    limits = [
        ("pvalue", 0, 1, "a p-value lies between 0 and 1"),
        ("se", 0, np.inf, "a standard error cannot be negative"),
        ("low", -np.inf, columns.get("high", np.inf), "an interval's low end cannot be above its high end"),
    ]
    for name, least, most, rule in limits:
        if name in columns and (rows := (columns[name] < least) | (columns[name] > most)).any():
            yield name, rows, rule
