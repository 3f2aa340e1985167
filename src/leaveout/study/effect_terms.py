"""The terms of the linear model behind `effects`."""

from itertools import combinations

from leaveout.study.study import LoadedStudy
from leaveout.views.cells import Cell, grouped

MOST_LEVELS = 3000
"""The most levels that all the terms may have together. The fit's time grows with the cube of their number."""


def model_terms(study: LoadedStudy, cells: list[Cell]) -> dict[str, list[str]]:
    """Return each term's label columns: the main effects in which cells differ, in the file's order, then pairs."""
    columns: dict[str, list[str]] = {}
    for name in [*study.factors, "statistic", "method", *study.varied]:
        if len({cell.labels.get(name) for cell in cells}) > 1:
            columns.setdefault(_term_of(study, name), []).append(name)
    pairs = {f"{first}:{second}": columns[first] + columns[second] for first, second in combinations(columns, 2)}
    terms = columns | pairs
    levels = sum(len(grouped(cells, names)) for names in terms.values())
    if levels > MOST_LEVELS:
        raise ValueError(
            f"the factors and their pairs have {levels:,} levels, and `effects` has room for {MOST_LEVELS:,}. "
            "Use fewer levels, or fit a model of your own to summary.csv."
        )
    return terms


def _term_of(study: LoadedStudy, column: str) -> str:
    """Return the name of the term that a label column belongs to.

    Several columns of `cases` are one term. A column with the name of another row of effects.csv gets `by_`.
    """
    case_columns = study.spec.cases[0] if study.spec.cases else {}
    taken = ["other", "monte_carlo"]
    if len(case_columns) > 1:
        if column in case_columns:
            return "cases"
        taken.append("cases")
    return f"by_{column}" if column in taken else column
