"""The work of `leaveout compare`."""

import warnings
from pathlib import Path

import leaveout as lo
from leaveout.cli.analysis import output
from leaveout.cli.analysis.console import Remarks, in_flags, visible, working
from leaveout.cli.analysis.inputs import GroupSample, read_samples
from leaveout.cli.analysis.output import LabelledRow
from leaveout.cli.options import Center, CommonFlags, OutputFormat
from leaveout.files.errors import InputError
from leaveout.resampling.display import ResultRow


def run_compare(common: CommonFlags, formulas: list[str], by: list[str], center: Center, level: float) -> None:
    if not by:
        raise InputError("there are no groups to compare. Pass --by with the column that labels them.")
    interval = f"{output.percent(level)} t interval"
    with working() as remarks:
        found = read_samples(common, formulas, by, None, remarks)
        output.require_legible(common.plot, sum(map(len, found.by_formula)), "groups", most=200)
        estimates = []
        for samples in found.by_formula:
            estimates.append([_estimate(sample, center, level, remarks) for sample in samples])
        tests = [_test(samples, center, remarks) for samples in found.by_formula]
        if common.plot:
            _draw(common.plot, tests, estimates, center, interval, remarks)
    if common.format is OutputFormat.table:
        rows = [row for groups in estimates for row in groups]
        output.write(f"Jackknife of each group, {interval}", found.by, rows, common.format)
        print()
        for test in tests:
            print(f"Equality of {_sentence(test)}")
    else:
        output.write("", [], [((), test) for test in tests], common.format)


def _estimate(sample: GroupSample, center: Center, level: float, remarks: Remarks) -> LabelledRow:
    remarks.progress.begin(f"Jackknife of {sample.subject}")
    # The test warns of the same things, with cures that suit it.
    with sample.analysed(remarks), warnings.catch_warnings(action="ignore", category=lo.ResamplingWarning):
        result = lo.jackknife(sample.data, sample.formula)
        low, high = result.interval(level, center=center.value)
    row = {"statistic": sample.formula, "n": result.n, center.value: getattr(result, center), "se": result.se}
    return sample.group.labels, row | {"low": low, "high": high}


def _test(samples: list[GroupSample], center: Center, remarks: Remarks) -> ResultRow:
    table = samples[0].table
    formula = samples[0].formula
    if len(samples) < 2:
        only = samples[0].group.name
        raise table.error(f"the only group is {only}, and a test needs two. Pass --by with another column.")
    try:
        with remarks.listening(formula):
            test = lo.equality_test([sample.data for sample in samples], formula, center=center.value)
    except ValueError as error:
        raise table.error(f"{formula}: {in_flags(error)}") from None
    df1, df2 = test.df
    return {"statistic": formula, "f": test.statistic, "df1": df1, "df2": df2, "pvalue": test.pvalue}


def _sentence(test: ResultRow) -> str:
    pvalue = f"p = {test['pvalue']:#.3g}" if test["pvalue"] >= 1e-4 else "p < 0.0001"
    return visible(f"{test['statistic']}: F({test['df1']}, {test['df2']}) = {test['f']:.2f}, {pvalue}")


def _draw(
    path: Path,
    tests: list[ResultRow],
    estimates: list[list[LabelledRow]],
    center: Center,
    interval: str,
    remarks: Remarks,
) -> None:
    from leaveout.render import data_plots

    panels = []
    for test, groups in zip(tests, estimates, strict=True):
        names = [visible(", ".join(labels)) for labels, _ in groups]
        intervals = [(row["low"], row[center], row["high"]) for _, row in groups]
        panels.append(data_plots.Comparison(_sentence(test), names, intervals))
    quantity = "corrected estimate" if center is Center.corrected else "estimate"
    with output.drawing(path, remarks):
        data_plots.draw_comparisons(path, panels, f"{quantity}, with its {interval}")
