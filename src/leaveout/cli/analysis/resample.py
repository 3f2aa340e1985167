"""The work of `leaveout jackknife` and `leaveout bootstrap`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import leaveout as lo
from leaveout.cli.analysis import output
from leaveout.cli.analysis.console import Remarks, visible, working
from leaveout.cli.analysis.inputs import GroupSample, read_samples
from leaveout.cli.options import BootstrapInterval, Center, ChosenSeed, CommonFlags, JackknifeInterval, SchemeFlags
from leaveout.formula.reducers import is_recomputed
from leaveout.formula.selections import Resamples
from leaveout.formula.statistic import Statistic
from leaveout.resampling.display import ResultRow
from leaveout.resampling.schemes import Design, Generators, Scheme

if TYPE_CHECKING:
    from leaveout.render.data_plots import Influence

EitherResult = lo.JackknifeResult | lo.BootstrapResult

SE_OF_SE_ROWS = 5000
"""Above this, se_of_se must be asked for."""
_RECOMPUTED_ROWS = 300
"""The same limit for the jackknife of a formula without a closed form, whose se_of_se takes O(n³) time."""


# The jackknife


@dataclass(frozen=True)
class JackknifeFlags:
    scheme: SchemeFlags
    seed: ChosenSeed
    interval: JackknifeInterval
    center: Center
    level: float


def run_jackknife(common: CommonFlags, formulas: list[str], by: list[str], flags: JackknifeFlags) -> None:
    rows = []
    panels = []
    with working() as remarks:
        found = read_samples(common, formulas, by, flags.scheme.cluster, remarks)
        samples = found.by_group()
        output.require_legible(common.plot, len(samples))
        for index, sample in enumerate(samples):
            result, row = _jackknife(sample, flags, _progress_name(samples, index), remarks)
            rows.append((sample.group.labels, row))
            if common.plot:
                panels.append(_influence(sample, result, flags.scheme))
        if common.plot:
            from leaveout.render import data_plots

            with output.drawing(common.plot, remarks):
                data_plots.draw_influence(common.plot, panels)
    title = f"Jackknife{flags.scheme.phrase()}, {output.percent(flags.level)} {flags.interval} interval"
    output.write(title, found.by, rows, common.format)


def _jackknife(
    sample: GroupSample, flags: JackknifeFlags, name: str, remarks: Remarks
) -> tuple[lo.JackknifeResult, ResultRow]:
    with sample.analysed(remarks):
        remarks.progress.begin(f"Jackknife of {name}")
        scheme = _scheme(flags.scheme, sample)
        result = lo.jackknife(sample.data, sample.formula, scheme=scheme, rng=flags.seed.value)
        ends = result.interval(flags.level, dist=flags.interval.value, center=flags.center.value)
        remarks.progress.begin(f"se_of_se of {name}")
        most_rows = _RECOMPUTED_ROWS if is_recomputed(sample.tree) else SE_OF_SE_ROWS
        se_of_se = _se_of_se(result, sample, flags.scheme, most_rows, remarks)
    if isinstance(scheme, lo.DeleteD) and scheme.is_random(result.n):
        remarks.notes += flags.seed.notes
    return result, _result_row(sample, result, se_of_se, ends)


def _influence(sample: GroupSample, result: lo.JackknifeResult, flags: SchemeFlags) -> "Influence":
    """A panel of how far the statistic moves without each row, block, cluster, subset or chunk."""
    from leaveout.render.data_plots import Influence

    changes = result.replicates - result.estimate
    if flags.takes_single_rows or flags.blocks:
        unit = sample.table.unit if flags.takes_single_rows else f"block from {sample.table.unit}"
        lines = sample.table.lines[sample.rows][: len(changes)]
        return Influence(sample.title, changes, unit, lines)
    if sample.clusters:
        codes = dict.fromkeys(sample.clusters.codes[sample.rows].tolist())
        names = [visible(sample.clusters.names[code]) for code in codes]
        return Influence(sample.title, changes, "cluster", names=names)
    return Influence(sample.title, changes, "subset" if flags.delete else "chunk")


# The bootstrap


@dataclass(frozen=True)
class BootstrapFlags:
    scheme: SchemeFlags
    seed: ChosenSeed
    resamples: int
    interval: BootstrapInterval
    level: float


def run_bootstrap(common: CommonFlags, formulas: list[str], by: list[str], flags: BootstrapFlags) -> None:
    interval = f"{output.percent(flags.level)} {flags.interval.replace('bca', 'BCa')} interval"
    rows = []
    panels = []
    with working() as remarks:
        found = read_samples(common, formulas, by, flags.scheme.cluster, remarks)
        samples = found.by_group()
        output.require_legible(common.plot, len(samples))
        for index, sample in enumerate(samples):
            result, row = _bootstrap(sample, flags, _progress_name(samples, index), remarks)
            rows.append((sample.group.labels, row))
            if common.plot:
                panels.append((sample.title, result.replicates, result.estimate, (row["low"], row["high"])))
        remarks.notes += flags.seed.notes
        if common.plot:
            from leaveout.render import data_plots

            with output.drawing(common.plot, remarks):
                distributions = [data_plots.Distribution(*panel) for panel in panels]
                data_plots.draw_distributions(common.plot, distributions, interval)
    title = f"Bootstrap{flags.scheme.phrase()}, {flags.resamples:,} resamples, {interval}"
    output.write(title, found.by, rows, common.format)


def _bootstrap(
    sample: GroupSample, flags: BootstrapFlags, name: str, remarks: Remarks
) -> tuple[lo.BootstrapResult, ResultRow]:
    """Each group starts from the same seed, so that its numbers do not depend on which other groups there are."""
    progress = remarks.progress
    count = flags.resamples
    with sample.analysed(remarks):
        progress.begin(f"Bootstrap of {name}", count)
        scheme = WatchedScheme(_scheme(flags.scheme, sample), progress.advance)
        result = lo.bootstrap(sample.data, sample.formula, n_resamples=count, scheme=scheme, rng=flags.seed.value)
        progress.begin(f"Interval of {name}", count)
        ends = result.interval(flags.level, method=flags.interval.value)
        progress.begin(f"se_of_se of {name}", count)
        se_of_se = _se_of_se(result, sample, flags.scheme, SE_OF_SE_ROWS, remarks)
    return result, _result_row(sample, result, se_of_se, ends)


class WatchedScheme(Scheme):
    """Another scheme, whose draws are counted for a progress bar. The data must have no missing values."""

    def __init__(self, scheme: Scheme, on_draw: Callable[[int], None]) -> None:
        self._scheme = scheme
        self._on_draw = on_draw
        self.takes_batches = scheme.takes_batches

    def is_delete_one(self) -> bool:
        return self._scheme.is_delete_one()

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> Design:
        return self._scheme.leave_out(statistic, sample, generators)

    def draw(self, statistic: Statistic, sample: int, generators: Generators, count: int) -> Resamples:
        self._on_draw(count)
        return self._scheme.draw(statistic, sample, generators, count)

    def for_resample(self, resamples: Resamples, index: int) -> Scheme:
        return self._scheme.for_resample(resamples, index)


# What both do alike


def _scheme(flags: SchemeFlags, sample: GroupSample) -> Scheme:
    if sample.clusters is not None:
        return lo.Clusters(sample.clusters.codes[sample.rows])
    if flags.delete is not None:
        return lo.DeleteD(flags.delete, n_subsets=flags.subsets or lo.DeleteD.n_subsets)
    if flags.blocks is not None:
        return lo.MovingBlocks(flags.blocks)
    if flags.threshold is not None:
        return lo.Threshold(flags.threshold)
    return Scheme()


def _se_of_se(result: EitherResult, sample: GroupSample, flags: SchemeFlags, most_rows: int, remarks: Remarks) -> float:
    """NaN where it is unwanted, costly or undefined. The other results stand without it."""
    if flags.se_of_se is False or not flags.takes_single_rows:
        return math.nan
    if flags.se_of_se is None and len(sample.rows) > most_rows:
        note = f"se_of_se is slow above {most_rows:,} rows, and is left empty. Pass --se-of-se to get it."
        remarks.notes.append(note)
        return math.nan
    try:
        with remarks.listening(sample.subject):
            return float(result.se_of_se)
    except ValueError as error:
        if flags.se_of_se:
            raise
        remarks.warn(f"se_of_se is left empty: {sample.explain(error)}", sample.subject)
        return math.nan


def _result_row(sample: GroupSample, result: EitherResult, se_of_se: float, ends: tuple[float, float]) -> ResultRow:
    low, high = ends
    return {
        "statistic": sample.formula,
        "n": result.n,
        "estimate": result.estimate,
        "bias": result.bias,
        "corrected": result.corrected,
        "se": result.se,
        "se_of_se": se_of_se,
        "low": low,
        "high": high,
    }


def _progress_name(samples: list[GroupSample], index: int) -> str:
    subject = samples[index].subject
    return subject if len(samples) == 1 else f"{subject} ({index + 1:,} of {len(samples):,})"
