"""The commands that analyse a user's own file. Each imports its work when it runs, so that the others start quickly."""

from typing import Annotated, Literal

from typer import Option, Typer

from leaveout.cli import options
from leaveout.cli.options import Center, CommonFlags
from leaveout.errors import InputError

_Column = str | None


def register(app: Typer) -> None:
    for command in (jackknife, bootstrap, compare, summarise):
        app.command(cls=options.DataCommand)(options.with_common_flags(command))


def jackknife(
    common: CommonFlags,
    formulas: options.Formulas,
    by: options.ByFlag = None,
    interval: Annotated[Literal["t", "normal"], Option(help="The distribution that gives the interval.")] = "t",
    center: Annotated[
        Center | None, Option(help="A plain interval round this, in the place of the default interval.")
    ] = None,
    df: Annotated[
        float | None,
        Option(metavar="N", callback=options.checked_df, help="A plain t interval on so many degrees of freedom."),
    ] = None,
    transform: Annotated[
        Literal["log", "logit"] | None, Option(help="The interval's scale: log if positive, logit for a share.")
    ] = None,
    level: options.LevelFlag = 0.95,
    null: options.NullFlag = None,
    alternative: options.AlternativeFlag = "two-sided",
    simultaneous: options.SimultaneousFlag = False,
    test: options.TestFlag = None,
    influence: options.InfluenceFlag = False,
    cluster: options.ClusterFlag = None,
    nested: options.NestedFlag = False,
    two_way: Annotated[
        bool, Option("--two-way", help="Take two --cluster columns as crossed, such as firm and year.")
    ] = False,
    weights: options.WeightsFlag = None,
    strata: options.StrataFlag = None,
    fpc: options.FpcFlag = None,
    replicate_weights: Annotated[
        str | None, Option(metavar="PATTERN", help="A survey's columns of replicate weights, such as 'rw*'.")
    ] = None,
    scale: Annotated[
        str | None,
        Option(
            metavar="NUMBER", help="The variance's factor for --replicate-weights, such as 14/15, or each column's."
        ),
    ] = None,
    factors: Annotated[
        bool | None, Option("--factors/--no-factors", help="Whether --replicate-weights multiply the weights.")
    ] = None,
    blocks: options.BlocksFlag = None,
    circular: options.CircularFlag = True,
    threshold: options.ThresholdFlag = None,
    delete: Annotated[
        int | None, Option(metavar="D", min=1, help="Leave out D rows at a time. 1 is the textbook's jackknife.")
    ] = None,
    subsets: Annotated[int | None, Option(metavar="N", min=2, help="The most subsets for --delete (10000).")] = None,
    seed: options.SeedFlag = None,
    se_of_se: options.SeOfSeFlag = None,
) -> None:
    """Estimate bias and standard error by leaving out rows."""
    from leaveout.cli.resample import Request, run_resampling
    from leaveout.cli.sampling import SchemeFlags
    from leaveout.resampling.methods import JackknifeMethod

    if df is not None and interval == "normal":
        raise InputError("--df belongs to the t interval. Leave out --df or --interval normal.")
    scheme = SchemeFlags(
        cluster=cluster,
        nested=nested,
        two_way=two_way,
        weights=weights,
        strata=strata,
        fpc=fpc,
        replicate_weights=replicate_weights,
        scale=scale,
        factors=factors,
        blocks=blocks,
        circular=circular,
        threshold=threshold,
        delete=delete,
        subsets=subsets,
    )
    method = JackknifeMethod(
        level=level,
        alternative=alternative,
        simultaneous=simultaneous,
        dist=interval,
        center=center,
        df=df,
        transform=transform,
    )
    run_resampling(Request(common, formulas, by or [], scheme, method, seed, null, test or [], influence, se_of_se))


def bootstrap(
    common: CommonFlags,
    formulas: options.Formulas,
    by: options.ByFlag = None,
    interval: Annotated[
        options.BootstrapInterval | None, Option(help="The kind of interval. By default expanded_bca.")
    ] = None,
    level: options.LevelFlag = 0.95,
    resamples: Annotated[int, Option(metavar="N", min=2, max=10**9, help="How many resamples to draw.")] = 9999,
    seed: options.SeedFlag = None,
    null: options.NullFlag = None,
    alternative: options.AlternativeFlag = "two-sided",
    simultaneous: options.SimultaneousFlag = False,
    test: options.TestFlag = None,
    influence: options.InfluenceFlag = False,
    cluster: options.ClusterFlag = None,
    nested: options.NestedFlag = False,
    wild: Annotated[
        bool, Option("--wild", help="For ols with few clusters: give each one's residuals a random sign.")
    ] = False,
    wild_weights: Annotated[
        options.WildWeights | None, Option(help="Signs, or six values. By default webb, for under 10 clusters.")
    ] = None,
    weights: options.WeightsFlag = None,
    strata: options.StrataFlag = None,
    fpc: options.FpcFlag = None,
    blocks: options.BlocksFlag = None,
    circular: options.CircularFlag = True,
    stationary: Annotated[
        bool, Option("--stationary", help="For a time series: blocks of random lengths, whose mean --blocks may give.")
    ] = False,
    threshold: options.ThresholdFlag = None,
    on_error: Annotated[
        Literal["raise", "drop"], Option(help="With drop, leave out all resamples on which the statistic is undefined.")
    ] = "raise",
    se_of_se: options.SeOfSeFlag = None,
    direct: Annotated[
        bool, Option("--direct", help="Draw no rows: far quicker for quantiles, and for few distinct rows.")
    ] = False,
) -> None:
    """Estimate bias and standard error by resampling rows."""
    from leaveout.cli.output import in_flags
    from leaveout.cli.resample import Request, run_resampling
    from leaveout.cli.sampling import SchemeFlags
    from leaveout.resampling.methods import BootstrapMethod, WildMethod

    scheme = SchemeFlags(
        cluster=cluster,
        nested=nested,
        wild=wild,
        wild_weights=wild_weights,
        weights=weights,
        strata=strata,
        fpc=fpc,
        blocks=blocks,
        circular=circular,
        stationary=stationary,
        threshold=threshold,
    )
    kind = WildMethod if wild else BootstrapMethod
    try:
        method = kind(
            level=level,
            alternative=alternative,
            simultaneous=simultaneous,
            n_resamples=resamples,
            interval=interval or kind.interval,
            on_error=on_error,
            direct="always" if direct else "never",
        )
    except ValueError as error:
        raise InputError(in_flags(error)) from None
    run_resampling(Request(common, formulas, by or [], scheme, method, seed, null, test or [], influence, se_of_se))


def compare(
    common: CommonFlags,
    formulas: options.Formulas,
    by: options.ByFlag = None,
    center: Annotated[Center, Option(help="Which estimates to compare.")] = "estimate",
    level: options.LevelFlag = 0.95,
    cluster: options.ClusterFlag = None,
    nested: options.NestedFlag = False,
    pooled: Annotated[
        bool | None,
        Option("--pooled/--welch", help="Pool the variances, or not. By default Welch for a mean, else the larger p."),
    ] = None,
) -> None:
    """Test that a statistic is equal across groups."""
    from leaveout.cli.compare import run_compare
    from leaveout.cli.sampling import SchemeFlags
    from leaveout.resampling.equality import GroupJackknife

    method = GroupJackknife(level=level, center=center, pooled=pooled)
    run_compare(common, formulas, by or [], SchemeFlags(cluster=cluster, nested=nested), method)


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
    per_replicate: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=FORMULA", help="A formula over one replicate's statistics, for summaries. May be repeated."
        ),
    ] = None,
    statistic: Annotated[
        _Column, Option(metavar="COLUMN", help="The statistics' names for --per-replicate, if not in 'statistic'.")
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
    """Summarise the replicates of any simulation.

    Each summary has a Monte Carlo standard error.

    Where a flag names a column of numbers, it also takes a formula of columns, as in --se 'sqrt(v)'.
    Its value none says that the file has no such column.
    """
    from leaveout.cli.summarise import SummariseFlags, run_summarise, split_per_replicate, split_summaries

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
    summaries = split_summaries(summary or [])
    formulas = split_per_replicate(per_replicate or [])
    run_summarise(common, SummariseFlags(summaries, by or [], given, truth, null, level, pool, formulas, statistic))
