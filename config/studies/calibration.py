"""The designs of calibration.yaml: how each draws its data, and its call with no options beside the textbook's."""

import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import signal, special, stats

import leaveout as lo

RESAMPLES = 1999
WILD_RESAMPLES = 399
Rng = np.random.Generator
Columns = dict[str, np.ndarray]
Call = Callable[[Any, Rng], dict[str, float]]


# Data


def rows(population: Any, n: int) -> Callable[[Rng], np.ndarray]:
    return lambda rng: population.rvs(n, random_state=rng).astype(float)


def samples(*draws: Callable[[Rng], np.ndarray]) -> Callable[[Rng], tuple[np.ndarray, ...]]:
    return lambda rng: tuple(draw(rng) for draw in draws)


def clusters(rng: Rng, count: int, size: int = 10, treated: int = 0) -> Columns:
    """A third of the variance of y lies between clusters. Neither the treatment d nor x has an effect."""
    g = np.repeat(np.arange(count), size)
    y = rng.normal(0, 0.5**0.5, count)[g] + rng.normal(size=len(g))
    return {"g": g, "d": g < treated, "x": rng.normal(size=count)[g] + rng.normal(size=len(g)), "y": y}


def panel(rng: Rng, shared: float = 0.25, treated: int = 0) -> Columns:
    """20 firms by 10 years. That share of the variance of x and of y is the firm's, and as much is the year's."""
    firm, year = np.divmod(np.arange(200), 10)
    effects = rng.normal(size=(2, 20))[:, firm] + rng.normal(size=(2, 10))[:, year]
    x, y = np.sqrt(shared) * effects + np.sqrt(1 - 2 * shared) * rng.normal(size=(2, 200))
    return {"firm": firm, "year": year, "d": firm < treated, "x": x, "y": y}


def weighted_rows(rng: Rng, n: int) -> Columns:
    return {"y": rng.normal(size=n), "w": rng.uniform(1, 5, n)}


def pairs_in_strata(rng: Rng, count: int) -> Columns:
    """Two rows of each stratum, whose means lie evenly round 0."""
    stratum = np.repeat(np.arange(count), 2)
    return {"stratum": stratum, "y": rng.normal(np.linspace(-3, 3, count)[stratum])}


def with_replicate_weights(rng: Rng, count: int) -> Columns:
    """Each replicate leaves out one row of such a stratum, and doubles the other."""
    n = 2 * count
    factors = 1 - np.eye(n) + np.eye(n)[np.arange(n) ^ 1]
    return pairs_in_strata(rng, count) | {"w": np.ones(n)} | {f"r{row}": factors[row] for row in range(n)}


def series(rng: Rng, n: int, phi: float) -> np.ndarray:
    noise = rng.normal(size=n)
    noise[1:] *= np.sqrt(1 - phi**2)
    return signal.lfilter([1], [1, -phi], noise)


def correlated(rng: Rng, n: int, count: int, rho: float) -> Columns:
    columns = rho**0.5 * rng.normal(size=n) + (1 - rho) ** 0.5 * rng.normal(size=(count, n))
    return {f"x{number}": column for number, column in enumerate(columns, 1)}


def with_regressors(rng: Rng) -> Columns:
    return clusters(rng, 20) | correlated(rng, 200, 3, 0.5)


def in_domains(rng: Rng) -> Columns:
    return clusters(rng, 12) | {"domain": rng.integers(4, size=120), "w": rng.uniform(1, 3, 120)}


def some_events(rng: Rng, n: int, rate: float) -> np.ndarray:
    """Drawn again until there is an event, without which the log of the rate has no estimate."""
    while not (events := rng.random(n) < rate).any():
        pass
    return events.astype(float)


def exposure(rng: Rng, n: int, exposed: int, odds_ratio: float) -> Columns:
    e = np.arange(n) < exposed
    return {"e": e, "y": rng.random(n) < special.expit(np.log(odds_ratio) * e - 0.8)}


# Calls


def given(estimate: float, ends: tuple[float, float], **others: float) -> dict[str, float]:
    low, high = ends
    return {"estimate": estimate, "low": low, "high": high, "has_interval": float(not np.isnan(low)), **others}


def jackknife(statistic: Any, interval: dict[str, Any] | None = None, **options: Any) -> Call:
    def call(data: Any, rng: Rng) -> dict[str, float]:
        result = lo.jackknife(data, statistic, rng=rng, paired=False, **options)
        return given(result.estimate, result.interval(**interval or {}))

    return call


def bootstrap(statistic: Any, method: str = "expanded_bca", **options: Any) -> Call:
    def call(data: Any, rng: Rng) -> dict[str, float]:
        result = lo.bootstrap(data, statistic, n_resamples=RESAMPLES, rng=rng, paired=False, **options)
        return given(result.estimate, result.interval(method=method))

    return call


def plain_jackknife(statistic: Callable[[Columns], float], units: str | None = None, strata: str | None = None) -> Call:
    """The textbook's jackknife of rows or clusters, where leaveout has no name for it. Nothing is rescaled."""

    def call(data: Columns, rng: Rng) -> dict[str, float]:
        labels = data[units] if units else np.arange(len(data["y"]))
        distinct, first_rows = np.unique(labels, return_index=True)
        without = np.array([statistic({k: v[labels != unit] for k, v in data.items()}) for unit in distinct])
        stratum = data[strata][first_rows] if strata else np.zeros(len(distinct), dtype=int)
        m = np.bincount(stratum)[stratum]
        se = np.sqrt(np.sum((m - 1) / m * (without - np.bincount(stratum, without)[stratum] / m) ** 2))
        margin = se * stats.t.ppf(0.975, len(distinct) - len(set(stratum)))
        estimate = statistic(data)
        return given(estimate, (estimate - margin, estimate + margin))

    return call


def plain_draws_in_pairs(data: Columns, rng: Rng) -> dict[str, float]:
    """The percentile interval of the mean, from two draws of each stratum's two rows."""
    picks = 2 * data["stratum"] + rng.integers(2, size=(RESAMPLES, len(data["y"])))
    return given(data["y"].mean(), tuple(np.quantile(data["y"][picks].mean(axis=1), [0.025, 0.975])))


def finite_resamples_only(data: np.ndarray, rng: Rng) -> dict[str, float]:
    replicates = lo.bootstrap(data, "log(mean(x))", n_resamples=RESAMPLES, rng=rng).replicates
    return given(np.log(data.mean()), tuple(np.quantile(replicates[np.isfinite(replicates)], [0.025, 0.975])))


def scipy_bootstrap(statistic: Callable[..., Any]) -> Call:
    def call(data: Any, rng: Rng) -> dict[str, float]:
        arrays = data if isinstance(data, tuple) else (data,)
        result = stats.bootstrap(arrays, statistic, n_resamples=RESAMPLES, rng=rng)
        return given(statistic(*arrays, axis=-1), result.confidence_interval)

    return call


def equality(statistic: str, **options: Any) -> Call:
    return lambda data, rng: {"pvalue": lo.equality_test(data, statistic, **options).pvalue}


def se_of_se(statistic: str, name: str) -> Call:
    def call(data: np.ndarray, rng: Rng) -> dict[str, float]:
        result = lo.bootstrap(data, statistic, n_resamples=RESAMPLES, rng=rng)
        return {"se": result.se, "se_of_se": getattr(result, name)}

    return call


def family(resample: Callable[..., Any], statistic: Any, df: int, **options: Any) -> Call:
    """Which intervals cover their true value, which is 0; and the Wald test of that, by default and on `df`."""

    def call(data: Columns, rng: Rng) -> dict[str, float]:
        result = resample(data, statistic, rng=rng, **options)
        intervals = result.interval(simultaneous=True), result.interval()
        together, apart = ((low <= 0) & (high >= 0) for low, high in intervals)
        return {
            "all_cover": float(together.all()),
            "each_covers": float(apart.all()),
            "share_covered": apart.mean(),
            "wald_pvalue": result.test().pvalue,
            "plain_pvalue": result.test(df=df).pvalue,
        }

    return call


# Statistics as functions


def quantile(p: float) -> Callable[..., Any]:
    return lambda x, axis=-1: np.quantile(x, p, axis=axis)


def quartile_range(x: np.ndarray, axis: int = -1) -> Any:
    return np.subtract(*np.quantile(x, [0.75, 0.25], axis=axis))


def median_deviation(x: np.ndarray, axis: int = -1) -> Any:
    return np.median(np.abs(x - np.median(x, axis=axis, keepdims=True)), axis=axis)


def difference(statistic: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, y, axis=-1: statistic(x, axis=axis) - statistic(y, axis=axis)


def share_above_mean(x: np.ndarray, axis: int = -1) -> Any:
    return np.mean(x > x.mean(axis=axis, keepdims=True), axis=axis)


def share_above_median(x: np.ndarray, axis: int = -1) -> Any:
    return np.mean(x > np.median(x, axis=axis, keepdims=True), axis=axis)


def weighted_median(data: Columns) -> float:
    return np.quantile(data["y"], 0.5, weights=data["w"], method="inverted_cdf")


def mean_of_y(data: Columns) -> float:
    return data["y"].mean()


# Designs


@dataclass(frozen=True)
class Design:
    draw: Callable[[Rng], Any]
    default: Call
    textbook: Call | None = None
    scipy: Call | None = None
    _: KW_ONLY
    truth: float = 0


def by_jackknife(draw: Any, statistic: Any, peer: Any = None, truth: float = 0) -> Design:
    textbook = jackknife(statistic, scheme=lo.DeleteD(1))
    return Design(draw, jackknife(statistic), textbook, peer and scipy_bootstrap(peer), truth=truth)


def by_bootstrap(draw: Any, statistic: Any, peer: Any = None, truth: float = 0, **options: Any) -> Design:
    calls = bootstrap(statistic, **options), bootstrap(statistic, "bca", **options)
    return Design(draw, *calls, peer and scipy_bootstrap(peer), truth=truth)


def by_clusters(statistic: str, count: int, treated: int) -> Design:
    calls = jackknife(statistic, scheme=BY_G), jackknife(statistic, {"df": count - 1}, scheme=BY_G)
    return Design(partial(clusters, count=count, treated=treated), *calls)


def by_wild(statistic: str, count: int, treated: int = 0) -> Design:
    """The textbook's interval is the sandwich's, with t on one df less than the clusters."""

    def wild(data: Columns, rng: Rng) -> dict[str, float]:
        result = lo.bootstrap(data, statistic, scheme=lo.Wild("g"), n_resamples=WILD_RESAMPLES, rng=rng)
        return given(result.estimate, result.interval())

    def sandwich(data: Columns, rng: Rng) -> dict[str, float]:
        x = np.column_stack([*([data["d"]] if treated else []), data["x"], np.ones(len(data["y"]))])
        lines = np.linalg.pinv(x)
        n, k = x.shape
        scores = np.bincount(data["g"], lines[0] * (data["y"] - x @ (lines @ data["y"])))
        margin = stats.t.ppf(0.975, count - 1) * np.sqrt(count / (count - 1) * (n - 1) / (n - k) * scores @ scores)
        estimate = lines[0] @ data["y"]
        return given(estimate, (estimate - margin, estimate + margin))

    return Design(partial(clusters, count=count, treated=treated), wild, sandwich)


def by_two_ways(statistic: str, **options: Any) -> Design:
    def plain_sum(data: Columns, rng: Rng) -> dict[str, float]:
        """The textbook's V₁ + V₂ − V₁₂, which gives no interval where it is negative."""
        result = lo.jackknife(data, statistic, scheme=TWO_WAYS)
        firms, years, cells = ((len(t) - 1) * t.var() for t in np.split(result.replicates, [20, 30]))
        margin = np.sqrt(firms + years - cells) * special.stdtrit(9, 0.975)
        return given(result.estimate, (result.estimate - margin, result.estimate + margin))

    return Design(partial(panel, **options), jackknife(statistic, scheme=TWO_WAYS), plain_sum)


def by_stationary_blocks(statistic: str, n: int, phi: float, truth: float = 0) -> Design:
    calls = (bootstrap(statistic, method, scheme=lo.StationaryBlocks()) for method in ("expanded_bca", "percentile"))
    return Design(partial(series, n=n, phi=phi), *calls, truth=truth)


def by_blocks(resample: Callable[..., Call], n: int, phi: float, length: int | None, **textbook: Any) -> Design:
    default = resample("mean", scheme=lo.MovingBlocks(length))
    return Design(
        partial(series, n=n, phi=phi),
        default,
        resample("mean", scheme=lo.MovingBlocks(length, circular=False), **textbook),
    )


def by_test(statistic: str, *draws: Callable[[Rng], np.ndarray]) -> Design:
    def anova(data: tuple[np.ndarray, ...], rng: Rng) -> dict[str, float]:
        return {"pvalue": stats.f_oneway(*data).pvalue}

    calls = equality(statistic), equality(statistic, pooled=True, scheme=lo.DeleteD(1))
    return Design(samples(*draws), *calls, anova if statistic == "mean" else None)


def by_se_of_se(statistic: str, n: int) -> Design:
    return Design(rows(NORMAL, n), se_of_se(statistic, "se_of_se"), se_of_se(statistic, "se_of_se_jab"))


NORMAL = stats.norm()
WIDE = stats.norm(0, 3)
SKEWED = stats.expon()
COUNTS = stats.poisson(4)
# The median of the ratings is 4, but that of a small sample is often 3.
RATINGS = stats.rv_discrete(values=([1, 2, 3, 4, 5], [0.05, 0.15, 0.27, 0.33, 0.2])).freeze()
BY_G = lo.Clusters("g")
TWO_WAYS = lo.TwoWay("firm", "year")
IN_PAIRS = lo.Strata("stratum")
SUPPLIED = partial(lo.ReplicateWeights, [f"r{row}" for row in range(12)], 1 / 2)
FEW_SUBSETS = lo.DeleteD(5, n_subsets=50)
QUARTILE = NORMAL.ppf(0.75)
SD = partial(np.std, ddof=1)

DESIGNS = {
    "Sum of 50 rows": by_jackknife(rows(stats.norm(10, 2), 50), "sum", np.sum, truth=500),
    "Count in 100 rows": by_jackknife(rows(NORMAL, 100), "count(where=x > 0)", truth=50),
    "Function that sums 50 rows": by_jackknife(rows(stats.norm(10, 2), 50), lambda x: x.sum(), np.sum, truth=500),
    "Median of 25 rows": by_jackknife(rows(NORMAL, 25), "median", np.median),
    "Median of 100 skewed rows": by_jackknife(rows(SKEWED, 100), "median", np.median, truth=np.log(2)),
    "Median of 100 tied rows": by_jackknife(rows(COUNTS, 100), "median", np.median, truth=4),
    "90th percentile of 100 rows": by_jackknife(rows(NORMAL, 100), "quantile(x, 0.9)", quantile(0.9), NORMAL.ppf(0.9)),
    "Interquartile range of 100 rows": by_jackknife(
        rows(NORMAL, 100), "quantile(x, 0.75) - quantile(x, 0.25)", quartile_range, 2 * QUARTILE
    ),
    "Median deviation of 100 rows": by_jackknife(
        rows(NORMAL, 100), "median(abs(x - median(x)))", median_deviation, QUARTILE
    ),
    "Difference of medians of 20 and 50 rows": by_jackknife(
        samples(rows(NORMAL, 20), rows(NORMAL, 50)), "median(x) - median(y)", difference(np.median)
    ),
    "Difference of tied medians": by_jackknife(
        samples(rows(COUNTS, 50), rows(COUNTS, 50)), "median(x) - median(y)", difference(np.median)
    ),
    "Weighted median of 100 rows": Design(
        partial(weighted_rows, n=100), jackknife("median(y)", weights="w"), plain_jackknife(weighted_median)
    ),
    "Median of 50 clusters of two": Design(
        partial(clusters, count=50, size=2),
        jackknife("median(y)", scheme=BY_G),
        plain_jackknife(lambda data: np.median(data["y"]), "g"),
    ),
    "Share of 100 rows above their mean": by_jackknife(rows(NORMAL, 100), "mean(x > mean(x))", share_above_mean, 0.5),
    "Share of 30 ratings above their median": by_jackknife(
        rows(RATINGS, 30), "mean(x > median(x))", share_above_median, 0.2
    ),
    "Mean of 200 rows, from 50 subsets of 5": Design(
        rows(NORMAL, 200),
        jackknife("mean", scheme=FEW_SUBSETS),
        jackknife("mean", {"center": "corrected"}, scheme=FEW_SUBSETS),
    ),
    "Coefficient, 2 of 20 clusters treated": by_clusters("ols(y ~ d + x)[d]", 20, 2),
    "Coefficient, 4 of 50 clusters treated": by_clusters("ols(y ~ d + x)[d]", 50, 4),
    "Difference of 3 and 47 clusters": by_clusters("mean(y, where=d) - mean(y, where=not d)", 50, 3),
    "Domain in 4 of 40 clusters": by_clusters("mean(y, where=d)", 40, 4),
    "Odds ratio, 20 of 150 rows exposed": by_jackknife(
        partial(exposure, n=150, exposed=20, odds_ratio=3), "exp(logit(y ~ e)[e])", truth=3
    ),
    "Replicate weights of 6 strata": Design(
        partial(with_replicate_weights, count=6),
        jackknife("mean(y)", weights="w", scheme=SUPPLIED()),
        jackknife("mean(y)", weights="w", scheme=SUPPLIED(df=11)),
    ),
    "Function of 20 strata of two": Design(
        partial(pairs_in_strata, count=20),
        jackknife(mean_of_y, scheme=IN_PAIRS),
        plain_jackknife(mean_of_y, strata="stratum"),
    ),
    "Mean of a series, in blocks": by_blocks(jackknife, 200, 0.3, 20),
    "Mean of 20 firms by 10 years": by_two_ways("mean(y)"),
    "Slope in 20 firms by 10 years": by_two_ways("ols(y ~ x)[x]"),
    "The same, with independent rows": by_two_ways("ols(y ~ x)[x]", shared=0),
    "Two ways, with 2 of 20 firms treated": by_two_ways("ols(y ~ d)[d]", treated=2),
    "Mean of 1,000 rows, automatic blocks": by_blocks(jackknife, 1000, 0.5, None),
    # The bootstrap
    "Mean of 10 rows": by_bootstrap(rows(NORMAL, 10), "mean", np.mean),
    "Mean of 5 clusters": by_bootstrap(partial(clusters, count=5), "mean(y)", scheme=BY_G),
    "Mean of 10 clusters": by_bootstrap(partial(clusters, count=10), "mean(y)", scheme=BY_G),
    "Mean of 20 clusters": by_bootstrap(partial(clusters, count=20), "mean(y)", scheme=BY_G),
    "Slope in 20 clusters": by_bootstrap(partial(clusters, count=20), "ols(y ~ x)[x]", scheme=BY_G),
    "Difference of means of 8 and 40 rows": by_bootstrap(
        samples(rows(WIDE, 8), rows(NORMAL, 40)), "mean(x) - mean(y)", difference(np.mean)
    ),
    "Median of 15 rows": by_bootstrap(rows(NORMAL, 15), "median", np.median),
    "90th percentile of 60 rows": by_bootstrap(rows(NORMAL, 60), "quantile(x, 0.9)", quantile(0.9), NORMAL.ppf(0.9)),
    "Mean of 20 strata of two": Design(
        partial(pairs_in_strata, count=20), bootstrap("mean(y)", scheme=IN_PAIRS), plain_draws_in_pairs
    ),
    "Mean of a series, from blocks": by_blocks(bootstrap, 200, 0.3, 20, method="bca"),
    "Mean of 1,000 rows, stationary blocks": by_stationary_blocks("mean", 1000, 0.5),
    "Log of a rate of 0.02 in 40 rows": Design(
        partial(some_events, n=40, rate=0.02),
        bootstrap("log(mean(x))"),
        finite_resamples_only,
        scipy_bootstrap(lambda x, axis=-1: np.log(x.mean(axis=axis))),
        truth=np.log(0.02),
    ),
    "The same, as it is printed": Design(
        partial(some_events, n=40, rate=0.02),
        bootstrap("log(mean(x))", "expanded_percentile"),
        finite_resamples_only,
        truth=np.log(0.02),
    ),
    # The wild bootstrap
    "Wild, a slope in 6 clusters": by_wild("ols(y ~ x)[x]", 6),
    "Wild, 5 of 10 clusters treated": by_wild("ols(y ~ d + x)[d]", 10, 5),
    "Wild, 5 of 20 clusters treated": by_wild("ols(y ~ d + x)[d]", 20, 5),
    "Wild, 2 of 20 clusters treated": by_wild("ols(y ~ d + x)[d]", 20, 2),
    # No interval
    "Jackknife of a function's interquartile range": by_jackknife(rows(NORMAL, 50), quartile_range, truth=2 * QUARTILE),
    "Jackknife of a function's median deviation": by_jackknife(rows(NORMAL, 50), median_deviation, truth=QUARTILE),
    "Jackknife of 0 events in 30 rows": by_jackknife(lambda rng: np.zeros(30), "mean", np.mean, truth=0.02),
    "Bootstrap of a maximum": by_bootstrap(rows(stats.uniform(), 50), "max", np.max, truth=1),
    "Bootstrap of the 99th percentile of 50 rows": by_bootstrap(
        rows(NORMAL, 50), "quantile(x, 0.99)", quantile(0.99), NORMAL.ppf(0.99)
    ),
    "Bootstrap of 30 ratings above their median": by_bootstrap(rows(RATINGS, 30), "mean(x > median(x))", truth=0.2),
    "Bootstrap of 3 clusters": by_bootstrap(partial(clusters, count=3), "mean(y)", scheme=BY_G),
    "Bootstrap of a difference of 2 and 18 clusters": Design(
        partial(clusters, count=20, treated=2),
        bootstrap("mean(y, where=d) - mean(y, where=not d)", scheme=BY_G),
        bootstrap("mean(y, where=d) - mean(y, where=not d)", "bca", scheme=BY_G, on_error="drop"),
    ),
    # Limits
    "Jackknife of the sd of 20 exponential rows": by_jackknife(rows(SKEWED, 20), "sd", SD, truth=1),
    "Bootstrap of the sd of 20 exponential rows": by_bootstrap(rows(SKEWED, 20), "sd", SD, truth=1),
    "Bootstrap of the mean of 10 lognormal rows": by_bootstrap(
        rows(stats.lognorm(1), 10), "mean", np.mean, np.exp(0.5)
    ),
    "Jackknife of a function's median over its sd": by_jackknife(rows(NORMAL, 100), lambda x: np.median(x) / x.std()),
    "Jackknife of a function's share of ratings": by_jackknife(rows(RATINGS, 30), share_above_median, truth=0.2),
    "Jackknife in blocks that are too short": by_blocks(jackknife, 200, 0.8, 5),
    "Automatic blocks, short series": by_blocks(jackknife, 200, 0.3, None),
    "Automatic blocks, short series, long memory": by_blocks(jackknife, 200, 0.8, None),
    # Tests
    "Means; the group of 10 is wide, that of 40 narrow": by_test("mean", rows(WIDE, 10), rows(NORMAL, 40)),
    "Means; the group of 10 is narrow, that of 40 wide": by_test("mean", rows(NORMAL, 10), rows(WIDE, 40)),
    "Means; one of six groups of 15 is wide": by_test("mean", rows(WIDE, 15), *[rows(NORMAL, 15)] * 5),
    "Medians; the group of 15 is wide, that of 40 narrow": by_test("median", rows(WIDE, 15), rows(NORMAL, 40)),
    "Standard deviations of 10 and 40 exponential rows": by_test("sd", rows(SKEWED, 10), rows(SKEWED, 40)),
    "Coefficients of variation of four groups of 10": by_test("cv", *[rows(stats.gamma(2, loc=5), 10)] * 4),
    # Simultaneous intervals
    "Jackknife of 5 coefficients in 20 clusters": Design(
        with_regressors, family(lo.jackknife, "ols(y ~ x + x1 + x2 + x3)", 19, scheme=BY_G)
    ),
    "Jackknife of 4 domains in 12 clusters": Design(
        in_domains, family(lo.jackknife, "mean(y)", 11, by="domain", scheme=BY_G, weights="w")
    ),
    "Bootstrap of 4 correlated means of 30 rows": Design(
        partial(correlated, n=30, count=4, rho=0.7),
        family(lo.bootstrap, [f"mean(x{number})" for number in range(1, 5)], 29, n_resamples=RESAMPLES),
    ),
    # The bootstrap's se_of_se
    "Mean of 100 rows": by_se_of_se("mean", 100),
    "Mean of 1,000 rows": by_se_of_se("mean", 1000),
    "Mean of 5,000 rows": by_se_of_se("mean", 5000),
    "Standard deviation of 100 rows": by_se_of_se("sd", 100),
    "Standard deviation of 1,000 rows": by_se_of_se("sd", 1000),
}


def draw(rng: Rng, design: str) -> Any:
    return DESIGNS[design].draw(rng)


def truth(design: str) -> float:
    return DESIGNS[design].truth


def analyse(data: Any, rng: Rng, design: str, call: str) -> dict[str, float]:
    """The warnings say why there is no interval, which `has_interval` counts."""
    with warnings.catch_warnings(action="ignore"):
        return getattr(DESIGNS[design], call)(data, rng)
