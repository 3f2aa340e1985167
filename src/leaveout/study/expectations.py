"""Check summaries, tables, figures and printed numbers against the results that a study is going to have.

A user's function shows only in part what it returns, so some of this is checked again once it has run.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from leaveout.formula.nodes import column_names, reducer_names, substitute
from leaveout.formula.parse import check_statistic
from leaveout.formula.reducers import EXTREMES
from leaveout.messages import suggest
from leaveout.methods.batches import BuiltinTask
from leaveout.study.layout import file_name
from leaveout.study.pairing import no_method_gives, partners, summary_place
from leaveout.study.published import Published
from leaveout.study.spec import Target
from leaveout.study.study import Method, Study
from leaveout.study.work import TaskGroup
from leaveout.summaries.catalogue import Summary
from leaveout.usercode.python import Function
from leaveout.usercode.returned import returned_columns
from leaveout.views import arrange_figure, arrange_table
from leaveout.views.cells import Cell, Dimensions, SeveralValues
from leaveout.views.keys import View


def check_expectations(study: Study, works: list[TaskGroup], published: Published | None) -> None:
    """`works` has one for each method."""
    expected = _Expected(study, works)
    _check_target(study)
    givers = {summary.name: expected.givers(summary) for summary in study.summaries}
    if expected.is_certain:
        check_truths(study, list(study.statistics))
    if not (study.spec.tables or study.spec.figures or published):
        return
    cells, dimensions = expected.cells(givers)
    arrangers: dict[str, Callable[..., Any]] = {"tables": arrange_table, "figures": arrange_figure}
    for kind, arrange in arrangers.items():
        files = {"values"} if kind == "tables" else set()
        for name, view in getattr(study.spec, kind).items():
            with study.source.blame(kind, name), expected.as_far_as_known():
                if file_name(name).casefold() in files:
                    raise ValueError("another file has that name. Choose another.")
                files.add(file_name(name).casefold())
                if shared := [own for own in view.average if own in study.varied or _has_twins(study, own)]:
                    raise ValueError(
                        f"levels of {shared[0]} share their samples, so their average has no simple MCSE. "
                        "Show them, or choose one with `where`."
                    )
                arrange(expected.checkable(view), cells, dimensions)
                if getattr(view, "kind", None) == "zip" and not expected.can_give(Summary.named("coverage")):
                    raise ValueError("a zip plot needs `truth`, and a method that gives an interval.")
    if published and expected.is_certain:
        published.match(cells, dimensions)


def _has_twins(study: Study, factor: str) -> bool:
    """Whether two labels stand for one value."""
    levels = study.spec.grid.get(factor)
    return isinstance(levels, dict) and len(set(map(repr, levels.values()))) < len(levels)


def check_truths(study: Study, statistics: list[str]) -> None:
    for name in study.truths:
        if name is not None and name not in statistics and name not in study.statistics:
            nested = f"To give several, return a mapping for each, as in {{{name!r}: {{'estimate': ...}}}}."
            cure = suggest(name, statistics) if statistics else nested
            raise study.source.error(("truth", name), f"no method gives a statistic {name!r}. {cure}")


def _check_target(study: Study) -> None:
    if not isinstance(target := study.spec.replicates, Target):
        return
    if target.max < target.min:
        raise study.source.error(("replicates", "max"), f"max must be at least min, which is {target.min}.")
    summaries = {summary.name: summary for summary in study.summaries}
    for name in target.mcse:
        with study.source.blame("replicates", "mcse", name):
            if name not in summaries:
                raise ValueError(f"this is not among the study's summaries. {suggest(name, summaries)}")
            if reducer_names(summaries[name].tree([])) & EXTREMES:
                raise ValueError("a minimum or a maximum has no MCSE. Choose another summary.")


class _Expected:
    def __init__(self, study: Study, works: list[TaskGroup]) -> None:
        self.study = study
        self.is_certain = not any(isinstance(method.use, Function) for method in study.methods)
        self.known = {name for scenario in study.scenarios for name in study.known(scenario)}
        self.columns: list[list[str] | None] = []
        """For each method; None where only running it would tell."""
        for work in works:
            assert work.applications
            if isinstance(task := work.applications[0].method, BuiltinTask):
                self.columns.append(task.method.columns)
            else:
                columns, is_complete = returned_columns(task.function)
                self.columns.append(columns if is_complete else None)

    def _lacks(self, summary: Summary, index: int) -> list[str]:
        study, method = self.study, self.study.methods[index]
        known = self.known | method.known.keys()
        anything = [name.rpartition(".")[2] for name in column_names(summary.tree([]))]

        def given(position: int) -> list[str]:
            return self.columns[position] or [name for name in anything if name != "truth"]

        available = [*given(index), *known, *["truth"] * bool(study.truths)]
        available += [f"{name}.{own}" for name, i in partners(study, summary, method).items() for own in given(i)]
        with study.source.blame(*summary_place(study, summary), about=f"the summary {summary.name}"):
            constants = dict.fromkeys([*self.known, *study.varied, "truth"], 0.25)
            formula = substitute(summary.tree(available), constants)
            check_statistic(formula, column_names(formula))
        return summary.lacks(available)

    def can_give(self, summary: Summary) -> bool:
        return not all(self._lacks(summary, index) for index in range(len(self.columns)))

    def givers(self, summary: Summary) -> list[Method]:
        lacking = [self._lacks(summary, index) for index in range(len(self.columns))]
        if all(lacking) and self.study.spec.summaries:
            columns = dict.fromkeys(name for own in self.columns for name in own or [])
            raise no_method_gives(self.study, summary, min(lacking, key=len), list(columns))
        return [method for method, own in zip(self.study.methods, lacking, strict=True) if not own]

    def cells(self, givers: dict[str, list[Method]]) -> tuple[list[Cell], Dimensions]:
        study = self.study
        statistics = list(study.statistics) or ([] if self.is_certain else ["?"])
        dimensions = study.dimensions(statistics) | {"summary": [name for name, own in givers.items() if own]}
        blank = dict.fromkeys(study.varied, "")
        rows = [
            blank | method.labels | {"statistic": statistic, "method": method.name, "summary": name}
            for name, methods in givers.items()
            for method in methods
            for statistic in method.statistics or statistics
        ]
        return [Cell(scenario.labels | row) for scenario in study.scenarios for row in rows], dimensions

    def checkable(self, view: View) -> View:
        if self.is_certain:
            return view
        return view.model_copy(update={"where": {k: v for k, v in view.where.items() if k != "statistic"}})

    @contextmanager
    def as_far_as_known(self) -> Iterator[None]:
        try:
            yield
        except SeveralValues as error:
            if self.is_certain or set(error.differing) <= self.study.factors.keys() | self.study.varied.keys():
                raise SeveralValues(error.count, error.differing, self.study.varied) from None
