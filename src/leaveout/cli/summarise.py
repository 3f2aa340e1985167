"""`leaveout summarise`."""

from typing import Annotated

from typer import Option

from leaveout.cli.data import options

_Column = str | None


def summarise(
    file: options.File,
    by: options.By = None,
    truth: Annotated[str | None, Option(metavar="VALUE", help="The true value: a number, or a column.")] = None,
    summary: Annotated[
        list[str] | None,
        Option(metavar="NAME[=FORMULA]", help="Such as bias, or 'rb=mean(se^2) / var(estimate)'. May be repeated."),
    ] = None,
    estimate: Annotated[_Column, Option(metavar="COLUMN", help="The estimates, if not in 'estimate'.")] = None,
    se: Annotated[_Column, Option(metavar="COLUMN", help="Their standard errors, if not in 'se'.")] = None,
    low: Annotated[_Column, Option(metavar="COLUMN", help="The intervals' lower ends, if not in 'low'.")] = None,
    high: Annotated[_Column, Option(metavar="COLUMN", help="Their upper ends, if not in 'high'.")] = None,
    pvalue: Annotated[_Column, Option(metavar="COLUMN", help="The p-values, if not in 'pvalue'.")] = None,
    method: Annotated[_Column, Option(metavar="COLUMN", help="The methods' names, if not in 'method'.")] = None,
    replicate: Annotated[
        _Column, Option(metavar="COLUMN", help="What pairs the methods' rows, if not 'replicate'.")
    ] = None,
    level: Annotated[
        float | None,
        Option(metavar="P", callback=options.checked_level, help="The confidence level: a study's own, or 0.95."),
    ] = None,
    drop_missing: options.DropMissing = False,
    form: options.Output = options.Format.table,
    plot: options.Plot = None,
    sheet: options.Sheet = None,
    header: options.Header = None,
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
) -> None:
    """Summarise a simulation's replicates, with Monte Carlo standard errors."""
    from leaveout.cli.data import replicates, summaries

    source = options.Source(file, drop_missing, sheet, header, separator, decimal, encoding)
    roles = {"estimate": estimate, "se": se, "low": low, "high": high, "pvalue": pvalue}
    roles |= {"method": method, "replicate": replicate}
    named = {role: column for role, column in roles.items() if column is not None}
    request = replicates.Request(summaries.parse_summaries(summary or []), by or [], named, truth, level)
    summaries.report(source, request, form, plot)
