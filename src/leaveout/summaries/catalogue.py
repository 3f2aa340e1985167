"""The named summaries (Morris, White and Crowther 2019), and formulas of one's own."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from leaveout.formula.nodes import FormulaError, Node, column_names, reducer_names
from leaveout.formula.parse import parse
from leaveout.messages import suggest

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


@dataclass(frozen=True)
class Summary:
    name: str
    formula: str

    @classmethod
    def named(cls, name: str) -> Summary:
        if name not in CATALOGUE:
            raise FormulaError(
                f"there is no summary {name!r}. {suggest(name, CATALOGUE)} Or give a name and a formula."
            )
        return cls(name, CATALOGUE[name])

    @classmethod
    def defined(cls, name: str, formula: str) -> Summary:
        """A summary by its formula, or one of the catalogue under another name."""
        summary = cls(name, CATALOGUE.get(formula.strip(), formula))
        if not reducer_names(tree := parse(summary.formula)):
            named = [f"Write {CATALOGUE[own]} in place of {own}." for own in column_names(tree) if own in CATALOGUE]
            cure = " ".join(named) or f"Write, say, mean({formula})."
            raise FormulaError(f"{formula!r} does not summarise the replicates. {cure}")
        return summary

    @property
    def is_rate(self) -> bool:
        return any(self.formula == CATALOGUE[name] for name in RATES)

    @property
    def definition(self) -> str:
        """For a reader."""
        if self.formula == CATALOGUE["rejection"]:
            return f"{self.formula}; without a pvalue, {_WITHOUT_PVALUE}"
        return self.formula

    def tree(self, available: Collection[str]) -> Node:
        """The formula for a method with these columns."""
        by_interval = self.formula == CATALOGUE["rejection"] and "pvalue" not in available
        return parse(_WITHOUT_PVALUE if by_interval else self.formula)

    def reads(self, available: Collection[str]) -> list[str]:
        """Those of the available columns that it may need, to give an interval's ends too."""
        names = column_names(self.tree(available)) + column_names(self.tree([]))
        for method, dot, column in [name.rpartition(".") for name in names]:
            if column in ("low", "high"):
                names += [method + dot + own for own in ("estimate", "se", "df", "low", "high")]
        return [name for name in dict.fromkeys(names) if name in available]

    def lacks(self, available: Collection[str]) -> list[str]:
        """The names in the formula that are not available, nor can be derived."""
        names = column_names(self.tree(available))
        return [name for name in names if not (name in available or name == "level" or is_implied(name, available))]


def is_implied(name: str, available: Collection[str]) -> bool:
    """Whether the name is the `low` or `high` of a method that gives only `estimate` and `se`."""
    method, dot, column = name.rpartition(".")
    has = {own: f"{method}{dot}{own}" in available for own in ("estimate", "se", "low", "high")}
    return column in ("low", "high") and has["estimate"] and has["se"] and not (has["low"] or has["high"])
