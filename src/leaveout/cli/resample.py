"""The work of `leaveout jackknife` and `leaveout bootstrap`."""

import re
import secrets
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from leaveout.cli import output
from leaveout.cli.inputs import FileData, FormulaData, read_data
from leaveout.cli.options import CommonFlags
from leaveout.cli.output import COMMAND_WORDS, LabelledRow, Notes, in_flags, say, visible, working
from leaveout.cli.sampling import SchemeFlags
from leaveout.errors import InputError, LibraryError, counted, suggest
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
from leaveout.resampling.scales import scale_of
from leaveout.resampling.wald import wald_test

_CHEAP_STEPS = 27_000_000
"""The most steps that se_of_se may take unasked. For n rows it takes n³, n², or in linear time a dozen for each row."""
_LONG_DRAWS = 5 * 10**8
"""The number of rows, over all resamples, that takes seconds to draw. From here on, --direct may be suggested."""


@dataclass(frozen=True)
class Request:
    """What one of the two commands is asked for, with its flags checked against each other."""

    common: CommonFlags
    formulas: list[str]
    by: list[str]
    scheme: SchemeFlags
    method: Method[Any]
    seed: int | None
    null: float | None
    tested_terms: list[str]
    influence: bool
    se_of_se: bool | None

    def __post_init__(self) -> None:
        has_one_side = self.method.alternative != "two-sided"
        if self.influence and (self.null is not None or self.tested_terms or self.method.simultaneous or has_one_side):
            cure = "Leave out --null, --test, --alternative and --simultaneous."
            raise InputError(f"--influence gives no interval or p-value. {cure}")
        if self.tested_terms and (len(self.formulas) > 1 or self.scheme.wild or has_one_side):
            raise InputError("--test is an F test within one model. Give one formula, and no --wild or --alternative.")
        if self.se_of_se and not self.scheme.takes_single_rows:
            raise InputError(f"se_of_se is not defined with {self.scheme.given[0]}. Leave out --se-of-se.")

    @property
    def name(self) -> str:
        if isinstance(self.method, JackknifeMethod):
            return "Jackknife"
        return "Wild bootstrap" if self.scheme.wild else "Bootstrap"

    @property
    def title(self) -> str:
        title = f"{self.name}{self.scheme.phrase()}"
        if isinstance(self.method, BootstrapMethod):
            at_most = "at most " if self.scheme.wild else ""  # all the patterns of signs may be fewer
            directly = " drawn directly" if self.method.direct == "always" else ""
            title += f", {at_most}{self.method.n_resamples:,} resamples{directly}"
        return title


def run_resampling(request: Request) -> None:
    method, plot, form = request.method, request.common.plot, request.common.format
    seed = secrets.randbelow(10**9) if request.seed is None else request.seed  # short enough to type again
    with working() as notes:
        data = read_data(request.common, request.formulas, request.by, request.scheme, notes)
        if isinstance(method, BootstrapMethod):
            _suggest_direct(data, method)
        output.require_legible(plot, sum(len(formula.grouped.groups) for formula in data.formulas))
        analyses, by_formula = _analysed(data, request, seed_from(seed), notes)
        results = [result for its_results in by_formula for result in its_results]
        output.require_legible(plot, sum(len(result.names) for result in results))
        if request.seed is None and any(each.is_random for each in analyses):
            notes.add(f"The seed was {seed}. Pass --seed {seed} to get the same numbers again.")
        interval = interval_phrase(results, method.level, method.simultaneous)
        components = Components(analyses, by_formula)
        rows = _influence_rows(data, components, notes) if request.influence else _result_rows(results, request)
        tests = _wald_tests(components, results, request, notes) if request.tested_terms else []
        if plot:
            from leaveout.reporting.figures.resamples import distribution_figure, influence_figure
            from leaveout.reporting.figures.style import save

            with output.drawing(plot, notes):
                if isinstance(method, BootstrapMethod) and not request.influence:
                    save(distribution_figure(components, results, interval), plot)
                else:
                    save(influence_figure(components, data.table.unit, data.unit_name), plot)
    if request.influence:
        output.write_influence(f"{request.title}, the influence of each", data.by, rows, form)
        return
    output.write(f"{request.title}, {interval}", data.by, tests if tests and form != "table" else rows, form)
    if tests and form == "table":
        print()
        for labels, test in tests:
            group = f" in {visible(', '.join(labels))}" if labels else ""
            print(f"Wald test{group} of {output.f_test_phrase(test)}")


# The library's analyses, with their errors and warnings in the commands' words


def analyses_of(
    formula: FormulaData, method: Method[Any], seed: np.random.SeedSequence, notes: Notes, is_read_again: bool = False
) -> Analyses[Any]:
    """One formula's analyses. Those of many groups would fill the memory, so they are kept only to be read again."""
    progress = notes.progress
    watcher = progress.watch if len(formula.grouped.groups) == 1 else lambda _: nullcontext(progress.advance)
    return Analyses(method, formula.grouped, seed, watcher, is_read_again)


def checked(results: list[GroupResult], formula: FormulaData, notes: Notes) -> list[GroupResult]:
    """Raise an error that stops all the groups, or warn of what some lack."""
    if fault := fatal_fault(results):
        raise formula.input_error(*fault)
    for result in results:
        for notice in result.notices:
            notes.warn(notice.worded(COMMAND_WORDS), formula.subject(result.group))
        for step, error in result.faults:
            notes.warn(f"{step.lacking}: {formula.explain(result.group, error)}", formula.subject(result.group))
    return results


def _analysed(
    data: FileData, request: Request, seed: np.random.SeedSequence, notes: Notes
) -> tuple[list[Analyses[Any]], list[list[GroupResult]]]:
    """Return each formula's analyses, and its results in each group."""
    method = request.method
    is_read_again = bool(request.common.plot or request.influence or request.tested_terms or method.simultaneous)
    analyses = [analyses_of(formula, method, seed, notes, is_read_again) for formula in data.formulas]

    def results(steps_for: Callable[[FormulaData], list[Step]]) -> list[list[GroupResult]]:
        by_formula = []
        for formula, its_analyses in zip(data.formulas, analyses, strict=True):
            count = len(formula.grouped.groups)
            groups = f" in {counted(count, 'group')}" if count > 1 else ""
            notes.begin(f"{request.name} of {formula.text}{groups}", count)
            by_formula.append(checked(its_analyses.results(*steps_for(formula), with_basics=True), formula, notes))
        return by_formula

    if request.influence:
        return analyses, results(lambda _: [])
    # The level of each simultaneous interval depends on all the formulas and groups, so those need a first pass.
    family = Components(analyses, results(lambda _: [])).family(method) if method.simultaneous else None
    inference = inference_step(method, family, None if request.null is None else lambda _: np.array([[request.null]]))
    return analyses, results(lambda formula: [inference, *_se_of_se_steps(formula, request, notes)])


def _se_of_se_steps(formula: FormulaData, request: Request, notes: Notes) -> list[Step]:
    """Return the step for se_of_se, if it has one. Unasked, it is given where it is cheap and defined."""
    if request.se_of_se is False or not request.scheme.takes_single_rows:
        return []
    step = extra_step(request.method, "se_of_se")
    if request.se_of_se:
        return [step]
    is_cheap = partial(_is_se_of_se_cheap, formula, notes)
    return [step._replace(is_wanted=is_cheap, is_optional=True)]


def _is_se_of_se_cheap(formula: FormulaData, notes: Notes, core: Jackknife | Bootstrap) -> bool:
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
        notes.add(f"se_of_se of {formula.text} is slow for so many rows, and is left empty. Pass --se-of-se to get it.")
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
    tested = [] if request.null is None else ["pvalue"]
    keys = ["statistic", "n", *chosen, *BASICS, "se_of_se", "low", "high", *tested]
    by_group: dict[tuple[str, ...], list[LabelledRow]] = defaultdict(list)
    for result in results:
        labels = result.group.labels
        for row in result_rows(result.names, result.n, result.table.columns, result.index):
            by_group[labels].append((labels, {key: row.get(key, np.nan) for key in keys}))
    return [row for rows in by_group.values() for row in rows]


def _influence_rows(data: FileData, components: Components, notes: Notes) -> list[LabelledRow]:
    """Return a row for each unit of each component. All have the leverages' columns if any has."""
    tables = []
    for member, places in components.members():
        try:
            influence = influence_of(member)
        except LibraryError as error:
            raise InputError(f"--influence: {in_flags(error)}") from None
        for notice in influence.advice:
            notes.warn(notice.worded(COMMAND_WORDS))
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


def _wald_tests(
    components: Components, results: Sequence[GroupResult], request: Request, notes: Notes
) -> list[LabelledRow]:
    """Return each group's test that the coefficients which --test names all equal the null value."""
    wanted, null = list(dict.fromkeys(request.tested_terms)), request.null or 0
    # A coefficient's term is its name without the levels, as `x:arm` is of `x:arm[T.B]`.
    terms = {name: re.sub(r"\[.*?\](?=:|$)", "", name) for result in results for name in result.names}
    for term in wanted:
        if term not in (*terms, *terms.values()):
            raise InputError(f"--test: the model has no term {term!r}. {suggest(term, terms.values())}")
    hypothesis = " = ".join([*wanted, f"{null:.10g}"])
    plain_df = request.method.df if isinstance(request.method, JackknifeMethod) else None
    has_interval = ~np.isnan(components.joint_df(request.method))
    rows = []
    for member, places in components.members():
        core, names, group = member.core, member.bound.names, member.data.groups[member.position]
        is_named = np.array([[term in (name, terms[name]) for name in names] for term in wanted])
        if not is_named.any(axis=1).all():
            notes.warn("There is no test, since a level that --test names does not occur.", group.name)
            continue
        chosen = np.flatnonzero(is_named.any(axis=0))
        distances = scale_of(core.statistic).distance(core.estimate, np.array([[null]]))[chosen, member.index]
        covariance = np.where(has_interval[places], core.covariance(member.index), np.nan)[np.ix_(chosen, chosen)]
        dfs = np.broadcast_to(core.df, core.estimate.shape)[chosen, member.index]
        with notes.listening(group.name):
            test = wald_test([names[each] for each in chosen], distances, covariance, dfs, plain_df)
        row = {"statistic": hypothesis, "f": test.statistic, "df1": test.df[0], "df2": test.df[1]}
        rows.append((group.labels, row | {"pvalue": test.pvalue}))
    return rows
