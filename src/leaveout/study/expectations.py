"""Check summaries, tables, figures and printed numbers against the results that a study is going to have.

What a user's function returns is not known yet, so some of this is checked again once it has run.
"""

import re
from collections.abc import Callable, Collection
from itertools import product
from typing import TypeVar

from leaveout.errors import listed, suggest
from leaveout.formula.nodes import Number, column_names, reducer_names, substitute
from leaveout.formula.parse import check_statistic
from leaveout.formula.reducers import EXTREMES
from leaveout.reporting.cells import Cell, Dimensions, SeveralValues
from leaveout.reporting.figures.layout import ArrangedFigure, arrange_figure
from leaveout.reporting.keys import Labels, Style, View
from leaveout.reporting.labels import has_latex
from leaveout.reporting.layout import file_name
from leaveout.reporting.summaries.catalogue import (
    FAILED,
    NULL_VALUE,
    STATISTIC,
    Summary,
    is_end,
    outside_reducers,
    with_usual_names,
)
from leaveout.reporting.summaries.per_replicate import require_statistics
from leaveout.reporting.tables.best import rival_names
from leaveout.reporting.tables.layout import arrange_table
from leaveout.study.effects import model_terms
from leaveout.study.keys import Target
from leaveout.study.pairing import fallback_lacks, fallbacks, first_cells_read, no_method_gives, partners, summary_place
from leaveout.study.published import Published
from leaveout.study.resolve import ScenarioTasks, summary_call
from leaveout.study.study import LoadedStudy, Method

Arranged = TypeVar("Arranged")


def check_expectations(study: LoadedStudy, tasks: list[ScenarioTasks], published: Published | None) -> None:
    """Refuse summaries, views and printed numbers that the methods cannot give."""
    for scenario in study.scenarios:
        study.null_values(scenario)  # refuses a bad formula
    expected = _Expected(study, tasks)
    _check_target(study)
    expected.check_fallbacks()
    _check_functions(study)
    are_named = bool(study.spec.summaries)
    methods_by_summary = {summary: expected.methods_for(summary, is_required=are_named) for summary in study.summaries}
    if expected.is_certain:
        check_truths(study, list(study.statistics))
        check_per_replicate(study, list(study.statistics))
    _check_style(study, study.spec.style, "style")
    if not (study.spec.labels or study.spec.tables or study.spec.figures or study.spec.effects or published):
        return
    cells, dimensions = expected.cells(methods_by_summary, published)
    for name in study.spec.effects:
        with study.places.blame("effects"):
            _require_mcse(study, name)
            model_terms(study, [cell for cell in cells if cell.labels["summary"] == name])
    _check_file_names(study, "tables", {"values"})
    _check_file_names(study, "figures", set())
    study.check_labels(expected.with_statistics(dimensions, study.spec.labels))
    for name, table in study.tables.items():
        with study.places.blame(*(("tables", name) if study.spec.tables else ("labels",))):
            arranged_table = expected.arranged(table, arrange_table, cells, dimensions)
            if arranged_table and table.bold is not None:
                rival_names(arranged_table, study.varied)
    for name, figure in study.figures.items():
        _check_style(study, figure.style, "figures", name, "style")
        with study.places.blame(*(("figures", name) if study.spec.figures else ("labels",))):
            arranged_figure = expected.arranged(figure, arrange_figure, cells, dimensions)
            if arranged_figure:
                _check_latex(arranged_figure)
            expected.check_columns(figure.replicate_columns)
            if figure.kind == "zip" and not expected.methods_for(Summary.named("coverage")):
                raise ValueError("a zip plot needs `truth`, and a method that gives an interval.")
    if published:
        published.match(cells, dimensions, is_certain=expected.is_certain)


def _check_style(study: LoadedStudy, style: Style, *place: str) -> None:
    if style.font:
        from leaveout.reporting.figures.fonts import font_file  # Matplotlib is slow to import

        with study.places.blame(*place, "font"):
            font_file(style.font)


def _check_latex(figure: ArrangedFigure) -> None:
    """Refuse LaTeX that the figure would have to set, and cannot."""
    labels = list(filter(has_latex, figure.labels))
    if labels:
        from leaveout.reporting.figures.style import plain, styled

        with styled(figure.spec.style):
            for label in labels:
                plain(label)


def _check_file_names(study: LoadedStudy, kind: str, taken: set[str]) -> None:
    for name in getattr(study.spec, kind):
        with study.places.blame(kind, name):
            if file_name(name).casefold() in taken:
                raise ValueError("another file has that name. Choose another.")
        taken.add(file_name(name).casefold())


def check_truths(study: LoadedStudy, statistics: list[str]) -> None:
    """Refuse a truth or a null value for a statistic that no method gives."""
    known = {*statistics, *study.statistics}
    null_values = study.spec.null_value if isinstance(study.spec.null_value, dict) else {}
    for key, name in [*product(["truth"], study.truths), *product(["null_value"], null_values)]:
        if name is not None and name not in known:
            nested = f"To give several, return a mapping for each, as in {{{name!r}: {{'estimate': ...}}}}."
            cure = suggest(name, statistics) if statistics else nested
            raise study.places.error((key, name), f"no method gives a statistic {name!r}. {cure}")


def check_per_replicate(study: LoadedStudy, statistics: list[str], columns: Collection[str] = ()) -> None:
    """Refuse a formula of `per_replicate` that has a column's name, or names a statistic which no method gives."""
    for formula in study.per_replicate:
        with study.places.blame("per_replicate", formula.name):
            if formula.name in columns:
                raise ValueError("a method gives a column of that name. Choose another.")
            require_statistics(formula, statistics)


def _check_target(study: LoadedStudy) -> None:
    target = study.spec.replicates
    if not isinstance(target, Target):
        return
    if target.max < target.min:
        raise study.places.error(("replicates", "max"), f"max must be at least min, which is {target.min}.")
    for name in target.mcse:
        with study.places.blame("replicates", "mcse", name):
            _require_mcse(study, name)


def _check_functions(study: LoadedStudy) -> None:
    """Refuse a summary's function that asks for something which it cannot be given."""
    for summary in study.summaries:
        for method in study.methods if summary.is_function else []:
            with study.places.blame(*summary_place(study, summary), about=f"the summary {summary.name}"):
                scenario = next(filter(method.runs_in, study.scenarios))
                summary_call(study, study.summary_functions[summary.name], method, scenario)


def _labels_of(study: LoadedStudy, summary: Summary, published: Published | None) -> list[str]:
    """Return a summary's labels. Those of a function's mapping are not known yet, so any that the study names pass."""
    if not summary.is_function:
        return [summary.name]
    printed = [row.cells.get("summary", "") for row in published.rows] if published else []
    named = re.findall(rf"(?<!\w){re.escape(summary.name)}\[[^][]*\]", " ".join([study.text, *printed]))
    return list(dict.fromkeys(named)) or [summary.name]


def _require_mcse(study: LoadedStudy, name: str) -> None:
    summaries = study.summaries_giving([name])
    if not summaries:
        names = [summary.name for summary in study.summaries]
        raise ValueError(f"{name!r} is not among the study's summaries. {suggest(name, names)}")
    if any(reducer_names(part.tree([])) & EXTREMES for part in summaries[0].parts):
        raise ValueError("a minimum or a maximum has no MCSE. Choose another summary.")


class _Expected:
    """What a study's methods are going to give. It `is_certain` if even the names of the statistics are known."""

    def __init__(self, study: LoadedStudy, tasks: list[ScenarioTasks]) -> None:
        self._study = study
        self._known = {name for scenario in study.scenarios for name in study.known(scenario)}
        self.is_certain = all(isinstance(method.use, str) for method in study.methods)
        self._columns: list[list[str]] = []
        """The columns that each method will give; empty where only running it would tell."""
        for method in study.methods:
            task = next(filter(None, (scenario.methods[method.position] for scenario in tasks)), None)
            columns = task.procedure.expected_columns() if task else []
            self._columns.append(with_usual_names([*columns, "seconds"] if columns and study.spec.timing else columns))
            if task and "" in task.procedure.parts:  # the data decide what a whole model's coefficients are
                self.is_certain = False
        self._given = list(dict.fromkeys(name for columns in self._columns for name in columns))
        self._per_replicate: list[list[str]] = [[] for _ in study.methods]
        """The names of `per_replicate` that each method may give."""
        self._find_per_replicate()

    def _lacks(self, summary: Summary, method: Method) -> list[str]:
        """Return the names in the summary that the method surely cannot give."""
        study = self._study
        cells = first_cells_read(study, summary, method)
        if not cells:
            return [call.text for call in summary.calls_of_at]
        with study.places.blame(*summary_place(study, summary), about=f"the summary {summary.name}"):
            return [name for cell in cells for name in self._lacks_in_cell(cell.summary, cell.method)]

    def _lacks_in_cell(self, formula: Summary, method: Method, is_per_replicate: bool = False) -> list[str]:
        """Return the names in one formula that a method surely cannot give, and refuse one that is no number."""
        study = self._study
        mentioned = [name.rpartition(".")[2] for name in formula.names]
        possible = [name for name in mentioned if name not in ("truth", NULL_VALUE, *study.spec.per_replicate)]

        def columns_of(position: int) -> list[str]:
            return [*(self._columns[position] or possible), *self._per_replicate[position]]

        available = [*columns_of(method.position), *self._known, *method.known]
        available += ["truth"] if study.truths else []
        available += [STATISTIC] if is_per_replicate else []
        for other, position in partners(study, formula, method).items():
            available += [f"{other}.{column}" for column in [*columns_of(position), FAILED]]
        single = [*self._known, *study.varied, "truth", *formula.other_cells]
        tree = substitute(formula.tree(available), dict.fromkeys(single, 0.25))
        if is_per_replicate:  # an earlier one has one value there
            earlier = [name for name in available if name.rpartition(".")[2] in study.spec.per_replicate]
            tree = outside_reducers(tree, dict.fromkeys(earlier, Number(0.25)))
        check_statistic(tree, column_names(tree))
        return formula.lacks(available)

    def _find_per_replicate(self) -> None:
        """Find the methods that may give each formula of `per_replicate`, and refuse one that none can give."""
        study = self._study
        for formula in study.per_replicate:
            with study.places.blame("per_replicate", formula.name):
                lacking = [self._lacks_in_cell(formula, method, is_per_replicate=True) for method in study.methods]
                if all(lacking):
                    names = min(lacking, key=len)
                    cure = "Add `truth:` to the study." if "truth" in names else suggest(names[0], self._given)
                    raise ValueError(f"no method gives {listed(map(repr, names))}. {cure}")
            for names, lacks in zip(self._per_replicate, lacking, strict=True):
                names += [] if lacks else [formula.name]

    def is_across_statistics(self, summary: Summary) -> bool:
        """Whether the summary reads values of `per_replicate`, and no column of a single statistic."""
        study = self._study
        names = {
            name.rpartition(".")[2] for part in summary.parts for name in part.names if name not in part.other_cells
        }
        names -= {*self._known, *study.varied, FAILED}
        return summary.takes_per_replicate or (bool(names) and names <= study.spec.per_replicate.keys())

    def check_fallbacks(self) -> None:
        for method, fallback in zip(self._study.methods, fallbacks(self._study), strict=True):
            offered = [] if fallback is None else self._columns[fallback]
            lacking = [name for name in self._columns[method.position] if name not in offered]
            if lacking and offered:
                raise fallback_lacks(self._study, method, listed(map(repr, lacking)))

    def check_columns(self, names: list[str]) -> None:
        """Refuse a figure's column that surely no method gives."""
        if not all(self._columns):
            return
        known = [*self._study.spec.per_replicate, *(["truth"] if self._study.truths else [])]
        for method, columns in zip(self._study.methods, self._columns, strict=True):
            known += [*columns, *(f"{method.name}.{column}" for column in columns)]
        for name in names:
            if not (name in known or is_end(name)):
                raise ValueError(f"no method gives a column {name!r}. {suggest(name, known)}")

    def methods_for(self, summary: Summary, *, is_required: bool = False) -> list[Method]:
        """Return the methods that may give the summary. If it is required and none can, raise InputError."""
        lacking = [self._lacks(summary, method) for method in self._study.methods]
        if all(lacking) and is_required:
            raise no_method_gives(self._study, summary, min(lacking, key=len), self._given)
        return [method for method, lacks in zip(self._study.methods, lacking, strict=True) if not lacks]

    def cells(
        self, methods_by_summary: dict[Summary, list[Method]], published: Published | None
    ) -> tuple[list[Cell], Dimensions]:
        study = self._study
        statistics = list(study.statistics) or ([] if self.is_certain else ["?"])
        dimensions = study.dimensions(statistics)
        dimensions["summary"] = []
        rows = []
        for summary, methods in methods_by_summary.items():
            its_labels = _labels_of(study, summary, published) if methods else []
            dimensions["summary"] += its_labels
            for method, label in product(methods, its_labels):
                labels = dict.fromkeys(study.varied, "") | method.labels | {"method": method.name, "summary": label}
                names = [""] if self.is_across_statistics(summary) else method.statistics or statistics
                rows += [(method, labels | {"statistic": name}) for name in names]
        cells = []
        for scenario in study.scenarios:
            factors = scenario.labels
            cells += [Cell(factors | labels) for method, labels in rows if method.runs_in(scenario)]
        return cells, dimensions

    def with_statistics(self, dimensions: Dimensions, *all_labels: Labels) -> Dimensions:
        """Add the statistics that have labels under `statistic`, if only running the methods can tell their names."""
        if self.is_certain:
            return dimensions
        mappings = [given for labels in all_labels if isinstance(given := labels.get("statistic"), dict)]
        named = [name for given in mappings if given.keys() != {"text", "latex"} for name in given]
        return {**dimensions, "statistic": [*dimensions["statistic"], *named]}

    def arranged(
        self, view: View, arrange: Callable[..., Arranged], cells: list[Cell], dimensions: Dimensions
    ) -> Arranged | None:
        """Return the view as it is going to be laid out, or None if that depends on what the methods return."""
        study = self._study
        str(view.caption)  # refuses broken LaTeX
        if not self.is_certain:  # the statistics' names are not known yet
            where = {name: labels for name, labels in view.where.items() if name != "statistic"}
            view = view.model_copy(update={"where": where})
        try:
            return arrange(view, cells, self.with_statistics(dimensions, view.labels, view.study_labels))
        except SeveralValues as error:
            if self.is_certain or set(error.differing) <= {*study.factors, *study.varied}:
                raise
            return None
