"""Seeded calls of the methods that are asked for by name, and of the defaults that were right in release 0.2.

tests/stored/release_0_2/library.json has their numbers from commit 66964d0, and is never written again. There,
`circular=False` and a `df=` of the scheme's own were the only choices, and `se_of_se_jab` was called `se_of_se`.
"""

from functools import partial

import numpy as np
import pandas as pd

import leaveout as lo

INTERVALS = ["bca", "percentile", "basic", "normal", "studentized"]
SMOOTH = ["mean(y)", "sd(y)", "corr(x, y)", "sum(x) / sum(y)", "gini(y)", "auc(hit, y)", "trimmed_mean(y, 0.2)"]
ROUGH = ["sum(y)", "count(where=x > 1)", "median(y)", "max(y)", "quantile(y, 0.9) / mean(x)", "mean(y > mean(y))"]
MODELS = ["ols(y ~ x + arm)", "logit(hit ~ x)", "poisson(y ~ x)", "exp(logit(hit ~ x)[x])"]
PARTS = ['mean(y, where=arm == "a") - mean(y, where=arm == "b")']


def table(n=48):
    rng = np.random.default_rng(n)
    x = rng.gamma(2, size=n)
    rows = np.arange(n)
    columns = {"x": x, "y": x / 2 + rng.gamma(3, size=n), "hit": rng.integers(2, size=n), "w": rng.uniform(1, 5, n)}
    labels = {
        "arm": np.where(rows % 3, "a", "b"),
        "firm": np.r_[:12, rows[12:] ** 2 // 7 % 12],
        "region": rows // 16,
        "size": 40,
    }
    return pd.DataFrame(columns | labels)


def replicate_weights(data):
    return {f"r{firm}": data.w * (data.firm != firm) * 12 / 11 for firm in range(12)}


def textbook_jackknife(data, statistic, scheme):
    result = lo.jackknife(data, statistic, scheme=scheme)
    numbers = [result.estimate, result.bias, result.se, result.df, result.replicates[:3], result.interval()]
    numbers += [result.pvalue(1), result.interval(0.9, center="estimate")]
    if scheme == lo.DeleteD(1):
        numbers += [result.se_of_se, result.second_order]
    return numbers


def right_default(data, statistic, **options):
    result = lo.jackknife(data, statistic, **options)
    return [result.estimate, result.bias, result.se, result.df, result.cov, result.interval(), result.pvalue(1)]


def named_interval(data, statistic, df, **options):
    result = lo.jackknife(data, statistic, **options)
    intervals = [result.interval(df=df), result.interval(center="corrected"), result.interval(dist="normal")]
    return [result.estimate, result.bias, result.se, *intervals, result.pvalue(1, df=df)]


def named_centre(data, statistic, **options):
    result = lo.jackknife(data, statistic, rng=3, **options)
    return [result.bias, result.se, result.interval(center="corrected"), result.pvalue(1, center="estimate")]


def named_bootstrap(data, statistic, intervals, **options):
    result = lo.bootstrap(data, statistic, n_resamples=199, rng=7, **options)
    numbers = [result.estimate, result.bias, result.se, result.replicates[:3]]
    numbers += [result.interval(0.9, method=method) for method in intervals]
    numbers.append(result.pvalue(1, method=intervals[0]))
    if not options:
        numbers += [result.se_of_se_jab, result.se_of_se_corrected]
    return numbers


def studentized_in_strata(data, statistic):
    result = lo.bootstrap(data, statistic, n_resamples=199, rng=7, scheme=lo.Strata("region"))
    return [result.interval(method="studentized")]


def named_equality(data, statistic, **options):
    result = lo.equality_test(data.groupby("region"), statistic, **options)
    return [result.statistic, result.df[0], result.df[1], result.pvalue]


def spread_of(data):
    return [data.y.std(), data.y.mean() / data.x.mean()]


def cases():
    """Functions without arguments, by name. Each gives a list of numbers and arrays."""
    data = table()
    blocks = lo.MovingBlocks(4, circular=False)
    firms = {"scheme": lo.Clusters("firm")}
    survey = {"scheme": lo.Strata("region", clusters="firm", fpc="size"), "weights": "w"}
    designs = {"rows": {}, "firms": firms, "weights": {"weights": "w"}, "a survey": survey}
    supplied = {"scheme": lo.ReplicateWeights(replicate_weights(data), 11 / 12, df=11), "weights": "w"}

    cases = {}
    for formula in SMOOTH + ROUGH + MODELS + PARTS:
        cases[f"DeleteD(1) of {formula}"] = partial(textbook_jackknife, data, formula, lo.DeleteD(1))
        cases[f"blocks that do not wrap, of {formula}"] = partial(textbook_jackknife, data, formula, blocks)
    for formula in SMOOTH:
        for name, design in (designs | {"replicate weights": supplied}).items():
            cases[f"jackknife of {formula} by {name}"] = partial(right_default, data, formula, **design)
        for pooled in (True, False):
            cases[f"equality of {formula}, {pooled=}"] = partial(named_equality, data, formula, pooled=pooled)
    for formula in MODELS:
        cases[f"named intervals of {formula}"] = partial(named_interval, data, formula, 47)
        cases[f"named intervals of {formula} by firms"] = partial(named_interval, data, formula, 11, **firms)
    for name, statistic in {"a function": spread_of, "a nested reducer": "mean(abs(y - mean(y)))"}.items():
        cases[f"named centres of {name}"] = partial(named_centre, data, statistic)
    for formula in ("sd(y)", "median(y)"):
        subsets = lo.DeleteD(18, n_subsets=300)
        cases[f"named centres of {formula} by subsets"] = partial(named_centre, data, formula, scheme=subsets)
    for formula in ["sd(y)", "sum(y)", "median(y)", "max(y)", "ols(y ~ x)", "exp(mean(x))", *PARTS]:
        for name, design in (designs | {"blocks": {"scheme": blocks}}).items():
            intervals = INTERVALS[:-1] if "weights" in design else INTERVALS
            cases[f"bootstrap of {formula} by {name}"] = partial(named_bootstrap, data, formula, intervals, **design)
    cases["bootstrap of a function"] = partial(named_bootstrap, data[["x", "y"]], spread_of, INTERVALS[:-1])
    cases["studentized interval in strata"] = partial(studentized_in_strata, data, "mean(y)")
    return cases
