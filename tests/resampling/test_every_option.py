"""Every kind of statistic, under every scheme and with every option, gives coherent numbers or names its cause."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import leaveout as lo

RNG = np.random.default_rng(11)
N = 96
DATA = pd.DataFrame(
    {"y": RNG.beta(2, 2, N), "g": np.arange(N) // 6, "t": np.arange(N) % 6, "arm": RNG.permutation(N) % 2}
)
DATA = DATA.assign(h=DATA.g % 2, w=RNG.uniform(1, 3, N), x=RNG.uniform(size=N))
DATA["b"] = (RNG.uniform(size=N) < DATA.x).astype(float)
FORMULAS = [
    *[
        "mean(y)",
        "sum(y) / 400",
        "sd(y, where=b)",
        "median(y)",
        "exp(-quantile(x, 0.4))",
        "trimmed_mean(y, 0.1)",
        "max(y)",
    ],
    *[
        "mean(abs(y - mean(y)))",
        "auc(b, x)",
        "gini(y)",
        "ols(b ~ x)[x]",
        "ols(y ~ x | t)[x]",
        "exp(poisson(b ~ 1 + y)[y])",
    ],
]
SUPPLIED = lo.ReplicateWeights(DATA.w.to_numpy()[:, None] * RNG.uniform(0.5, 1.5, (N, 30)), RNG.uniform(0.3, 0.5, 30))
UNITS = [None, lo.Clusters("g"), lo.Clusters("g", fpc=50), lo.Strata("h", "g")]
SERIES = [lo.MovingBlocks(3), lo.MovingBlocks(), lo.Threshold(1)]
DESIGNS = [
    *(
        (resample, scheme, weights)
        for resample in ("jackknife", "bootstrap")
        for scheme in UNITS
        for weights in (None, "w")
    ),
    *((resample, scheme, None) for resample in ("jackknife", "bootstrap") for scheme in SERIES),
    ("jackknife", lo.DeleteD(1), None),
    ("jackknife", lo.DeleteD(5, n_subsets=100), None),
    ("jackknife", lo.TwoWay("g", "t"), None),
    ("jackknife", lo.TwoWay("g", "t"), "w"),
    ("jackknife", SUPPLIED, "w"),
    ("bootstrap", lo.StationaryBlocks(2), None),
    ("bootstrap", lo.Simulated(lambda data, rng: data.sample(frac=1, replace=True, random_state=rng)), None),
]
INTERVALS = {
    "jackknife": [{}, {"df": 9}, {"dist": "normal"}, {"transform": "log"}, {"transform": "logit"}],
    "bootstrap": [{}, *({"method": name} for name in ("expanded_percentile", "bca", "percentile", "basic", "normal"))],
}
REFUSALS = "needs a statistic that is|There is no .* with Simulated|Use the jackknife|Pass weights too|fpc allow none"


def function(data, weights=None):
    return [np.average(data.y, weights=weights), np.average(data.x * data.y, weights=weights)]


def outcome(call, *arguments, **options):
    """What a call returns, or None if it is refused for a known cause; and whether it warns."""
    with warnings.catch_warnings(record=True, action="always", category=lo.ResamplingWarning) as caught:
        try:
            return call(*arguments, **options), bool(caught)
        except ValueError as error:
            assert re.search(REFUSALS, str(error)), error  # noqa: PT017
            return None, True


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
@pytest.mark.parametrize(("statistic", "by"), [(FORMULAS, None), (FORMULAS[:-1:3], "arm"), (function, "arm")])
@pytest.mark.parametrize(("resample", "scheme", "weights"), DESIGNS, ids=str)
def test_every_combination(resample, scheme, weights, statistic, by):
    more = {"n_resamples": 99} if resample == "bootstrap" else {}
    result, _ = outcome(getattr(lo, resample), DATA, statistic, by=by, scheme=scheme, weights=weights, rng=1, **more)
    if result is None:
        return
    np.testing.assert_allclose(np.diag(result.cov), result.se**2)
    for options in INTERVALS[resample]:
        check_intervals(result, options)
    if resample == "bootstrap" and by and statistic is not function:  # elsewhere it would take long
        check_intervals(result, {"method": "studentized"})

    test, has_warned = outcome(result.test, result.names[:2])
    assert 0 <= test.pvalue <= 1 or has_warned
    table, _ = outcome(result.influence)
    if table is not None:
        shares = table.groupby([*filter(None, [by]), "statistic"], sort=False).share.sum()
        np.testing.assert_allclose(shares[result.se > 0], 3 if isinstance(scheme, lo.TwoWay) else 1)


def check_intervals(result, options):
    plain, has_warned = outcome(result.interval, 0.6, **options)
    if plain is None:
        return
    low, high = plain
    is_given = ~np.isnan(low)
    assert is_given.all() or has_warned or np.isnan(result.se[~is_given]).all()
    np.testing.assert_allclose(result.interval(0.8, alternative="less", **options)[1], high)

    (wide_low, wide_high), has_warned = outcome(result.interval, 0.6, simultaneous=True, **options)
    is_wide_given = ~np.isnan(wide_low)
    assert (is_wide_given == is_given).all() or has_warned
    assert ((wide_low <= low) & (high <= wide_high))[is_wide_given].all()
    for null in (low - (high - low) / 20, low - 3 * (high - low)):
        null = np.where(np.isfinite(null), null, 0)
        is_rejected = result.pvalue(null, simultaneous=True, **options) < 0.4
        assert (is_rejected == ((null < wide_low) | (null > wide_high)))[is_wide_given].all()
