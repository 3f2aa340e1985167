"""`leaveout compare`."""

from typing import Annotated

from typer import Option

from leaveout.cli.data import options


def compare(
    file: options.File,
    formulas: options.Formulas,
    by: options.By = None,
    center: Annotated[options.Center, Option(help="Which estimates to compare.")] = options.Center.estimate,
    level: options.Level = 0.95,
    drop_missing: options.DropMissing = False,
    form: options.Output = options.Format.table,
    plot: options.Plot = None,
    sheet: options.Sheet = None,
    header: options.Header = None,
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
) -> None:
    """Test that a statistic is equal across groups."""
    from leaveout.cli.data import comparisons

    source = options.Source(file, drop_missing, sheet, header, separator, decimal, encoding)
    comparisons.report(source, formulas, by or [], center, level, form, plot)
