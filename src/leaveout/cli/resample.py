"""The work of `leaveout jackknife` and `leaveout bootstrap`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from leaveout.cli import output
from leaveout.cli.inputs import FileSamples, GroupSample, read_samples
from leaveout.cli.options import ChosenSeed, CommonFlags, SchemeFlags
from leaveout.cli.output import COMMAND_WORDS, LabelledRow, Notes, say, visible, working
from leaveout.errors import InputError, Unsupported, counted, listed
from leaveout.formula.arrays import Mask
from leaveout.formula.leave_two_out import LEAST_ROWS
from leaveout.formula.nodes import has_model
from leaveout.formula.reducers import lacks_closed_form
from leaveout.resampling.batch import Alike, Analysis, Refusal, analyse, by_shape
from leaveout.resampling.binding import Bound
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.checks import seed_from
from leaveout.resampling.data import Sample
from leaveout.resampling.diagnostics import notices_by_data_set
from leaveout.resampling.direct import quicker_shortcuts
from leaveout.resampling.display import ResultRow, result_rows
from leaveout.resampling.formulas import changed_meanings, common_references
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.methods import BASICS, BootstrapMethod, JackknifeMethod, Method, Table
from leaveout.resampling.schemes import Clusters
from leaveout.resampling.surveys import Stratified
from leaveout.terminal import unwatched

if TYPE_CHECKING:
    from leaveout.cli.plots import Distribution, Influence

# Run a method on every group of a file, with the library's errors and warnings in the commands' words.

Tabulate = Callable[[Analysis[Any], GroupSample], Table]
"""A function that returns a batch's table of results, from its analysis and its first group."""


@dataclass(frozen=True)
class GroupResult:
    """One group's results, which are the data set `index` of a batch."""

    sample: GroupSample
    bound: Bound
    level: float
    is_random: bool
    table: Table
    index: int
    core: Any
    """The jackknife or the bootstrap itself, if it is to be plotted. Those of many groups would fill the memory."""


@dataclass(frozen=True)
class GroupError:
    """Why a group has no results."""

    sample: GroupSample
    error: ValueError


def analyse_groups(
    method: Method[Any],
    samples: Sequence[GroupSample],
    seed: np.random.SeedSequence,
    tabulate: Tabulate,
    remarks: Notes,
    for_plot: bool = False,
) -> list[GroupResult | GroupError]:
    """Return one formula's result, or error, in each group.

    All start from one seed, so none depends on which other groups there are.
    """
    progress = remarks.progress
    outcomes: dict[int, GroupResult | GroupError] = {}
    notices = {}
    watcher = progress.watch if len(samples) == 1 else unwatched
    alike = _alike(samples, for_plot)
    for analysis in analyse(method, alike, lambda position: samples[position].bound(), lambda _: seed, watcher):
        positions = analysis.positions
        try:
            if isinstance(analysis, Refusal):
                raise analysis.error
            table = _checked_table(analysis, samples[positions[0]], tabulate)
        except ValueError as error:
            for position in positions:
                outcomes[position] = GroupError(samples[position], error)
            continue
        by_data_set = notices_by_data_set(table.diagnoses, analysis.bound.names, len(positions))
        is_unexplained = _is_unexplained(analysis, table)
        is_random = bool(analysis.core.seeds)
        core = analysis.core if for_plot else None
        for index, position in enumerate(positions):
            if is_unexplained[index] and len(positions) > 1:  # alone, it gets the error that names the cause
                (outcomes[position],) = analyse_groups(method, [samples[position]], seed, tabulate, remarks)
            else:
                sample = samples[position]
                outcomes[position] = GroupResult(sample, analysis.bound, method.level, is_random, table, index, core)
                notices[position] = by_data_set.get(index, [])
        if len(samples) > 1:
            progress.advance(len(positions))
    for position in sorted(notices):
        for notice in notices[position]:
            remarks.warn(notice.worded(COMMAND_WORDS), samples[position].subject)
    return [outcomes[position] for position in range(len(samples))]


def _alike(samples: Sequence[GroupSample], one_by_one: bool) -> list[Alike]:
    """Batch the small groups by shape, and leave each large one alone.

    Large groups gain little from a batch, and whether each gets se_of_se by default may depend on its data.
    """
    small = {
        position: [Sample(sample.data)]
        for position, sample in enumerate(samples)
        if sample.data and len(sample.rows) < LEAST_ROWS and not one_by_one
    }
    return by_shape(small) + [Alike([position]) for position in range(len(samples)) if position not in small]


def _checked_table(analysis: Analysis[Any], first: GroupSample, tabulate: Tabulate) -> Table:
    if len(analysis.positions) == 1:
        analysis.method.require_defined(analysis.core, analysis.bound)
    return tabulate(analysis, first)


def _is_unexplained(analysis: Analysis[Any], table: Table) -> Mask:
    """Whether each data set has a NaN for which no diagnosis accounts."""
    has_nan = np.isnan(list(table.columns.values())).any(axis=0)
    for diagnosis in table.diagnoses:
        has_nan &= ~(diagnosis.where & diagnosis.withholds)
    return np.asarray((has_nan | analysis.method.is_undefined(analysis.core)).any(axis=0))


# The work of `leaveout jackknife` and `leaveout bootstrap`

SE_OF_SE_ROWS = 5000
"""The most rows for which se_of_se is given unasked, unless it takes linear time."""
_RECOMPUTED_ROWS = 300
"""The same limit for a formula without a quick closed form, whose se_of_se may take O(n³) time."""
_LINEAR_ROWS = 2_000_000
"""The same limit for linear time. Beyond it, the memory runs to gigabytes."""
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


def run_jackknife(request: Request, method: JackknifeMethod) -> None:
    plot = request.common.plot
    with working() as remarks:
        file_samples = read_samples(request.common, request.formulas, request.by, request.scheme, remarks)
        results, rows = _analysed("Jackknife", file_samples, request, method, remarks)
        if plot:
            from leaveout.cli import plots

            panels = _required([panel for result in results for panel in _influences(result)])
            with output.drawing(plot, remarks):
                plots.draw_influence(plot, panels)
    title = f"Jackknife{request.scheme.phrase()}, {interval_phrase(results)}"
    output.write(title, file_samples.by, rows, request.common.format)


def run_bootstrap(request: Request, method: BootstrapMethod) -> None:
    plot = request.common.plot
    with working() as remarks:
        file_samples = read_samples(request.common, request.formulas, request.by, request.scheme, remarks)
        _suggest_direct(file_samples.by_group(), method)
        results, rows = _analysed("Bootstrap", file_samples, request, method, remarks)
        if plot:
            from leaveout.cli import plots

            panels = _required([panel for result in results for panel in _distributions(result)])
            with output.drawing(plot, remarks):
                plots.draw_distributions(plot, panels, interval_phrase(results))
    resamples = f"{method.n_resamples:,} resamples{' drawn directly' if method.direct == 'always' else ''}"
    title = f"Bootstrap{request.scheme.phrase()}, {resamples}, {interval_phrase(results)}"
    output.write(title, file_samples.by, rows, request.common.format)


def interval_phrase(results: Sequence[GroupResult]) -> str:
    """The level and the kinds of interval that were used."""
    names = dict.fromkeys(name for result in results for name in result.table.interval_names)
    return f"{output.percent(results[0].level)} {listed(names, 'or')}"


def _analysed(
    stage: str, file_samples: FileSamples, request: Request, method: Method[Any], remarks: Notes
) -> tuple[list[GroupResult], list[LabelledRow]]:
    """Analyse every group. Return the results, and the output rows of all groups, each group's formulas together."""
    plot = request.common.plot
    output.require_legible(plot, sum(map(len, file_samples.by_formula)))
    seed = seed_from(request.seed.value)
    outcomes: dict[int, GroupResult | GroupError] = {}
    for samples in file_samples.by_formula:
        groups = f" in {counted(len(samples), 'group')}" if len(samples) > 1 else ""
        remarks.begin(f"{stage} of {samples[0].formula}{groups}", len(samples))
        by_group = analyse_groups(method, samples, seed, partial(_table, request, remarks), remarks, bool(plot))
        _require_some_results(by_group, remarks)
        _withhold_other_references(by_group, remarks)
        outcomes |= {id(outcome.sample): outcome for outcome in by_group}

    in_order = [outcomes[id(sample)] for sample in file_samples.by_group()]
    results = [outcome for outcome in in_order if isinstance(outcome, GroupResult)]
    if any(result.is_random for result in results):
        remarks.notes += request.seed.notes
    chosen = ["block_length"] if request.scheme.has_blocks and request.scheme.block_length is None else []
    keys = [*chosen, *BASICS, "se_of_se", "low", "high", *([] if request.null is None else ["pvalue"])]
    rows = [(outcome.sample.group.labels, row) for outcome in in_order for row in _rows(outcome, keys)]
    output.require_legible(plot, len(rows))
    return results, rows


def _require_some_results(outcomes: list[GroupResult | GroupError], remarks: Notes) -> None:
    """Warn of each group whose data cannot support its results. Raise if no group's can, or on any other error."""
    errors = [outcome for outcome in outcomes if isinstance(outcome, GroupError)]
    for outcome in errors:
        if len(errors) == len(outcomes) or not isinstance(outcome.error, Unsupported):
            raise outcome.sample.input_error(outcome.error)
        remarks.warn(f"There is no se: {outcome.sample.explain(outcome.error)}", outcome.sample.subject)


def _withhold_other_references(outcomes: list[GroupResult | GroupError], remarks: Notes) -> None:
    """Blank the coefficients that would not mean in their group what they mean in the others."""
    fits = [result for result in outcomes if isinstance(result, GroupResult) and has_model(result.sample.tree)]
    references = common_references(result.bound.statistic for result in fits)
    for result in fits:  # a model is a batch of its own
        for is_changed, notice in changed_meanings(result.bound.statistic, references):
            columns = result.table.columns
            columns |= {name: np.where(is_changed, np.nan, column) for name, column in columns.items()}
            remarks.warn(f"Some coefficients are left empty: {notice}", result.sample.subject)


def _rows(outcome: GroupResult | GroupError, keys: list[str]) -> list[ResultRow]:
    """Return a group's output rows: one for each coefficient of a model, or else one. What is not given is NaN."""
    if isinstance(outcome, GroupResult):
        bound = outcome.bound
        rows = result_rows(bound.names, bound.n, outcome.table.columns, outcome.index)
    else:
        rows = [{"statistic": outcome.sample.formula, "n": len(outcome.sample.group.rows)}]
        with suppress(ValueError):
            bound = outcome.sample.bound(for_estimate=True)
            rows = result_rows(bound.names, bound.n, {"estimate": bound.statistic.estimate})
    return [{key: row.get(key, np.nan) for key in ["statistic", "n", *keys]} for row in rows]


def _table(request: Request, remarks: Notes, analysis: Analysis[Any], first: GroupSample) -> Table:
    """Return a batch's table, with se_of_se if it is asked for or cheap. Unasked, an undefined one is left empty."""
    table = analysis.method.table(analysis.core, None if request.null is None else np.array([[request.null]]))
    is_asked_for = request.scheme.se_of_se
    if is_asked_for is False or not request.scheme.takes_single_rows:
        return table
    if not (is_asked_for or _is_se_of_se_cheap(analysis.core, first, remarks)):
        return table
    method = replace(analysis.method, extras=("se_of_se",))
    try:
        if len(analysis.positions) == 1:
            method.require_defined(analysis.core, analysis.bound)
        return table | method.extra(analysis.core, "se_of_se")
    except ValueError as error:
        if is_asked_for:
            raise
        if len(analysis.positions) > 1:  # each group then goes alone, and is warned of
            return table | Table({"se_of_se": np.full_like(table.columns["se"], np.nan)}, [])
        remarks.warn(f"se_of_se is left empty: {first.explain(error)}", first.subject)
        return table


def _is_se_of_se_cheap(core: Jackknife | Bootstrap, sample: GroupSample, remarks: Notes) -> bool:
    statistic = core.statistic
    is_textbook = isinstance(core, Jackknife) and core.is_textbook
    if (statistic.is_quantile | statistic.is_extreme).all() and not is_textbook:  # these statistics have no se_of_se
        return False
    most_rows = _RECOMPUTED_ROWS if lacks_closed_form(sample.tree) else SE_OF_SE_ROWS
    if len(sample.rows) > _LINEAR_ROWS:
        most_rows = _LINEAR_ROWS
    elif len(sample.rows) <= most_rows:
        return True
    elif isinstance(core, Jackknife) or not lacks_closed_form(
        sample.tree
    ):  # the bootstrap has no jackknife to go on from
        jackknife = core if isinstance(core, Jackknife) else core.delete_one
        if jackknife.pairs.takes_linear_time:
            return True
    remarks.notes.append(
        f"se_of_se of {sample.formula} is slow above {most_rows:,} rows, and is left empty. Pass --se-of-se to get it."
    )
    return False


def _suggest_direct(samples: list[GroupSample], method: BootstrapMethod) -> None:
    """Print a note at once if the bootstrap will be long, and --direct would shorten it for every sample."""
    drawn_rows = sum(len(sample.rows) for sample in samples) * method.n_resamples
    if method.direct == "always" or method.interval == "studentized" or drawn_rows < _LONG_DRAWS:
        return
    for sample in samples:
        try:
            bound = sample.bound()
        except ValueError:  # the analysis reports it
            return
        if not quicker_shortcuts(bound.statistic, bound.scheme):
            return
    say("Note: --direct would be far quicker here. It draws from the same distribution, with other random numbers.")


# Plots, for which each group is a batch of its own


def _required(panels: list[Any]) -> list[Any]:
    if not panels:
        raise InputError("no statistic has a standard error, so there is nothing to draw. Leave out --plot to see why.")
    return panels


def _influences(result: GroupResult) -> Iterator["Influence"]:
    """Yield a panel for each statistic that has a se: how far it moves without each row, cluster or other unit."""
    from leaveout.cli.plots import Influence

    sample = result.sample
    jackknife: Jackknife = result.core
    scheme = jackknife.scheme
    flags = sample.sampling.flags
    clusters = sample.sampling.clusters
    (replicates,) = jackknife.replicates
    all_changes = replicates.changes[:, 0]
    rows = sample.rows[: all_changes.shape[1]]
    if isinstance(scheme, Stratified):
        rows = sample.rows[scheme.units.first_rows[scheme.replicate_units]]
    elif isinstance(scheme, Clusters):
        rows = sample.rows[scheme.units.first_rows]
    for name, changes, se in zip(result.bound.names, all_changes, jackknife.se[:, 0], strict=True):
        title = sample.title(name)
        if np.isnan(se):
            continue
        if flags.survey.replicate_weights:
            yield Influence(title, changes, "replicate")
        elif flags.two_way:
            yield Influence(title, changes, "cluster or cell")
        elif clusters:
            labels = [visible(clusters.names[code]) for code in clusters.codes[rows]]
            yield Influence(title, changes, "cluster", names=labels)
        elif flags.threshold or (flags.delete or 1) > 1:
            yield Influence(title, changes, "subset" if flags.delete else "chunk")
        else:
            unit = (
                f"block from {sample.table.unit}" if flags.has_blocks and flags.block_length != 1 else sample.table.unit
            )
            yield Influence(title, changes, unit, sample.table.lines[rows])


def _distributions(result: GroupResult) -> Iterator["Distribution"]:
    from leaveout.cli.plots import Distribution

    bootstrap: Bootstrap = result.core
    rows = _rows(result, ["estimate", "low", "high"])
    for row, values, is_usable in zip(rows, bootstrap.replicates.values[:, 0], bootstrap.usable[:, 0], strict=True):
        if is_usable.any():
            title = result.sample.title(row["statistic"])
            yield Distribution(title, values[is_usable], row["estimate"], (row["low"], row["high"]))
