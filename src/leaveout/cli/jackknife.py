"""`leaveout jackknife`."""

from typing import Annotated

from typer import Option

from leaveout.cli.data import options


def jackknife(
    file: options.File,
    formulas: options.Formulas,
    by: options.By = None,
    interval: Annotated[
        options.JackknifeInterval, Option(help="The distribution that gives the interval.")
    ] = options.JackknifeInterval.t,
    center: Annotated[options.Center, Option(help="The middle of the interval.")] = options.Center.corrected,
    level: options.Level = 0.95,
    cluster: options.Cluster = None,
    blocks: options.Blocks = None,
    threshold: options.Threshold = None,
    delete: Annotated[int | None, Option(metavar="D", min=1, help="For quantiles: leave out D rows at a time.")] = None,
    subsets: Annotated[int | None, Option(metavar="N", min=2, help="The most subsets for --delete (10000).")] = None,
    seed: options.Seed = None,
    wants_se_of_se: options.SeOfSe = None,
    drop_missing: options.DropMissing = False,
    form: options.Output = options.Format.table,
    plot: options.Plot = None,
    sheet: options.Sheet = None,
    header: options.Header = None,
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
) -> None:
    """Estimate bias and standard error by leaving out rows."""
    from leaveout.cli.data import jackknives

    source = options.Source(file, drop_missing, sheet, header, separator, decimal, encoding)
    flags = options.SchemeFlags(cluster, blocks, threshold, delete, subsets, wants_se_of_se)
    plan = jackknives.Plan(flags, options.seed_from(seed), interval, center, level)
    jackknives.report(source, formulas, by or [], plan, form, plot)
