"""`leaveout bootstrap`."""

from typing import Annotated

from typer import Option

from leaveout.cli.data import options


def bootstrap(
    file: options.File,
    formulas: options.Formulas,
    by: options.By = None,
    interval: Annotated[
        options.BootstrapInterval, Option(help="The kind of interval.")
    ] = options.BootstrapInterval.bca,
    level: options.Level = 0.95,
    resamples: Annotated[int, Option(metavar="N", min=2, max=10**9, help="How many resamples to draw.")] = 9999,
    seed: options.Seed = None,
    cluster: options.Cluster = None,
    blocks: options.Blocks = None,
    threshold: options.Threshold = None,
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
    """Estimate bias, standard error and an interval by resampling rows."""
    from leaveout.cli.data import bootstraps

    source = options.Source(file, drop_missing, sheet, header, separator, decimal, encoding)
    flags = options.SchemeFlags(cluster, blocks, threshold, se_of_se=wants_se_of_se)
    plan = bootstraps.Plan(flags, options.seed_from(seed), resamples, interval, level)
    bootstraps.report(source, formulas, by or [], plan, form, plot)
