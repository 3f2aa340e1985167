"""The work of `leaveout bootstrap`."""

from dataclasses import dataclass
from pathlib import Path

import leaveout as lo
from leaveout.cli.data import output
from leaveout.cli.data.options import BootstrapInterval, Format, SchemeFlags, Source, UsedSeed
from leaveout.cli.data.plots import drawing, require_legible
from leaveout.cli.data.remarks import Remarks, working
from leaveout.cli.data.resampling import SE_OF_SE_ROWS, result_row, scheme_for, se_of_se, stage
from leaveout.cli.data.samples import Sample, read_samples
from leaveout.cli.data.watched import Watched
from leaveout.resampling.display import Row


@dataclass(frozen=True)
class Plan:
    flags: SchemeFlags
    seed: UsedSeed
    resamples: int
    interval: BootstrapInterval
    level: float


def report(source: Source, formulas: list[str], by: list[str], plan: Plan, form: Format, plot: Path | None) -> None:
    kind = f"{output.percent(plan.level)} {plan.interval.replace('bca', 'BCa')} interval"
    with working() as remarks:
        found = read_samples(source, formulas, by, plan.flags.cluster, remarks)
        samples, rows, panels = found.by_group(), [], []
        require_legible(plot, len(samples))
        for index, sample in enumerate(samples):
            result, row = _bootstrap(sample, plan, stage(samples, index), remarks)
            rows.append((sample.group.labels, row))
            if plot:
                panels.append((sample.title, result.replicates, result.estimate, (row["low"], row["high"])))
        remarks.notes += plan.seed.notes
        if plot:
            from leaveout.render import data_plots

            with drawing(plot, remarks):
                data_plots.draw_distributions(plot, [data_plots.Distribution(*panel) for panel in panels], kind)
    output.write(f"Bootstrap{plan.flags.phrase()}, {plan.resamples:,} resamples, {kind}", found.by, rows, form)


def _bootstrap(sample: Sample, plan: Plan, name: str, remarks: Remarks) -> tuple[lo.BootstrapResult, Row]:
    """Each group starts from the same seed, so that its numbers do not depend on which other groups there are."""
    progress, count = remarks.progress, plan.resamples
    with sample.analysed(remarks):
        progress.begin(f"Bootstrap of {name}", count)
        scheme = Watched(scheme_for(plan.flags, sample), progress.advance)
        result = lo.bootstrap(sample.data, sample.formula, n_resamples=count, scheme=scheme, rng=plan.seed.value)
        progress.begin(f"Interval of {name}", count)
        ends = result.interval(plan.level, method=plan.interval.value)
        progress.begin(f"se_of_se of {name}", count)
        error = se_of_se(result, sample, plan.flags, SE_OF_SE_ROWS, remarks)
    return result, result_row(sample, result, error, ends)
