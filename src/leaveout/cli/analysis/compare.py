"""The work of `leaveout compare`."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from leaveout.cli.analysis import output
from leaveout.cli.analysis.console import Remarks, in_flags, visible, working
from leaveout.cli.analysis.equal_groups import EqualGroups, in_batches
from leaveout.cli.analysis.inputs import GroupSample, read_samples
from leaveout.cli.analysis.output import LabelledRow
from leaveout.cli.options import Center, CommonFlags, OutputFormat, SchemeFlags
from leaveout.files.errors import InputError
from leaveout.formula.arrays import Array
from leaveout.resampling import equality
from leaveout.resampling.api import checked_jackknife
from leaveout.resampling.batch_results import has_regular_replicates
from leaveout.resampling.binding import Bound
from leaveout.resampling.checks import tail
from leaveout.resampling.display import ResultRow, decimals_for, rounded
from leaveout.resampling.distributions import t_quantile
from leaveout.resampling.jackknife import Jackknife


@dataclass(frozen=True)
class CompareFlags:
    scheme: SchemeFlags
    center: Center
    level: float
    pooled: bool


@dataclass(frozen=True)
class ComparedStatistic:
    groups: list[LabelledRow]
    test: ResultRow
    difference: str
    """A sentence, if there are just two groups."""


class _JackknifedGroup(NamedTuple):
    bound: Bound
    jackknife: equality.ComparedGroup
    low: Array
    high: Array


def run_compare(common: CommonFlags, formulas: list[str], by: list[str], flags: CompareFlags) -> None:
    if not by:
        raise InputError("there are no groups to compare. Pass --by with the column that labels them.")
    interval = f"{output.percent(flags.level)} t interval"
    with working() as remarks:
        file_samples = read_samples(common, formulas, by, flags.scheme, remarks)
        output.require_legible(common.plot, sum(map(len, file_samples.by_formula)), "groups", most=200)
        comparisons = []
        for samples in file_samples.by_formula:
            comparisons += _compare(samples, flags, remarks)
        if common.plot:
            output.require_legible(common.plot, len(comparisons))
            _draw(common.plot, comparisons, flags.center, interval, remarks)
    if common.format is not OutputFormat.table:
        output.write("", [], [((), comparison.test) for comparison in comparisons], common.format)
        return
    rows = [row for comparison in comparisons for row in comparison.groups]
    units = f"{flags.scheme.phrase()} within" if flags.scheme.clusters else " of"
    output.write(f"Jackknife{units} each group, {interval}", file_samples.by, rows, common.format)
    print()
    for comparison in comparisons:
        print(f"Equality of {_sentence(comparison.test)}{'' if flags.pooled else ', by Welch'}")
        if comparison.difference:
            print(comparison.difference)


def _compare(samples: list[GroupSample], flags: CompareFlags, remarks: Remarks) -> list[ComparedStatistic]:
    """One formula across the groups. A model has a comparison for each coefficient."""
    table = samples[0].table
    formula = samples[0].formula
    remarks.progress.begin(f"Jackknife of {formula}", len(samples))
    batched = in_batches(samples, partial(_jackknife_batch, flags), remarks.progress)
    groups = {}
    for position, sample in enumerate(samples):
        groups[sample.group.name] = batched.get(position) or _jackknife_alone(sample, flags, remarks)
    last = samples[-1].group.name
    if len(groups) < 2:
        raise table.error(f"the only group is {last}, and a test needs two. Pass --by with another column.")
    bounds = {name: group.bound for name, group in groups.items()}
    jackknives = {name: group.jackknife for name, group in groups.items()}
    statistics = bounds[last].names
    for name, bound in bounds.items():
        if bound.names != statistics:
            cure = "Every group needs the same levels."
            raise table.error(f"{formula} has other coefficients in {name} than in {last}. {cure}")
    try:
        with remarks.listening(formula):
            result = equality.compared(bounds, jackknives, flags.center.value, flags.pooled)
    except ValueError as error:
        raise table.error(f"{formula}: {in_flags(error)}") from None

    by_group = [_estimates(sample, groups[sample.group.name], flags) for sample in samples]
    comparisons = []
    for index, test in enumerate(equality.rows_of(result, statistics)):
        difference = _difference(samples, list(jackknives.values()), index, test, flags) if len(samples) == 2 else ""
        comparisons.append(ComparedStatistic([rows[index] for rows in by_group], test, difference))
    return comparisons


def _jackknife_alone(sample: GroupSample, flags: CompareFlags, remarks: Remarks) -> _JackknifedGroup:
    remarks.progress.begin(f"Jackknife of {sample.subject}")
    with sample.analysed(remarks):
        bound = sample.bound()
        core = checked_jackknife(bound, equality.SUBSETS_SEED, remarks.progress.watch)
    return _JackknifedGroup(bound, core, *core.interval(flags.level, "t", flags.center.value, None))


def _jackknife_batch(flags: CompareFlags, groups: EqualGroups) -> list[_JackknifedGroup | None]:
    """A batch raises no warnings. So its first regular group goes alone too, and raises those that all share."""
    batch = Jackknife(groups.statistic, groups.scheme)
    low, high = batch.interval(flags.level, "t", flags.center.value, None)
    bound = groups.first.bound()  # only its size and names are read
    regular = np.flatnonzero(has_regular_replicates(batch) & (batch.se[0] > 0)).tolist()
    results: list[_JackknifedGroup | None] = [None] * groups.count
    for data_set in regular[1:]:
        numbers = equality.GroupNumbers.of(batch, data_set)
        results[data_set] = _JackknifedGroup(bound, numbers, low[:, data_set, None], high[:, data_set, None])
    return results


def _estimates(sample: GroupSample, group: _JackknifedGroup, flags: CompareFlags) -> list[LabelledRow]:
    core = group.jackknife
    columns = {flags.center.value: getattr(core, flags.center), "se": core.se, "low": group.low, "high": group.high}
    rows = []
    for index, name in enumerate(group.bound.names):
        numbers = {key: float(values[index, 0]) for key, values in columns.items()}
        rows.append((sample.group.labels, {"statistic": name, "n": len(sample.rows), **numbers}))
    return rows


def _difference(
    samples: list[GroupSample], cores: list[equality.ComparedGroup], index: int, test: ResultRow, flags: CompareFlags
) -> str:
    differences, errors = equality.difference(cores[0], cores[1], flags.center.value, flags.pooled)
    difference = float(differences[index, 0])
    se = float(errors[index, 0])
    if np.isnan(se):
        return ""
    margin = se * float(t_quantile(1 - tail(flags.level), test["df2"]))
    decimals = decimals_for(se)
    first, second = (", ".join(sample.group.labels) for sample in samples)
    ends = f"{rounded(difference - margin, decimals)} to {rounded(difference + margin, decimals)}"
    return visible(
        f"Difference, {second} less {first}: {rounded(difference, decimals)}, se {rounded(se, decimals)}, "
        f"{output.percent(flags.level)} interval {ends}"
    )


def _sentence(test: ResultRow) -> str:
    pvalue = "p < 0.0001" if test["pvalue"] < 1e-4 else f"p = {test['pvalue']:#.3g}"
    df2 = f"{round(test['df2'], 1):.10g}"
    return visible(f"{test['statistic']}: F({test['df1']}, {df2}) = {test['f']:.2f}, {pvalue}")


def _draw(path: Path, comparisons: list[ComparedStatistic], center: Center, interval: str, remarks: Remarks) -> None:
    from leaveout.render import data_plots

    panels = []
    for comparison in comparisons:
        names = [visible(", ".join(labels)) for labels, _ in comparison.groups]
        intervals = [(row["low"], row[center], row["high"]) for _, row in comparison.groups]
        panels.append(data_plots.Comparison(_sentence(comparison.test), names, intervals))
    quantity = "corrected estimate" if center is Center.corrected else "estimate"
    with output.drawing(path, remarks):
        data_plots.draw_comparisons(path, panels, f"{quantity}, with its {interval}")
