"""effects.csv: how much of the variation among a summary's cells each factor explains, and each pair of factors.

With y the cells' values, X the terms' columns of 0s and 1s, and Σ the cells' Monte Carlo covariance, a term's sum of
squares is |Py|², where P projects on what the term adds to those before it. Monte Carlo error alone would give that
the expected value trace(PΣ). Everything is worked out from XᵀX, Xᵀy and XᵀΣX, which stay small for many cells.
"""

import math
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

import numpy as np

from leaveout.files import read_csv, write_csv
from leaveout.formula.arrays import Array, Indices
from leaveout.reporting.cells import Cell, grouped
from leaveout.reporting.linked_cells import LinkedCells, linked_groups
from leaveout.reporting.stored import Results
from leaveout.reporting.study_summariser import StudySummariser
from leaveout.study.analysis import summariser_of
from leaveout.study.study import LoadedStudy

# The model's terms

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


# Their shares

Shares = list[tuple[str, float]]
"""Terms, each with its share."""
_NEGLIGIBLE = 1e-9
"""The rank tolerance: a direction whose sum of squares per cell is below this only repeats the earlier terms."""


def write_effects(study: LoadedStudy, results: Results, path: Path) -> None:
    summariser = summariser_of(study, results)
    by_summary = grouped(results.cells, ["summary"])
    rows: list[list[object]] = [["summary", "term", "share"]]
    for name in dict.fromkeys(study.spec.effects):
        cells = [cell for cell in by_summary.get((name,), []) if math.isfinite(cell.value + cell.mcse)]
        with study.places.blame("effects"):
            terms = model_terms(study, cells)
        rows += [[name, term, share] for term, share in _shares(summariser, cells, terms)]
    write_csv(path, rows)


def read_effects(path: Path) -> dict[str, Shares]:
    by_summary: dict[str, Shares] = {}
    for row in read_csv(path):
        by_summary.setdefault(row["summary"], []).append((row["term"], float(row["share"] or math.nan)))
    return by_summary


def _shares(summariser: StudySummariser, cells: list[Cell], terms: dict[str, list[str]]) -> Shares:
    """Return each term's share of the variation among the cells, net of Monte Carlo error; NaN if they do not vary."""
    values = np.array([cell.value for cell in cells])
    if len(set(values)) < 2:
        return [(term, math.nan) for term in [*terms, "other", "monte_carlo"]]
    values -= values.mean()
    matrix = _ModelMatrix(cells, [[], *terms.values()])
    error_products = np.zeros((matrix.width, matrix.width))
    total_noise = 0.0
    for positions in linked_groups(summariser, cells):
        errors = LinkedCells(summariser, [cells[position] for position in positions]).errors()
        columns, sums = matrix.sums(positions, errors)
        error_products[np.ix_(columns, columns)] += sums @ sums.T
        total_noise += float(np.vdot(errors, errors))
    _, value_sums = matrix.sums(range(len(cells)), values)

    bases = matrix.bases()
    noise_of_mean, *noises = [float(np.vdot(basis, error_products @ basis)) for basis in bases]
    squares = [float(np.sum((value_sums @ basis) ** 2)) for basis in bases[1:]]
    total = float(values @ values)
    shares = [(term, (square - noise) / total) for term, square, noise in zip(terms, squares, noises, strict=True)]
    monte_carlo = (total_noise - noise_of_mean) / total
    other = 1 - monte_carlo - sum(share for _, share in shares)
    return [*shares, ("other", other if abs(other) > _NEGLIGIBLE else 0.0), ("monte_carlo", monte_carlo)]


class _ModelMatrix:
    """The matrix X, held as the column in which each cell has its 1, for each term."""

    def __init__(self, cells: list[Cell], terms: list[list[str]]) -> None:
        self.width = 0
        self._spans = []
        self._ones = np.empty((len(terms), len(cells)), dtype=np.intp)
        for term, names in enumerate(terms):
            levels = {key: self.width + level for level, key in enumerate(grouped(cells, names))}
            self._ones[term] = [levels[tuple(cell.labels[name] for name in names)] for cell in cells]
            self._spans.append(slice(self.width, self.width + len(levels)))
            self.width += len(levels)

    def sums(self, positions: Sequence[int], values: Array) -> tuple[Indices, Array]:
        """Return the columns of X in which the cells at `positions` have a 1, and those rows of Xᵀ · values."""
        ones = self._ones[:, positions]
        columns = np.unique(ones)
        sums = np.zeros((len(columns), *values.shape[1:]))
        for term_columns in ones:
            np.add.at(sums, np.searchsorted(columns, term_columns), values)
        return columns, sums

    def bases(self) -> list[Array]:
        """Return a matrix B for each term, such that the columns of XB are an orthonormal basis of what it adds."""
        products = np.zeros((self.width, self.width))
        for term_columns in self._ones:
            np.add.at(products, (term_columns, self._ones), 1)
        count = self._ones.shape[1]
        earlier = np.zeros((self.width, 0))
        bases = []
        for span in self._spans:
            overlap = earlier.T @ products[:, span]
            sizes, directions = np.linalg.eigh(products[span, span] - overlap.T @ overlap)
            is_new = sizes > _NEGLIGIBLE * count
            residuals = -earlier @ overlap
            residuals[span] += np.eye(len(sizes))
            basis = residuals @ (directions[:, is_new] / np.sqrt(sizes[is_new]))
            bases.append(basis)
            earlier = np.hstack([earlier, basis])
        return bases
