"""The work of `leaveout jackknife` and `leaveout bootstrap`."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from leaveout.cli import output
from leaveout.cli.inputs import FileData, FormulaData, read_data
from leaveout.cli.options import ChosenSeed, CommonFlags, SchemeFlags
from leaveout.cli.output import COMMAND_WORDS, LabelledRow, Notes, in_flags, say, working
from leaveout.errors import InputError, LibraryError, counted
from leaveout.formula.reducers import lacks_closed_form
from leaveout.resampling.analyses import (
    Analyses,
    GroupResult,
    Step,
    extra_step,
    fatal_fault,
    inference_step,
    interval_phrase,
)
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.checks import seed_from
from leaveout.resampling.direct import quicker_shortcuts
from leaveout.resampling.display import result_rows
from leaveout.resampling.influence import influence_of, unit_of
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.methods import BASICS, BootstrapMethod, JackknifeMethod, Method
from leaveout.resampling.replicates import Components

_CHEAP_STEPS = 27_000_000
"""The most steps that se_of_se may take unasked. For n rows it takes n³, n², or in linear time a dozen for each row."""
_LONG_DRAWS = 5 * 10**8
"""The number of rows, over all resamples, that takes seconds to draw. From here on, --direct may be suggested."""


@dataclass(frozen=True)
class Request:
    """What a command is asked for, besides its method."""

    common: CommonFlags
    formulas: list[str]
    by: list[str]
    scheme: SchemeFlags
    seed: ChosenSeed
    null: float | None
    influence: bool


def run_jackknife(request: Request, method: JackknifeMethod) -> None:
    _run("Jackknife", "", request, method)


def run_bootstrap(request: Request, method: BootstrapMethod) -> None:
    resamples = f"{method.n_resamples:,} resamples{' drawn directly' if method.direct == 'always' else ''}"
    if request.scheme.wild:  # all the signs may be fewer
        _run("Wild bootstrap", f", at most {resamples}", request, method)
    else:
        _run("Bootstrap", f", {resamples}", request, method)


def _run(name: str, details: str, request: Request, method: Method[Any]) -> None:
    plot = request.common.plot
    if request.influence and (request.null is not None or method.simultaneous or method.alternative != "two-sided"):
        raise InputError(
            "--influence gives no interval or p-value. Leave out --null, --alternative and --simultaneous."
        )
    with working() as remarks:
        data = read_data(request.common, request.formulas, request.by, request.scheme, remarks)
        if isinstance(method, BootstrapMethod):
            _suggest_direct(data, method)
        output.require_legible(plot, sum(len(formula.grouped.groups) for formula in data.formulas))
        analyses, by_formula = _analysed(name, data, request, method, remarks)
        results = [result for its_results in by_formula for result in its_results]
        output.require_legible(plot, sum(len(result.names) for result in results))
        if any(each.is_random for each in analyses):
            remarks.notes += request.seed.notes
        interval = interval_phrase(results, method.level, method.simultaneous)
        components = Components(analyses, by_formula) if plot or request.influence else None
        if components and request.influence:
            rows = _influence_rows(data, components, remarks)
        else:
            rows = _result_rows(results, request)
        if components and plot:
            from leaveout.cli import plots

            with output.drawing(plot, remarks), remarks.listening():
                if isinstance(method, BootstrapMethod) and not request.influence:
                    plots.draw_distributions(plot, components, results, interval)
                else:
                    plots.draw_influence(plot, components, data.table.unit, data.unit_name)
    title = f"{name}{request.scheme.phrase()}{details}"
    if request.influence:
        output.write_influence(f"{title}, the influence of each", data.by, rows, request.common.format)
    else:
        output.write(f"{title}, {interval}", data.by, rows, request.common.format)


# The library's analyses, with their errors and warnings in the commands' words


def analyses_of(
    formula: FormulaData, method: Method[Any], seed: np.random.SeedSequence, remarks: Notes, is_read_again: bool = False
) -> Analyses[Any]:
    """One formula's analyses. Those of many groups would fill the memory, so they are kept only to be read again."""
    progress = remarks.progress
    watcher = progress.watch if len(formula.grouped.groups) == 1 else lambda _: nullcontext(progress.advance)
    return Analyses(method, formula.grouped, seed, watcher, is_read_again)


def checked(results: list[GroupResult], formula: FormulaData, remarks: Notes) -> list[GroupResult]:
    """Raise an error that stops all the groups, or warn of what some lack."""
    if fault := fatal_fault(results):
        raise formula.input_error(*fault)
    for result in results:
        for notice in result.notices:
            remarks.warn(notice.worded(COMMAND_WORDS), formula.subject(result.group))
        for step, error in result.faults:
            remarks.warn(f"{step.lacking}: {formula.explain(result.group, error)}", formula.subject(result.group))
    return results


def _analysed(
    name: str, data: FileData, request: Request, method: Method[Any], remarks: Notes
) -> tuple[list[Analyses[Any]], list[list[GroupResult]]]:
    """Return each formula's analyses, and its results in each group."""
    is_read_again = bool(request.common.plot) or request.influence or method.simultaneous
    seed = seed_from(request.seed.value)
    analyses = [analyses_of(formula, method, seed, remarks, is_read_again) for formula in data.formulas]

    def results(steps_for: Callable[[FormulaData], list[Step]]) -> list[list[GroupResult]]:
        by_formula = []
        for formula, its_analyses in zip(data.formulas, analyses, strict=True):
            count = len(formula.grouped.groups)
            groups = f" in {counted(count, 'group')}" if count > 1 else ""
            remarks.begin(f"{name} of {formula.text}{groups}", count)
            by_formula.append(checked(its_analyses.results(*steps_for(formula), with_basics=True), formula, remarks))
        return by_formula

    if request.influence:
        return analyses, results(lambda _: [])
    # The level of each simultaneous interval depends on all the formulas and groups, so those need a first pass.
    family = Components(analyses, results(lambda _: [])).family(method) if method.simultaneous else None
    inference = inference_step(method, family, None if request.null is None else lambda _: np.array([[request.null]]))
    return analyses, results(lambda formula: [inference, *_se_of_se_steps(formula, request.scheme, method, remarks)])


def _se_of_se_steps(formula: FormulaData, flags: SchemeFlags, method: Method[Any], remarks: Notes) -> list[Step]:
    """Return the step for se_of_se, if it has one. Unasked, it is given where it is cheap and defined."""
    if flags.se_of_se is False or not flags.takes_single_rows:
        return []
    step = extra_step(method, "se_of_se")
    if flags.se_of_se:
        return [step]
    is_cheap = partial(_is_se_of_se_cheap, formula, remarks)
    return [step._replace(is_wanted=is_cheap, is_optional=True)]


def _is_se_of_se_cheap(formula: FormulaData, remarks: Notes, core: Jackknife | Bootstrap) -> bool:
    statistic = core.statistic
    (n,) = statistic.sizes
    is_textbook = isinstance(core, Jackknife) and core.is_textbook
    if (statistic.is_quantile | statistic.is_extreme).all() and not is_textbook:  # these statistics have no se_of_se
        return False
    if lacks_closed_form(formula.tree):
        is_cheap = n**3 <= _CHEAP_STEPS
    else:
        jackknife = core if isinstance(core, Jackknife) else core.delete_one
        is_cheap = n**2 <= _CHEAP_STEPS or (12 * n <= _CHEAP_STEPS and jackknife.pairs.takes_linear_time)
    if not is_cheap:
        remarks.notes.append(
            f"se_of_se of {formula.text} is slow for so many rows, and is left empty. Pass --se-of-se to get it."
        )
    return is_cheap


def _suggest_direct(data: FileData, method: BootstrapMethod) -> None:
    """Print a note at once if the bootstrap will be long, and --direct would shorten it for every group."""
    all_grouped = [formula.grouped for formula in data.formulas]
    drawn_rows = sum(len(group.rows) for grouped in all_grouped for group in grouped.groups) * method.n_resamples
    if method.direct == "always" or method.interval == "studentized" or drawn_rows < _LONG_DRAWS:
        return
    for grouped in all_grouped:
        for position in range(len(grouped.groups)):
            try:
                bound = grouped.bound(position)
            except ValueError:  # the analysis reports it
                return
            if not quicker_shortcuts(bound.statistic, bound.scheme):
                return
    say("Note: --direct would be far quicker here. It draws from the same distribution, with other random numbers.")


# The rows to print, with each group's formulas together


def _result_rows(results: Sequence[GroupResult], request: Request) -> list[LabelledRow]:
    """Return a row for each component. What is not given is NaN."""
    chosen = ["block_length"] if request.scheme.has_blocks and request.scheme.block_length is None else []
    keys = [
        "statistic",
        "n",
        *chosen,
        *BASICS,
        "se_of_se",
        "low",
        "high",
        *([] if request.null is None else ["pvalue"]),
    ]
    by_group: dict[tuple[str, ...], list[LabelledRow]] = defaultdict(list)
    for result in results:
        labels = result.group.labels
        for row in result_rows(result.names, result.n, result.table.columns, result.index):
            by_group[labels].append((labels, {key: row.get(key, np.nan) for key in keys}))
    return [row for rows in by_group.values() for row in rows]


def _influence_rows(data: FileData, components: Components, remarks: Notes) -> list[LabelledRow]:
    """Return a row for each unit of each component. All have the leverages' columns if any has."""
    tables = []
    for member, places in components.members():
        try:
            influence = influence_of(member)
        except LibraryError as error:
            raise InputError(f"--influence: {in_flags(error)}") from None
        for notice in influence.advice:
            remarks.warn(notice.worded(COMMAND_WORDS))
        if unit_of(member.core.scheme) != "row":
            influence = replace(influence, labels=list(map(data.unit_name, influence.labels)))
        table = influence.table(member.bound.names, components.has_estimate[places])
        tables.append((member.data.groups[member.position].labels, table))
    blank = dict.fromkeys((key for _, table in tables for key in table), np.nan)
    rows = []
    for labels, table in tables:
        columns = [column if isinstance(column, list) else column.tolist() for column in table.values()]
        rows += [(labels, blank | dict(zip(table, values, strict=True))) for values in zip(*columns, strict=True)]
    return rows
