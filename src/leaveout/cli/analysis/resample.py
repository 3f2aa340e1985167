"""The work of `leaveout jackknife` and `leaveout bootstrap`."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

import leaveout as lo
from leaveout.cli.analysis import output
from leaveout.cli.analysis.console import COMMAND_WORDS, Remarks, say, visible, working
from leaveout.cli.analysis.equal_groups import EqualGroups, in_batches
from leaveout.cli.analysis.inputs import GroupSample, read_samples
from leaveout.cli.analysis.output import LabelledRow
from leaveout.cli.options import BootstrapInterval, Center, ChosenSeed, CommonFlags, JackknifeInterval, SchemeFlags
from leaveout.files.errors import InputError
from leaveout.formula.reducers import is_recomputed
from leaveout.messages import counted
from leaveout.resampling.api import bootstrap_of, is_quicker_directly, jackknife_of
from leaveout.resampling.batch_results import DataSetResult, Wanted, bootstrap_each, jackknife_each
from leaveout.resampling.checks import seed_from
from leaveout.resampling.display import ResultRow
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.results import has_quick_se_of_se
from leaveout.resampling.schemes import Clusters, DeleteD, Scheme
from leaveout.resampling.surveys import Stratified

if TYPE_CHECKING:
    from leaveout.render.data_plots import Distribution, Influence

EitherResult = lo.JackknifeResult | lo.BootstrapResult

SE_OF_SE_ROWS = 5000
"""Above this, se_of_se must be asked for, unless it takes linear time."""
_RECOMPUTED_ROWS = 300
"""The same limit for the jackknife of a formula without a quick closed form, whose se_of_se may take O(n³) time."""
_LINEAR_ROWS = 2_000_000
"""The same limit for linear time. Beyond it, the memory runs to gigabytes."""
_LONG_DRAWS = 5 * 10**8
"""Drawing this many rows takes seconds."""


# The jackknife


@dataclass(frozen=True)
class JackknifeFlags:
    scheme: SchemeFlags
    seed: ChosenSeed
    interval: JackknifeInterval
    center: Center | None
    level: float
    null: float | None


def run_jackknife(common: CommonFlags, formulas: list[str], by: list[str], flags: JackknifeFlags) -> None:
    rows = []
    panels: list[Influence] = []
    with working() as remarks:
        file_samples = read_samples(common, formulas, by, flags.scheme, remarks)
        samples = file_samples.by_group()
        output.require_legible(common.plot, len(samples))
        remarks.progress.begin(f"Jackknife of {counted(len(samples), 'group')}", len(samples))
        batched = {}
        if not common.plot:
            batched = in_batches(samples, partial(_jackknife_batch, flags, remarks), remarks.progress)
        for index, sample in enumerate(samples):
            if index in batched:
                rows.append(_batched_row(sample, batched[index], remarks))
                continue
            result, scheme, sample_rows = _jackknife(sample, flags, _progress_name(samples, index), remarks)
            rows += [(sample.group.labels, row) for row in sample_rows]
            output.require_legible(common.plot, len(rows))
            if common.plot:
                panels += _influences(sample, result, scheme)
        if common.plot:
            from leaveout.render import data_plots

            _require_panels(panels)
            with output.drawing(common.plot, remarks):
                data_plots.draw_influence(common.plot, panels)
    title = f"Jackknife{flags.scheme.phrase()}, {output.percent(flags.level)} {flags.interval} interval"
    output.write(title, file_samples.by, rows, common.format)


def _jackknife(
    sample: GroupSample, flags: JackknifeFlags, name: str, remarks: Remarks
) -> tuple[lo.JackknifeResult, Scheme, list[ResultRow]]:
    options: dict[str, Any] = {"dist": flags.interval.value, "center": flags.center and flags.center.value}
    with sample.analysed(remarks):
        remarks.progress.begin(f"Jackknife of {name}")
        bound = sample.bound()
        result = jackknife_of(bound, flags.seed.value, remarks.progress.watch)
        ends = result.interval(flags.level, **options)
        pvalue = None if flags.null is None else result.pvalue(flags.null, **options)
        remarks.progress.begin(f"se_of_se of {name}")
        se_of_se = _se_of_se(result, sample, flags.scheme, _most_rows(sample, flags.scheme, result), remarks)
    if _is_random(bound.scheme, sample):
        remarks.notes += flags.seed.notes
    return result, bound.scheme, _result_rows(result, se_of_se, ends, pvalue)


def _jackknife_batch(flags: JackknifeFlags, remarks: Remarks, groups: EqualGroups) -> list[DataSetResult | None]:
    first = groups.first
    seeds = []
    if _is_random(groups.scheme, first):
        seeds = [seed_from(flags.seed.value)] * groups.count
        remarks.notes += flags.seed.notes
    se_of_se = _gives_se_of_se(first, flags.scheme, _most_rows(first, flags.scheme), remarks)
    wanted = Wanted(flags.level, flags.interval.value, flags.null, se_of_se, flags.center and flags.center.value)
    return jackknife_each(Jackknife(groups.statistic, groups.scheme, seeds), wanted)


def _most_rows(sample: GroupSample, flags: SchemeFlags, result: lo.JackknifeResult | None = None) -> int:
    """Up to this size, it is cheap to leave out every pair of rows. A `result` tells if that takes linear time."""
    most_rows = _RECOMPUTED_ROWS if is_recomputed(sample.tree) else SE_OF_SE_ROWS
    is_undecided = flags.se_of_se is None and flags.takes_single_rows and len(sample.rows) > most_rows
    if result and is_undecided and (len(sample.rows) > _LINEAR_ROWS or has_quick_se_of_se(result)):
        return _LINEAR_ROWS
    return most_rows


def _is_random(scheme: Scheme, sample: GroupSample) -> bool:
    return isinstance(scheme, DeleteD) and scheme.is_random(len(sample.rows))


def _influences(sample: GroupSample, result: lo.JackknifeResult, scheme: Scheme) -> Iterator["Influence"]:
    """For each statistic that has a se, a panel of how far it moves without each row, cluster or other unit."""
    from leaveout.render.data_plots import Influence

    flags = sample.sampling.flags
    clusters = sample.sampling.clusters
    all_changes = (result.replicates - result.estimate).reshape(-1, len(result.names)).T
    rows = sample.rows[: all_changes.shape[1]]
    if isinstance(scheme, Stratified):
        rows = sample.rows[scheme.units.first_rows[scheme.replicate_units]]
    elif isinstance(scheme, Clusters):
        rows = sample.rows[scheme.units.first_rows]
    for name, changes in zip(result.names, all_changes, strict=True):
        title = sample.title(name)
        if np.isnan(changes).any():
            continue
        if flags.survey.replicate_weights:
            yield Influence(title, changes, "replicate")
        elif clusters:
            labels = [visible(clusters.names[code]) for code in clusters.codes[rows]]
            yield Influence(title, changes, "cluster", names=labels)
        elif flags.threshold or (flags.delete or 1) > 1:
            yield Influence(title, changes, "subset" if flags.delete else "chunk")
        else:
            unit = f"block from {sample.table.unit}" if (flags.blocks or 1) > 1 else sample.table.unit
            yield Influence(title, changes, unit, sample.table.lines[rows])


# The bootstrap


@dataclass(frozen=True)
class BootstrapFlags:
    scheme: SchemeFlags
    seed: ChosenSeed
    resamples: int
    interval: BootstrapInterval
    level: float
    null: float | None
    direct: bool


def run_bootstrap(common: CommonFlags, formulas: list[str], by: list[str], flags: BootstrapFlags) -> None:
    interval = f"{output.percent(flags.level)} {flags.interval.replace('bca', 'BCa')} interval"
    rows = []
    panels: list[Distribution] = []
    with working() as remarks:
        file_samples = read_samples(common, formulas, by, flags.scheme, remarks)
        samples = file_samples.by_group()
        output.require_legible(common.plot, len(samples))
        _suggest_direct(samples, flags, remarks)
        remarks.progress.begin(f"Bootstrap of {counted(len(samples), 'group')}", len(samples))
        batched = {}
        if not (common.plot or flags.direct or flags.interval is BootstrapInterval.studentized):
            batched = in_batches(samples, partial(_bootstrap_batch, flags, remarks), remarks.progress, flags.resamples)
        for index, sample in enumerate(samples):
            if index in batched:
                rows.append(_batched_row(sample, batched[index], remarks))
                continue
            result, sample_rows = _bootstrap(sample, flags, _progress_name(samples, index), remarks)
            rows += [(sample.group.labels, row) for row in sample_rows]
            output.require_legible(common.plot, len(rows))
            if common.plot:
                panels += _distributions(sample, result, sample_rows)
        remarks.notes += flags.seed.notes
        if common.plot:
            from leaveout.render import data_plots

            _require_panels(panels)
            with output.drawing(common.plot, remarks):
                data_plots.draw_distributions(common.plot, panels, interval)
    resamples = f"{flags.resamples:,} resamples{' drawn directly' if flags.direct else ''}"
    title = f"Bootstrap{flags.scheme.phrase()}, {resamples}, {interval}"
    output.write(title, file_samples.by, rows, common.format)


def _suggest_direct(samples: list[GroupSample], flags: BootstrapFlags, remarks: Remarks) -> None:
    """Say so at once if the work is long, and --direct would shorten it for every sample."""
    sizes = [len(sample.rows) for sample in samples]
    has_se_of_se = min(sizes) <= SE_OF_SE_ROWS if flags.scheme.se_of_se is None else flags.scheme.se_of_se
    needs_rows = has_se_of_se or flags.interval is BootstrapInterval.studentized
    if flags.direct or needs_rows or sum(sizes) * flags.resamples < _LONG_DRAWS:
        return
    for sample in samples:
        with sample.analysed(remarks):
            if not is_quicker_directly(sample.bound()):
                return
    say("Note: --direct would be far quicker here. It draws from the same distribution, with other random numbers.")


def _bootstrap(
    sample: GroupSample, flags: BootstrapFlags, name: str, remarks: Remarks
) -> tuple[lo.BootstrapResult, list[ResultRow]]:
    """Each group starts from the same seed, so that its numbers do not depend on which other groups there are."""
    progress = remarks.progress
    with sample.analysed(remarks):
        progress.begin(f"Bootstrap of {name}")
        result = bootstrap_of(sample.bound(), flags.resamples, flags.seed.value, progress.watch, flags.direct)
        progress.begin(f"Interval of {name}")
        ends = result.interval(flags.level, method=flags.interval.value)
        pvalue = None if flags.null is None else result.pvalue(flags.null, method=flags.interval.value)
        progress.begin(f"se_of_se of {name}")
        se_of_se = _se_of_se(result, sample, flags.scheme, SE_OF_SE_ROWS, remarks)
    return result, _result_rows(result, se_of_se, ends, pvalue)


def _bootstrap_batch(flags: BootstrapFlags, remarks: Remarks, groups: EqualGroups) -> list[DataSetResult | None]:
    se_of_se = _gives_se_of_se(groups.first, flags.scheme, SE_OF_SE_ROWS, remarks)
    wanted = Wanted(flags.level, flags.interval.value, flags.null, se_of_se)
    return bootstrap_each(groups.statistic, groups.scheme, flags.resamples, seed_from(flags.seed.value), wanted)


def _distributions(sample: GroupSample, result: lo.BootstrapResult, rows: list[ResultRow]) -> Iterator["Distribution"]:
    from leaveout.render.data_plots import Distribution

    for row, replicates in zip(rows, result.replicates.reshape(-1, len(rows)).T, strict=True):
        finite = replicates[np.isfinite(replicates)]
        if len(finite):
            yield Distribution(sample.title(row["statistic"]), finite, row["estimate"], (row["low"], row["high"]))


# What both do alike


def _require_panels(panels: list[Any]) -> None:
    if not panels:
        raise InputError("no statistic has a standard error, so there is nothing to draw. Leave out --plot to see why.")


def _gives_se_of_se(sample: GroupSample, flags: SchemeFlags, most_rows: int, remarks: Remarks) -> bool:
    """Whether se_of_se is asked for, or the sample is small enough to get it by default."""
    if flags.se_of_se is False or not flags.takes_single_rows:
        return False
    if flags.se_of_se or len(sample.rows) <= most_rows:
        return True
    remarks.notes.append(
        f"se_of_se of {sample.formula} is slow above {most_rows:,} rows, and is left empty. Pass --se-of-se to get it."
    )
    return False


def _se_of_se(result: EitherResult, sample: GroupSample, flags: SchemeFlags, most_rows: int, remarks: Remarks) -> Any:
    """NaN where it is not given, or is undefined. The other results stand without it."""
    if not _gives_se_of_se(sample, flags, most_rows, remarks):
        return np.nan
    try:
        with remarks.listening(sample.subject):
            return result.se_of_se
    except ValueError as error:
        if flags.se_of_se:
            raise
        remarks.warn(f"se_of_se is left empty: {sample.explain(error)}", sample.subject)
        return np.nan


def _result_rows(result: EitherResult, se_of_se: Any, ends: tuple[Any, Any], pvalue: Any) -> list[ResultRow]:
    """A row for each coefficient of a model, and otherwise one."""
    low, high = ends
    columns = {
        "estimate": result.estimate,
        "bias": result.bias,
        "corrected": result.corrected,
        "se": result.se,
        "se_of_se": se_of_se,
        "low": low,
        "high": high,
    }
    if pvalue is not None:
        columns["pvalue"] = pvalue
    by_row = np.transpose([np.broadcast_to(column, len(result.names)) for column in columns.values()]).tolist()
    return [
        {"statistic": name, "n": result.n, **dict(zip(columns, numbers, strict=True))}
        for name, numbers in zip(result.names, by_row, strict=True)
    ]


def _batched_row(sample: GroupSample, result: DataSetResult, remarks: Remarks) -> LabelledRow:
    for notice in result.notices:
        remarks.warn(notice.worded(COMMAND_WORDS), sample.subject)
    return sample.group.labels, {"statistic": sample.formula, "n": len(sample.rows), **result.numbers}


def _progress_name(samples: list[GroupSample], index: int) -> str:
    subject = samples[index].subject
    return subject if len(samples) == 1 else f"{subject} ({index + 1:,} of {len(samples):,})"
