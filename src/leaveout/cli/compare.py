"""The work of `leaveout compare`."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from leaveout.cli import output
from leaveout.cli.inputs import FormulaData, read_data
from leaveout.cli.options import CommonFlags
from leaveout.cli.output import LabelledRow, Notes, in_flags, visible, working
from leaveout.cli.resample import analyses_of, checked
from leaveout.cli.sampling import SchemeFlags
from leaveout.errors import InputError
from leaveout.resampling import equality
from leaveout.resampling.analyses import GroupResult, inference_step, interval_phrase
from leaveout.resampling.checks import tail
from leaveout.resampling.display import ResultRow, decimals_for, result_rows, rounded
from leaveout.resampling.distributions import t_quantile
from leaveout.resampling.equality import GroupJackknife


@dataclass(frozen=True)
class ComparedStatistic:
    groups: list[LabelledRow]
    test: ResultRow
    form: str
    difference: str
    """A sentence on the difference between the groups if there are just two, or else ""."""


def run_compare(
    common: CommonFlags, formulas: list[str], by: list[str], scheme: SchemeFlags, method: GroupJackknife
) -> None:
    if not by:
        raise InputError("there are no groups to compare. Pass --by with the column that labels them.")
    with working() as notes:
        data = read_data(common, formulas, by, scheme, notes)
        output.require_legible(common.plot, sum(len(each.grouped.groups) for each in data.formulas), "groups", most=200)
        by_formula = [_jackknifed(formula, method, notes) for formula in data.formulas]
        comparisons = [
            comparison
            for formula, results in zip(data.formulas, by_formula, strict=True)
            for comparison in _compare(formula, results, method, scheme.nested)
        ]
        interval = interval_phrase([result for results in by_formula for result in results], method.level)
        if common.plot:
            output.require_legible(common.plot, len(comparisons))
            _draw(common.plot, comparisons, method.center, interval, notes)
    if common.format != "table":
        output.write("", [], [((), comparison.test) for comparison in comparisons], common.format)
        return
    rows = [row for comparison in comparisons for row in comparison.groups]
    units = f"{scheme.phrase()} within" if scheme.cluster else " of"
    output.write(f"Jackknife{units} each group, {interval}", data.by, rows, common.format)
    print()
    for comparison in comparisons:
        print(f"Equality of {output.f_test_phrase(comparison.test)}, {comparison.form}")
        if comparison.difference:
            print(comparison.difference)


def _jackknifed(formula: FormulaData, method: GroupJackknife, notes: Notes) -> list[GroupResult]:
    """Jackknife one formula in each group. An error in any group stops the command, as the test needs them all."""
    notes.begin(f"Jackknife of {formula.text}", len(formula.grouped.groups))
    analyses = analyses_of(formula, method, equality.SUBSETS_SEED, notes)
    results = analyses.results(inference_step(method), with_basics=True)
    for result in results:
        for fault in result.faults:
            raise formula.input_error(result.group, fault.error)
    if len(results) < 2:
        problem = f"the only group is {results[0].group.name}, and a test needs two."
        raise formula.table.error(f"{problem} Pass --by with another column.")
    return checked(results, formula, notes)


def _compare(
    formula: FormulaData, results: list[GroupResult], method: GroupJackknife, nested: bool
) -> list[ComparedStatistic]:
    """Test one formula for equality across the groups. A model has a comparison for each coefficient."""
    names = [", ".join(result.group.labels) for result in results]
    try:
        equality.require_comparable([result.bound for result in results if result.bound], names, nested)
        groups = equality.side_by_side([(result.table, result.index) for result in results])
        test = equality.checked_f_test(groups, names, method.pooled)
    except ValueError as error:
        raise formula.table.error(f"{formula.text}: {in_flags(error)}") from None

    by_group = [_estimates(result, method.center) for result in results]
    differences = np.hstack(equality.difference(groups, test)).tolist()
    comparisons = []
    for index, row in enumerate(equality.rows_of(test, results[0].names, len(results))):
        difference, se = differences[index]
        sentence = _difference(names, difference, se, row["df2"], method.level) if len(results) == 2 else ""
        form = equality.form_name(test.is_pooled[index, 0])
        comparisons.append(ComparedStatistic([rows[index] for rows in by_group], row, form, sentence))
    return comparisons


def _estimates(result: GroupResult, center: str) -> list[LabelledRow]:
    columns = result.table.columns
    shown = {center: columns["theta"]} | {key: columns[key] for key in ("se", "low", "high")}
    rows = result_rows(result.names, result.n, shown, result.index)
    return [(result.group.labels, row) for row in rows]


def _difference(names: list[str], difference: float, se: float, df: float, level: float) -> str:
    if np.isnan(se):
        return ""
    margin = se * float(t_quantile(1 - tail(level), df))
    decimals = decimals_for(se)
    ends = f"{rounded(difference - margin, decimals)} to {rounded(difference + margin, decimals)}"
    return visible(
        f"Difference, {names[1]} less {names[0]}: {rounded(difference, decimals)}, se {rounded(se, decimals)}, "
        f"{output.percent(level)} interval {ends}"
    )


def _draw(path: Path, comparisons: list[ComparedStatistic], center: str, interval: str, notes: Notes) -> None:
    from leaveout.cli import plots

    panels = []
    for comparison in comparisons:
        names = [visible(", ".join(labels)) for labels, _ in comparison.groups]
        intervals = [(row["low"], row[center], row["high"]) for _, row in comparison.groups]
        panels.append(plots.Comparison(output.f_test_phrase(comparison.test), names, intervals))
    quantity = "corrected estimate" if center == "corrected" else "estimate"
    with output.drawing(path, notes):
        plots.draw_comparisons(path, panels, f"{quantity}, with its {interval}")
