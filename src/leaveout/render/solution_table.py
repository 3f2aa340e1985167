"""A study's solutions as a table and in words."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path

from leaveout.files.atomic import write_text
from leaveout.messages import described
from leaveout.render.latex import latex_table
from leaveout.render.printing import printed
from leaveout.render.sheet import Sheet, make_sheet
from leaveout.render.tables import latex_label, markdown_table
from leaveout.results.solutions import Solution, solutions
from leaveout.results.stored import Results
from leaveout.study.study import LoadedStudy
from leaveout.views import arrange_table
from leaveout.views.keys import Table


def question(study: LoadedStudy) -> str:
    solve = study.spec.solve
    assert solve
    return f"The {solve.factor} at which {solve.summary} is {solve.equals:g}"


def solutions_sheet(study: LoadedStudy, results: Results) -> Sheet:
    solve = study.spec.solve
    assert solve
    cells = [solution.cell for solution in solutions(study, results)]
    dimensions = {name: labels for name, labels in results.label_columns.items() if name != solve.factor}
    table = Table(columns=["summary"], labels={"summary": {"solution": solve.factor}})
    return make_sheet(arrange_table(table, cells, dimensions | {"summary": ["solution"]}), question(study))


def write_solutions_table(study: LoadedStudy, results: Results, paths: Mapping[str, Path]) -> None:
    sheet = solutions_sheet(study, results)
    write_text(paths["tex"], latex_table(sheet, latex_label(study.name, "solutions")))
    write_text(paths["md"], markdown_table(sheet))


def distinguishing_labels(all_solutions: list[Solution]) -> list[str]:
    """Return a description of each solution, by the labels in which the solutions differ."""
    rows = [solution.labels for solution in all_solutions]
    names = [name for name in rows[0] if len({row[name] for row in rows}) > 1]
    return [described({name: row[name] for name in names}) for row in rows]


def solution_lines(study: LoadedStudy, results: Results) -> Iterator[str]:
    """Yield a sentence for each solution. A factor that takes whole numbers is rounded up."""
    solve = study.spec.solve
    if not solve:
        return
    all_solutions = solutions(study, results)
    for solution, labels in zip(all_solutions, distinguishing_labels(all_solutions), strict=True):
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
