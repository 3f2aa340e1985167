"""The work of `leaveout jackknife`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import leaveout as lo
from leaveout.cli.data import output
from leaveout.cli.data.options import Center, Format, JackknifeInterval, SchemeFlags, Source, UsedSeed
from leaveout.cli.data.plots import drawing, require_legible
from leaveout.cli.data.remarks import Remarks, working
from leaveout.cli.data.resampling import SE_OF_SE_ROWS, result_row, scheme_for, se_of_se, stage
from leaveout.cli.data.samples import Sample, read_samples
from leaveout.cli.data.terminal import visible
from leaveout.formula.nodes import is_nested
from leaveout.resampling.display import Row

if TYPE_CHECKING:
    from leaveout.render.data_plots import Influence

_NESTED_ROWS = 300
"""With a reducer inside a reducer, se_of_se takes O(n³) time."""


@dataclass(frozen=True)
class Plan:
    flags: SchemeFlags
    seed: UsedSeed
    interval: JackknifeInterval
    center: Center
    level: float


def report(source: Source, formulas: list[str], by: list[str], plan: Plan, form: Format, plot: Path | None) -> None:
    with working() as remarks:
        found = read_samples(source, formulas, by, plan.flags.cluster, remarks)
        samples, rows, panels = found.by_group(), [], []
        require_legible(plot, len(samples))
        for index, sample in enumerate(samples):
            result, row = _jackknife(sample, plan, stage(samples, index), remarks)
            rows.append((sample.group.labels, row))
            if plot:
                panels.append(_influence(sample, result, plan.flags))
        if plot:
            from leaveout.render import data_plots

            with drawing(plot, remarks):
                data_plots.draw_influence(plot, panels)
    title = f"Jackknife{plan.flags.phrase()}, {output.percent(plan.level)} {plan.interval} interval"
    output.write(title, found.by, rows, form)


def _jackknife(sample: Sample, plan: Plan, name: str, remarks: Remarks) -> tuple[lo.JackknifeResult, Row]:
    with sample.analysed(remarks):
        remarks.progress.begin(f"Jackknife of {name}")
        scheme = scheme_for(plan.flags, sample)
        result = lo.jackknife(sample.data, sample.formula, scheme=scheme, rng=plan.seed.value)
        ends = result.interval(plan.level, dist=plan.interval.value, center=plan.center.value)
        remarks.progress.begin(f"se_of_se of {name}")
        error = se_of_se(result, sample, plan.flags, _NESTED_ROWS if is_nested(sample.tree) else SE_OF_SE_ROWS, remarks)
    if isinstance(scheme, lo.DeleteD) and scheme.is_random(result.n):
        remarks.notes += plan.seed.notes
    return result, result_row(sample, result, error, ends)


def _influence(sample: Sample, result: lo.JackknifeResult, flags: SchemeFlags) -> "Influence":
    from leaveout.render.data_plots import Influence

    changes, unit = result.replicates - result.estimate, sample.table.unit
    if flags.takes_single_rows or flags.blocks:
        lines = sample.table.lines[sample.rows][: len(changes)]
        return Influence(sample.title, changes, unit if flags.takes_single_rows else f"block from {unit}", lines)
    if clusters := sample.clusters:
        names = [visible(clusters.names[code]) for code in dict.fromkeys(clusters.codes[sample.rows].tolist())]
        return Influence(sample.title, changes, "cluster", names=names)
    return Influence(sample.title, changes, "subset" if flags.delete else "chunk")
