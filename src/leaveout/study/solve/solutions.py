"""A study's solutions, from the summaries at the values that it tried; and the values to try next."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from leaveout.errors import described
from leaveout.files import write_csv, write_text
from leaveout.reporting.cells import Cell, Words, grouped, words_of_view
from leaveout.reporting.keys import Table
from leaveout.reporting.printing import printed
from leaveout.reporting.stored import Results
from leaveout.reporting.study_summariser import StudySummariser, stored_analysis
from leaveout.reporting.tables.formats import markdown_table
from leaveout.reporting.tables.latex import latex_label, latex_table
from leaveout.reporting.tables.layout import FormattedTable, arrange_table, format_table
from leaveout.study.keys import Solve
from leaveout.study.pairing import CellRead, cells_read, partners
from leaveout.study.solve.roots import Curve, NoRoot
from leaveout.study.solve.search import Request, from_scale, problems, replicates_at_each, to_scale, values_at
from leaveout.study.study import LoadedStudy

COLUMNS = ("solution", "mcse", "low", "high", "n_used")
_Z = 1.959964
"""The normal quantile for a 95% interval, whatever the level of the study's own tests."""


@dataclass(frozen=True)
class Solution:
    labels: dict[str, str]
    points: list[Cell]
    """The summary at each value tried, from the lowest."""
    value: float = math.nan
    mcse: float = math.nan
    low: float = math.nan
    high: float = math.nan
    message: str = ""
    """Why there is no solution, and what to do about it; empty if there is one."""

    @property
    def n_used(self) -> int:
        return sum(point.n_used for point in self.points)

    @property
    def cell(self) -> Cell:
        """The solution as a cell of a summary called `solution`, for tables."""
        n_failed = sum(point.n_failed for point in self.points)
        n_unmet = sum(point.n_unmet for point in self.points)
        return Cell(self.labels | {"summary": "solution"}, self.value, self.mcse, self.n_used, n_failed, n_unmet)


def solutions(study: LoadedStudy, results: Results) -> list[Solution]:
    """Return a solution for each scenario, method and statistic that has the summary; none without `solve`."""
    if not study.spec.solve:
        return []
    found = []
    for labels, points in _points(study.solve, results):
        root = _curve(study, points).root()
        if isinstance(root, NoRoot):
            found.append(Solution(labels, points, message=_message(study.solve, root, points)))
        else:
            places = root.place + root.mcse * np.array([0, -1, 1, -_Z, _Z])
            value, below, above, low, high = from_scale(study.solve, places).tolist()
            found.append(Solution(labels, points, value, (above - below) / 2, low, high))
    return found


def write_solutions(study: LoadedStudy, results: Results, path: Path) -> None:
    all_solutions = solutions(study, results)
    rows: list[list[object]] = [[*all_solutions[0].labels, *COLUMNS]]
    for solution in all_solutions:
        numbers = [solution.value, solution.mcse, solution.low, solution.high, solution.n_used]
        rows.append([*solution.labels.values(), *numbers])
    write_csv(path, rows)


def _points(solve: Solve, results: Results) -> list[tuple[dict[str, str], list[Cell]]]:
    """Return the labels of each curve, with its summary at each value tried."""
    names = [name for name in results.label_columns if name != solve.factor]
    summariser = StudySummariser(results, stored_analysis(results))
    cells = [cell for cell in summariser.cells if cell.labels["summary"] == solve.summary]
    return [(dict(zip(names, key, strict=True)), points) for key, points in grouped(cells, names).items()]


def _curve(study: LoadedStudy, points: list[Cell]) -> Curve:
    solve = study.solve
    usable = [point for point in points if math.isfinite(point.value) and math.isfinite(point.mcse)]
    (summary,) = study.summaries_giving([solve.summary])
    return Curve(
        places=to_scale(solve, np.array([float(point.labels[solve.factor]) for point in usable])),
        gaps=np.array([point.value - solve.equals for point in usable]),
        mcses=np.array([point.mcse for point in usable]),
        counts=np.array([point.n_used for point in usable], dtype=float),
        least_variance=max(solve.equals * (1 - solve.equals), 0) if summary.is_rate else 0,
    )


def _message(solve: Solve, fault: NoRoot, points: list[Cell]) -> str:
    """Say why a curve has no solution, and what to do about it."""
    defined = [point for point in points if math.isfinite(point.value)] or points

    def at(point: Cell) -> str:
        return f"{point.value:.3g} at {solve.factor} = {point.labels[solve.factor]}"

    summary = solve.summary
    match fault:
        case NoRoot.UNDEFINED:
            return f"{summary} or its MCSE is undefined at nearly every value tried. Look at the failures."
        case NoRoot.FLAT:
            return (
                f"{summary} does not change with {solve.factor}, as far as these replicates show: it is "
                f"{at(defined[0])}, and {at(defined[-1])}. "
                f"Check that a function uses {solve.factor}, or widen `between`."
            )
        case NoRoot.TURNS:
            level = (defined[0].value + defined[-1].value) / 2
            turn = max(defined[1:-1], key=lambda point: abs(point.value - level))
            return (
                f"{summary} turns back: it is {at(defined[0])}, {at(turn)}, and {at(defined[-1])}. "
                "Narrow `between` to where it only rises, or only falls."
            )
        case NoRoot.BELOW_RANGE:
            return f"{summary} is already {at(defined[0])}, against {solve.equals:g}. Lower the low end of `between`."
        case NoRoot.ABOVE_RANGE:
            return f"{summary} is still {at(defined[-1])}, against {solve.equals:g}. Raise the high end of `between`."
    return f"{summary} changes too little near {solve.equals:g} for these replicates. Raise `replicates`."


def next_round(study: LoadedStudy, results: Results, budget: int, round_number: int) -> list[Request]:
    """Return the requests of the next round. `study` is as it was read, and `results` have all the rounds so far."""
    solve = study.solve
    others = [name for name in study.factors if name != solve.factor]
    (summary,) = study.summaries_giving([solve.summary])
    starts = problems(study)
    problem_of = {tuple(map(start.labels.get, others)): index for index, start in enumerate(starts)}
    counts: dict[tuple[int, int, float], int] = {}
    for labels, points in _points(solve, results):
        curve = _curve(study, points)
        if curve.fault():
            continue
        values = values_at(solve, curve.next_places())
        count = replicates_at_each(budget, round_number, len(values))
        start = starts[problem_of[tuple(map(labels.get, others))]]
        method = next(
            method for method in study.methods if (method.labels | {"method": method.name}).items() <= labels.items()
        )
        for cell in cells_read(study, summary, start, method):
            problem = problem_of[tuple(map(cell.scenario.labels.get, others))]
            methods = [index for index in _methods_needed(study, cell) if study.methods[index].runs_in(cell.scenario)]
            for key in product([problem], methods, values):
                counts[key] = max(counts.get(key, 0), count)
    return [Request(*key, count) for key, count in sorted(counts.items())]


def _methods_needed(study: LoadedStudy, cell: CellRead) -> set[int]:
    """The method of a cell, and those that its summary reads or falls back on."""
    if study.spec.failures == "common":
        return set(range(len(study.methods)))
    needed = {cell.method.position, *partners(study, cell.summary, cell.method).values()}
    while True:
        methods = [study.methods[position] for position in needed]
        fallbacks = {method.keys.fallback for method in methods}
        shared_calls = {method.key for method in methods if method.keys.gives}
        more = {method.position for method in study.methods if method.name in fallbacks or method.key in shared_calls}
        if more <= needed:
            return needed
        needed |= more


# As a table and in words


def question(study: LoadedStudy) -> str:
    return f"The {study.solve.factor} at which {study.solve.summary} is {study.solve.equals:g}"


def solutions_table(study: LoadedStudy, results: Results) -> FormattedTable:
    solve = study.solve
    cells = [solution.cell for solution in solutions(study, results)]
    dimensions = {name: labels for name, labels in results.label_columns.items() if name != solve.factor}
    table = Table(columns=["summary"]).with_study_labels(study.spec.labels)
    heading = words_of_view(table, results.label_columns).noun(solve.factor)
    table = table.model_copy(update={"labels": {"summary": {"solution": heading}}})
    arranged = arrange_table(table, cells, dimensions | {"summary": ["solution"]})
    return format_table(replace(arranged, selection=arranged.selection.marked(results.interim)), question(study))


def write_solutions_table(study: LoadedStudy, results: Results, paths: Mapping[str, Path]) -> None:
    formatted = solutions_table(study, results)
    write_text(paths["tex"], latex_table(formatted, latex_label(study.name, "solutions")))
    write_text(paths["md"], markdown_table(formatted))


def distinguishing_labels(all_solutions: list[Solution], words: Words) -> list[str]:
    """Return a description of each solution, by the labels in which the solutions differ."""
    rows = [solution.labels for solution in all_solutions]
    names = [name for name in rows[0] if len({row[name] for row in rows}) > 1]
    return [described({words.noun(name): words.level(name, row[name]) for name in names}) for row in rows]


def solution_lines(study: LoadedStudy, results: Results) -> Iterator[str]:
    """Yield a sentence for each solution. A factor that takes whole numbers is rounded up."""
    solve = study.spec.solve
    if not solve:
        return
    all_solutions = solutions(study, results)
    for solution, labels in zip(all_solutions, distinguishing_labels(all_solutions, Words()), strict=True):
        opening = f"{labels}: " if labels else ""
        if solution.message:
            yield f"{opening}no solution, since {solution.message}"
            continue
        shown = printed(solution.value, solution.mcse)
        low, high = (printed(end, solution.mcse).value for end in (solution.low, solution.high))
        detail = f"MCSE {shown.mcse}, 95% interval {low} to {high}"
        if solve.is_whole:
            yield f"{opening}{solve.factor} = {math.ceil(solution.value):,} (rounded up from {shown.value}; {detail})"
        else:
            yield f"{opening}{solve.factor} = {shown.value} ({detail})"
