"""The named summaries (Morris, White and Crowther 2019), and formulas of one's own."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from leaveout.formula.nodes import FormulaError, Node, column_names, reducer_names
from leaveout.formula.parse import parse
from leaveout.messages import Notice, suggest

CATALOGUE = {
    "bias": "mean(estimate - truth)",
    "relative_bias": "mean((estimate - truth) / truth)",
    "empirical_se": "sd(estimate)",
    "mse": "mean((estimate - truth)^2)",
    "rmse": "sqrt(mean((estimate - truth)^2))",
    "model_se": "sqrt(mean(se^2))",
    "relative_se_error": "sqrt(mean(se^2)) / sd(estimate - truth) - 1",
    "coverage": "mean(low <= truth <= high)",
    "width": "mean(high - low)",
    "bias_eliminated_coverage": "mean(low <= mean(estimate) <= high)",
    # The inner brackets keep a user's own `mean(pvalue <= 1 - level)` from falling back on intervals, as this does.
    "rejection": "mean(pvalue <= (1 - level))",
}
_WITHOUT_PVALUE = "mean(low > 0 or high < 0)"
RATES = frozenset({"coverage", "bias_eliminated_coverage", "rejection"})
INTERVAL_COLUMNS = ("estimate", "se", "df", "low", "high")
"""An interval is given by its ends, or implied by the others."""
OUTPUT_COLUMNS = ("estimate", "se", "low", "high", "pvalue")
"""A method that works gives at least one of these."""


@dataclass(frozen=True)
class Summary:
    """A formula over the replicates of one method, with the name that results give it."""

    name: str
    formula: str

    @classmethod
    def named(cls, name: str) -> Summary:
        """A summary of the catalogue."""
        if name not in CATALOGUE:
            cure = "{nearest} Or {define_summary}."
            raise FormulaError(
                Notice("there is no summary {name!r}.", cure, name=name, nearest=suggest(name, CATALOGUE))
            )
        return cls(name, CATALOGUE[name])

    @classmethod
    def defined(cls, name: str, formula: str) -> Summary:
        """A summary by its formula, or one of the catalogue under another name."""
        summary = cls(name, CATALOGUE.get(formula.strip(), formula))
        tree = parse(summary.formula, allow_text=True)
        if not reducer_names(tree):
            catalogued = [word for word in column_names(tree) if word in CATALOGUE]
            cures = [f"Write {CATALOGUE[word]} in place of {word}." for word in catalogued]
            cure = " ".join(cures) or f"Write, say, mean({formula})."
            raise FormulaError(f"{formula!r} does not summarise the replicates. {cure}")
        return summary

    @property
    def is_rate(self) -> bool:
        return any(self.formula == CATALOGUE[name] for name in RATES)

    @property
    def definition(self) -> str:
        """The formula as a report shows it."""
        if self.formula == CATALOGUE["rejection"]:
            return f"{self.formula}; without a pvalue, {_WITHOUT_PVALUE}"
        return self.formula

    def tree(self, available: Collection[str]) -> Node:
        """The formula for a method with these columns."""
        by_interval = self.formula == CATALOGUE["rejection"] and "pvalue" not in available
        return parse(_WITHOUT_PVALUE if by_interval else self.formula, allow_text=True)

    def reads(self, available: Collection[str]) -> list[str]:
        """The available columns that the summary may need, including those that imply an interval's ends."""
        names = column_names(self.tree(available)) + column_names(self.tree([]))
        for name in list(names):
            method, dot, column = name.rpartition(".")
            if column in ("low", "high"):
                names += [f"{method}{dot}{part}" for part in INTERVAL_COLUMNS]
        return [name for name in dict.fromkeys(names) if name in available]

    def lacks(self, available: Collection[str]) -> list[str]:
        """The names in the formula that are not available, nor can be derived."""
        names = column_names(self.tree(available))
        return [name for name in names if not (name in available or name == "level" or is_implied(name, available))]


def is_implied(name: str, available: Collection[str]) -> bool:
    """Whether the name is the `low` or `high` of a method that gives only `estimate` and `se`."""
    method, dot, column = name.rpartition(".")
    if column not in ("low", "high"):
        return False
    given = {part for part in ("estimate", "se", "low", "high") if f"{method}{dot}{part}" in available}
    return given == {"estimate", "se"}
