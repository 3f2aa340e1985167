"""The work of `leaveout compare`."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import leaveout as lo
from leaveout.cli.data import output, terminal
from leaveout.cli.data.options import Center, Format, Source
from leaveout.cli.data.plots import drawing, require_legible
from leaveout.cli.data.remarks import Remarks, working
from leaveout.cli.data.samples import Sample, read_samples
from leaveout.cli.data.wording import in_flags
from leaveout.files.errors import InputError
from leaveout.readers.cells import shown
from leaveout.resampling.display import Row

if TYPE_CHECKING:
    from leaveout.render.data_plots import Comparison


def report(
    source: Source, formulas: list[str], by: list[str], center: Center, level: float, form: Format, plot: Path | None
) -> None:
    if not by:
        raise InputError("there are no groups to compare. Pass --by with the column that labels them.")
    kind = f"{output.percent(level)} t interval"
    with working() as remarks:
        found = read_samples(source, formulas, by, None, remarks)
        require_legible(plot, sum(map(len, found.by_formula)), "groups", most=200)
        groups = [[_estimate(sample, center, level, remarks) for sample in own] for own in found.by_formula]
        tests = [_test(own, center, remarks) for own in found.by_formula]
        if plot:
            from leaveout.render import data_plots

            with drawing(plot, remarks):
                panels = [_panel(test, own, center) for test, own in zip(tests, groups, strict=True)]
                data_plots.draw_comparisons(
                    plot, panels, f"{'corrected ' * (center is Center.corrected)}estimate, with its {kind}"
                )
    if form is Format.table:
        output.write(f"Jackknife of each group, {kind}", found.by, [group for own in groups for group in own], form)
        print("".join(f"\nEquality of {_sentence(test)}" for test in tests))
    else:
        output.write("", [], [((), test) for test in tests], form)


def _estimate(sample: Sample, center: Center, level: float, remarks: Remarks) -> output.Labelled:
    remarks.progress.begin(f"Jackknife of {sample.subject}")
    # The test warns of the same things, with cures that suit it.
    with sample.analysed(remarks), warnings.catch_warnings(action="ignore", category=lo.ResamplingWarning):
        result = lo.jackknife(sample.data, sample.formula)
        low, high = result.interval(level, center=center.value)
    row = {"statistic": sample.formula, "n": result.n, center.value: getattr(result, center), "se": result.se}
    return sample.group.labels, row | {"low": low, "high": high}


def _test(samples: list[Sample], center: Center, remarks: Remarks) -> Row:
    table, formula = samples[0].table, samples[0].formula
    if len(samples) < 2:
        only = ", ".join(map(shown, samples[0].group.labels))
        raise table.error(f"the only group is {only}, and a test needs two. Pass --by with another column.")
    try:
        with remarks.listening(formula):
            test = lo.equality_test([sample.data for sample in samples], formula, center=center.value)
    except ValueError as error:
        raise table.error(f"{formula}: {in_flags(str(error))}") from None
    return {"statistic": formula, "f": test.statistic, "df1": test.df[0], "df2": test.df[1], "pvalue": test.pvalue}


def _sentence(test: Row) -> str:
    pvalue = f"p = {test['pvalue']:#.3g}" if test["pvalue"] >= 1e-4 else "p < 0.0001"
    return terminal.visible(f"{test['statistic']}: F({test['df1']}, {test['df2']}) = {test['f']:.2f}, {pvalue}")


def _panel(test: Row, groups: list[output.Labelled], center: Center) -> "Comparison":
    from leaveout.render.data_plots import Comparison

    names = [terminal.visible(", ".join(labels)) for labels, _ in groups]
    return Comparison(_sentence(test), names, [(row["low"], row[center], row["high"]) for _, row in groups])
