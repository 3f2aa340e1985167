"""The commands that analyse a user's own file. Each imports its work when it runs, so that the others start quickly."""

from typing import Annotated

from typer import Option, Typer

from leaveout.cli import options
from leaveout.cli.options import BootstrapInterval, Center, CommonFlags, JackknifeInterval, SchemeFlags, SurveyFlags

_Column = str | None


def register(app: Typer) -> None:
    for command in (jackknife, bootstrap, compare, summarise):
        app.command(cls=options.DataCommand)(options.with_common_flags(command))


def jackknife(
    common: CommonFlags,
    formulas: options.Formulas,
    by: options.ByFlag = None,
    interval: Annotated[
        JackknifeInterval, Option(help="The distribution that gives the interval.")
    ] = JackknifeInterval.t,
    center: Annotated[
        Center | None, Option(help="The middle of the interval: corrected, or for a model or a survey the estimate.")
    ] = None,
    level: options.LevelFlag = 0.95,
    null: options.NullFlag = None,
    cluster: options.ClusterFlag = None,
    weights: options.WeightsFlag = None,
    strata: options.StrataFlag = None,
    fpc: options.FpcFlag = None,
    replicate_weights: Annotated[
        str | None, Option(metavar="PATTERN", help="A survey's columns of replicate weights, such as 'rw*'.")
    ] = None,
    scale: Annotated[
        str | None, Option(metavar="NUMBER", help="The variance's factor for --replicate-weights, such as 14/15.")
    ] = None,
    blocks: options.BlocksFlag = None,
    threshold: options.ThresholdFlag = None,
    delete: Annotated[int | None, Option(metavar="D", min=1, help="For quantiles: leave out D rows at a time.")] = None,
    subsets: Annotated[int | None, Option(metavar="N", min=2, help="The most subsets for --delete (10000).")] = None,
    seed: options.SeedFlag = None,
    se_of_se: options.SeOfSeFlag = None,
) -> None:
    """Estimate bias and standard error by leaving out rows."""
    from leaveout.cli.analysis.resample import JackknifeFlags, run_jackknife

    survey = SurveyFlags(weights, strata, fpc, replicate_weights, scale)
    scheme = SchemeFlags(cluster or [], blocks, threshold, delete, subsets, se_of_se, survey)
    flags = JackknifeFlags(scheme, options.choose_seed(seed), interval, center, level, null)
    run_jackknife(common, formulas, by or [], flags)


def bootstrap(
    common: CommonFlags,
    formulas: options.Formulas,
    by: options.ByFlag = None,
    interval: Annotated[BootstrapInterval, Option(help="The kind of interval.")] = BootstrapInterval.bca,
    level: options.LevelFlag = 0.95,
    resamples: Annotated[int, Option(metavar="N", min=2, max=10**9, help="How many resamples to draw.")] = 9999,
    seed: options.SeedFlag = None,
    null: options.NullFlag = None,
    cluster: options.ClusterFlag = None,
    weights: options.WeightsFlag = None,
    strata: options.StrataFlag = None,
    fpc: options.FpcFlag = None,
    blocks: options.BlocksFlag = None,
    threshold: options.ThresholdFlag = None,
    se_of_se: options.SeOfSeFlag = None,
    direct: Annotated[
        bool, Option("--direct", help="Draw no rows: far quicker for quantiles, and for few distinct rows.")
    ] = False,
) -> None:
    """Estimate bias, standard error and an interval by resampling rows."""
    from leaveout.cli.analysis.resample import BootstrapFlags, run_bootstrap

    scheme = SchemeFlags(cluster or [], blocks, threshold, se_of_se=se_of_se, survey=SurveyFlags(weights, strata, fpc))
    flags = BootstrapFlags(scheme, options.choose_seed(seed), resamples, interval, level, null, direct)
    run_bootstrap(common, formulas, by or [], flags)


def compare(
    common: CommonFlags,
    formulas: options.Formulas,
    by: options.ByFlag = None,
    center: Annotated[Center, Option(help="Which estimates to compare.")] = Center.estimate,
    level: options.LevelFlag = 0.95,
    cluster: options.ClusterFlag = None,
    welch: Annotated[bool, Option("--welch", help="Do not pool the groups' variances.")] = False,
) -> None:
    """Test that a statistic is equal across groups."""
    from leaveout.cli.analysis.compare import CompareFlags, run_compare

    run_compare(common, formulas, by or [], CompareFlags(SchemeFlags(cluster or []), center, level, pooled=not welch))


def summarise(
    common: CommonFlags,
    by: options.ByFlag = None,
    truth: Annotated[str | None, Option(metavar="VALUE", help="The true value: a number, or a column.")] = None,
    null: Annotated[
        str | None,
        Option(metavar="VALUE", help="What rejection tests where there is no p-value: a number, or a column."),
    ] = None,
    summary: Annotated[
        list[str] | None,
        Option(
            metavar="NAME[=FORMULA]", help="Such as bias, 'rejection(0.01)' or 'gain=mse / B.mse'. May be repeated."
        ),
    ] = None,
    estimate: Annotated[_Column, Option(metavar="COLUMN", help="The estimates, if not in 'estimate'.")] = None,
    se: Annotated[_Column, Option(metavar="COLUMN", help="Their standard errors, if not in 'se'.")] = None,
    low: Annotated[_Column, Option(metavar="COLUMN", help="The intervals' lower ends, if not in 'low'.")] = None,
    high: Annotated[_Column, Option(metavar="COLUMN", help="Their upper ends, if not in 'high'.")] = None,
    pvalue: Annotated[_Column, Option(metavar="COLUMN", help="The p-values, if not in 'pvalue'.")] = None,
    df: Annotated[_Column, Option(metavar="COLUMN", help="The degrees of freedom, if not in 'df'.")] = None,
    method: Annotated[_Column, Option(metavar="COLUMN", help="The methods' names, if not in 'method'.")] = None,
    replicate: Annotated[
        _Column, Option(metavar="COLUMN", help="The replicates' numbers, if not in 'replicate'.")
    ] = None,
    pool: Annotated[bool, Option("--pool", help="Let a replicate's number come twice in a group.")] = False,
    level: Annotated[
        float | None,
        Option(metavar="P", callback=options.checked_level, help="The confidence level: a study's own, or 0.95."),
    ] = None,
) -> None:
    """Summarise a simulation's replicates, with Monte Carlo standard errors.

    Where a flag names a column of numbers, it also takes a formula of columns, as in --se 'sqrt(v)'.
    Its value none says that the file has no such column.
    """
    from leaveout.cli.analysis.summarise import SummariseFlags, run_summarise, split_summaries

    roles = {
        "estimate": estimate,
        "se": se,
        "low": low,
        "high": high,
        "pvalue": pvalue,
        "df": df,
        "method": method,
        "replicate": replicate,
    }
    given = {role: column for role, column in roles.items() if column is not None}
    run_summarise(common, SummariseFlags(split_summaries(summary or []), by or [], given, truth, null, level, pool))
