import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import leaveout as lo

RNG = np.random.default_rng(1)
TRIAL = pd.DataFrame({"x": RNG.normal(size=20), "y": RNG.gamma(2, size=20), "arm": list("ba" * 10)})
EXPONENTIAL = lo.Simulated(lambda x, rng: rng.exponential(x.mean(), len(x)))


def noisy(data, rng):
    """It changes its argument, and the order in which the labels come."""
    data["y"] += rng.normal(size=len(data))
    return data.iloc[rng.permutation(len(data))]


def test_the_mean_of_exponential_rows_has_its_gamma_distribution():
    """These 32 rows have the mean of mtcars' hp."""
    result = lo.bootstrap(np.linspace(50, 243.375, 32), "mean", scheme=EXPONENTIAL, n_resamples=20_000, rng=1)
    assert stats.kstest(result.replicates, stats.gamma(32, scale=146.6875 / 32).cdf).pvalue > 0.001
    assert result.se == pytest.approx(25.931, rel=0.02)
    assert result.interval() == pytest.approx((100.33, 201.70), abs=2.5)
    assert result.interval() == tuple(np.quantile(result.replicates, [(1 - 0.95) / 2, 1 - (1 - 0.95) / 2]))
    assert "Simulated(draw), 20,000 resamples, 95% percentile interval" in repr(result)
    assert result.pvalue(result.interval(0.9)[0]) == pytest.approx(0.1, abs=1e-3)
    assert result.interval(method="basic") == pytest.approx(2 * 146.6875 - np.array(result.interval())[::-1])
    assert result.test(null=146.6875).pvalue == pytest.approx(1)


def test_a_residual_bootstrap_has_the_classical_covariance():
    design = np.column_stack([np.ones(20), TRIAL.x])
    fitted = design @ np.linalg.lstsq(design, TRIAL.y)[0]
    residuals = TRIAL.y.to_numpy() - fitted
    scheme = lo.Simulated(lambda data, rng: {"x": data["x"], "y": fitted + rng.choice(residuals, 20)})
    result = lo.bootstrap(dict(TRIAL), "ols(y ~ x)", scheme=scheme, n_resamples=2000, rng=1)
    exact = residuals.var() * np.linalg.inv(design.T @ design)
    assert result.cov == pytest.approx(exact, abs=4 * np.sqrt(2 / 2000) * exact.max())


@pytest.mark.parametrize(
    ("formula", "function"),
    [
        ("median(y) / sd(x)", lambda d: d.y.median() / d.x.std()),
        ("sum(y) + count()", lambda d: d.y.sum() + len(d)),
        ('mean(y, where=arm == "a")', lambda d: d.y[d.arm == "a"].mean()),
        ("ols(y ~ arm)[arm[T.b]]", lambda d: d.y[d.arm == "b"].mean() - d.y[d.arm == "a"].mean()),
        ("ols(y ~ x | arm)[x]", lambda d: np.linalg.lstsq(np.c_[d.x, d.arm == "a", d.arm == "b"], d.y)[0][0]),
        ("corr(y, lag(y))", lambda d: d.y.autocorr()),
    ],
)
@pytest.mark.parametrize("draw", [noisy, lambda data, rng: noisy(data, rng)[: rng.integers(15, 20)]])
def test_a_formula_has_the_replicates_of_its_function(formula, function, draw):
    before = TRIAL.copy()
    ours, theirs = (
        lo.bootstrap(TRIAL, s, scheme=lo.Simulated(draw), n_resamples=8, rng=1) for s in (formula, function)
    )
    assert ours.replicates == pytest.approx(theirs.replicates)
    assert TRIAL.equals(before)


@pytest.mark.parametrize("statistic", ["mean(x) - mean(y)", lambda x, y: x.mean() - y.mean()])
@pytest.mark.parametrize("paired", [False, True])
def test_draw_gets_a_tuple_without_its_omitted_rows(statistic, paired):
    scheme = lo.Simulated(lambda data, rng: (data[0] * 2, data[1] + len(data[1])))
    options = {"scheme": scheme, "paired": paired, "nan_policy": "omit", "n_resamples": 2}
    with pytest.warns(lo.ResamplingWarning, match="Every replicate is the same"):
        result = lo.bootstrap(([1, np.nan, 5], [2, 9, 4]), statistic, **options)
    assert list(result.replicates) == [6 - (3 + 2 if paired else 5 + 3)] * 2


def test_a_draw_may_fill_one_array_again_and_again():
    array = np.empty(9)
    again = lo.Simulated(lambda x, rng: rng.standard_normal(out=array))
    fresh = lo.Simulated(lambda x, rng: rng.standard_normal(9))
    first, second = (lo.bootstrap(np.arange(9), "sd", scheme=s, n_resamples=5, rng=1) for s in (again, fresh))
    assert np.array_equal(first.replicates, second.replicates)


def test_simulating_an_autoregression_shows_the_bias_of_its_coefficient():
    scheme = lo.Simulated(lambda x, rng: signal.lfilter([1], [1, -0.6], rng.normal(size=100))[50:])
    result = lo.bootstrap(RNG.normal(size=50), "ols(x ~ lag(x))[lag(x)]", scheme=scheme, n_resamples=600, rng=1)
    assert result.replicates.mean() == pytest.approx(0.6 - (1 + 3 * 0.6) / 49, abs=4 * result.se / np.sqrt(600))


def test_a_resample_that_lacks_the_reference_level_has_no_coefficient():
    data = TRIAL.assign(arm=list("abc") * 6 + list("bc"))
    scheme = lo.Simulated(lambda data, rng: noisy(data, rng).query("arm != 'a'"))
    with pytest.raises(ValueError, match="fewer than two resamples"):
        lo.bootstrap(data, "ols(y ~ arm)[arm[T.c]]", scheme=scheme, n_resamples=5, on_error="drop")


def test_errors_of_the_statistic_can_be_dropped():
    def above(x):
        assert x.mean() >= 2
        return x.mean()

    with pytest.warns(lo.ResamplingWarning, match="first error was AssertionError"):
        result = lo.bootstrap([1, 3], above, scheme=EXPONENTIAL, n_resamples=50, on_error="drop", rng=1)
    means = lo.bootstrap([1, 3], "mean", scheme=EXPONENTIAL, n_resamples=50, rng=1).replicates
    assert result.replicates == pytest.approx(means[means >= 2])


def small(draw=noisy, **options):
    return lo.bootstrap(TRIAL, "mean(y)", scheme=lo.Simulated(draw), n_resamples=20, rng=1, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: small().interval(method="bca"), 'no BCa interval with Simulated.*"percentile" or'),
        (lambda: small().interval(method="expanded_percentile"), "no expanded percentile interval"),
        (lambda: small().pvalue(method="studentized"), "no studentized interval"),
        (lambda: small().se_of_se, "no scheme"),
        (lambda: small().se_of_se_jab, "no scheme"),
        (lambda: small(weights=np.ones(20)), "weights cannot be used with Simulated"),
        (lambda: small(direct=True), "simulated data"),
        (lambda: small(lambda data, rng: None), r"draw\(data, rng\) must be a sequence"),
        (lambda: small(lambda data, rng: data[["x"]]), r"draw\(data, rng\).*no column 'y'"),
        (lambda: small(lambda data, rng: data.shift()), r"missing in row 0 of draw\(data, rng\)"),
        (lambda: lo.jackknife(TRIAL, "mean(y)", scheme=lo.Simulated(noisy)), "for the bootstrap"),
        (lambda: lo.Simulated("normal"), "must be a function"),
    ],
)
def test_what_has_no_meaning_is_refused_with_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("statistic", "draw", "cause"),
    [
        ("max", lambda x, rng: rng.uniform(0, x.max(), len(x)), "a minimum or a maximum"),
        (lambda x: x.max(), lambda x, rng: rng.uniform(0, x.max(), len(x)), "edge of its resamples"),
        ("mean", lambda x, rng: x, "Every replicate is the same"),
    ],
)
@pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
def test_the_default_interval_is_withheld_where_it_cannot_cover(statistic, draw, cause):
    """Every resample's maximum is under the data's, and so under the true one."""
    result = lo.bootstrap(np.arange(1.0, 21), statistic, scheme=lo.Simulated(draw), n_resamples=999, rng=1)
    with pytest.warns(lo.ResamplingWarning, match=cause):
        assert np.isnan([*result.interval(), result.pvalue(1)]).all()
    assert result.interval(method="percentile") == pytest.approx(np.quantile(result.replicates, [0.025, 0.975]))
