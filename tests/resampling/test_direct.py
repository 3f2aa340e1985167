"""Resamples that are drawn directly have the distribution that all nⁿ resamples have."""

import pickle
from itertools import product

import brute
import numpy as np
import pytest
from scipy import stats

import leaveout as lo
from leaveout.resampling import bootstrap as engine
from leaveout.resampling import direct
from leaveout.resampling.binding import bind

pytestmark = pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")

DISTINCT = np.array([7.0, 1, 12, 2, 4])
TIED = np.array([7.0, 1, 7, 2, 1])
SMOOTH = np.random.default_rng(1).gamma(2, size=300)


def all_resamples(n):
    return np.array(list(product(range(n), repeat=n)))


def assert_same_distribution(drawn, enumerated):
    """Each line is one outcome, and every line of `enumerated` is as likely as another."""
    both = np.concatenate([np.reshape(lines, (len(lines), -1)) for lines in (enumerated, drawn)])
    _, outcomes = np.unique(np.round(both, 8) + 0.0, axis=0, return_inverse=True)
    probabilities = np.bincount(outcomes[: len(enumerated)]) / len(enumerated)
    counts = np.bincount(outcomes[len(enumerated) :], minlength=len(probabilities))
    assert len(counts) == len(probabilities), "an impossible value was drawn"
    assert stats.chisquare(counts, probabilities * len(drawn)).pvalue > 1e-4


def directly(data, statistic, n_resamples=30_000, **options):
    return lo.bootstrap(data, statistic, n_resamples=n_resamples, rng=1, direct=True, **options)


def rows_drawn_later(result):
    return np.concatenate([resamples[0].picks.listed[0] for _, resamples in result._core.draws()])


@pytest.mark.parametrize("x", [DISTINCT, TIED, DISTINCT[:4], TIED[:4], DISTINCT[:2]])
@pytest.mark.parametrize("ps", [[0.5], [0.3], [0], [1], [0.75, 0.1, 0.5, 1]])
def test_quantiles_are_jointly_as_by_enumeration(x, ps):
    result = directly(x, [f"quantile(x, {p})" for p in ps])
    assert_same_distribution(result.replicates, np.quantile(x[all_resamples(len(x))], ps, axis=-1).T)


@pytest.mark.parametrize(
    ("x", "formula", "function"),
    [
        (TIED, "mean", np.mean),
        (TIED, "sd", lambda x: x.std(ddof=1)),
        (TIED, "median(x) / mean(x)", lambda x: np.median(x) / x.mean()),
        (TIED, "trimmed_mean(x, 0.2)", lambda x: np.sort(x)[1:-1].mean()),
        (TIED, "max(x) - median(-x)", lambda x: x.max() + np.median(x)),
        (TIED, "gini", lambda x: np.abs(x - x[:, None]).mean() / (2 * x.mean())),
        (DISTINCT, "mean(x > 3)", lambda x: np.mean(x > 3)),
        (DISTINCT, "sum(x, where=x > 5)", lambda x: x[x > 5].sum()),
        (DISTINCT, "max(-x) - min(-x)", np.ptp),
    ],
)
def test_formulas_are_as_by_enumeration(x, formula, function):
    assert_same_distribution(directly(x, formula).replicates, [function(resample) for resample in x[all_resamples(5)]])


@pytest.mark.parametrize("values", [[0], [1, 0], [-2.5, np.inf], [0, 1, 2], [0, np.nan], [0, 1, np.nan]])
def test_two_values_are_numbered_as_more_are(values):
    column = np.random.default_rng(1).choice(np.array(values, dtype=float), size=12)
    assert np.array_equal(direct._numbered(column, most=3), np.unique(column, return_inverse=True)[1])


def test_rows_are_the_same_only_if_all_their_columns_are():
    x = np.array([0.0, 0, 1, 1, 1])
    y = np.array([3.0, 5, 3, 5, 5])
    expected = [np.cov(x[rows], y[rows])[0, 1] for rows in all_resamples(5)]
    assert_same_distribution(directly({"x": x, "y": y}, "cov").replicates, expected)


def test_samples_are_drawn_independently_each_in_its_own_way():
    x = DISTINCT[:4]
    y = TIED[:3]
    expected = np.median(x[all_resamples(4)], axis=-1)[:, None] - y[all_resamples(3)].mean(axis=-1)
    assert_same_distribution(directly((x, y), "median(x) - mean(y)").replicates, expected.ravel())


@pytest.mark.parametrize(("x", "formula"), [(TIED[:4], "mean"), (TIED[:4], "median"), (DISTINCT[:4], "min")])
def test_the_rows_that_are_drawn_later_are_as_by_enumeration(x, formula):
    rows = rows_drawn_later(directly(x, formula))
    assert_same_distribution(np.sort(rows), np.sort(all_resamples(4)))


RATINGS = {
    name: np.random.default_rng(seed).integers(top, size=80)
    for seed, (name, top) in enumerate({"y": 2, "a": 4, "b": 3}.items())
}


@pytest.mark.parametrize(
    "formula",
    [
        "quantile(a, 0.3) + max(a)",
        "kurtosis(a + 1e9)",
        "trimmed_mean(a, 0.13) / corr(a, b)",
        "median(a, where=y == 1) - trimmed_mean(a, 0.1, where=b > 0)",
        "auc(y, a) + spearman(a, b)",
        "ols(a ~ y + C(b))",
        "logit(y ~ a + b)",
    ],
)
def test_the_rows_that_are_drawn_later_give_the_replicates(formula, monkeypatch):
    monkeypatch.setattr(engine, "DRAWN_AT_ONCE", 400)
    result = directly(RATINGS, formula, 40)
    resamples = [{name: column[rows] for name, column in RATINGS.items()} for rows in rows_drawn_later(result)]
    expected = np.array([lo.jackknife(resample, formula).estimate for resample in resamples])
    assert result.replicates == pytest.approx(expected, abs=1e-6)
    assert result.bias == pytest.approx(expected.mean(axis=0) - result.estimate, abs=1e-6)


@pytest.mark.parametrize(
    ("data", "formula"),
    [
        (RATINGS, "mean(y) / sd(a)"),
        (RATINGS, "logit(y ~ a)"),
        (RATINGS, "trimmed_mean(a + b, 0.2)"),
        ((RATINGS["y"], SMOOTH, RATINGS["b"]), "mean(x1) - median(x2) * kurtosis(x3)"),
    ],
)
def test_leaving_out_each_kind_once_gives_the_whole_jackknife(data, formula):
    by_kind = directly(data, formula, 20)._core.jackknife
    whole = lo.jackknife(data, formula, scheme=lo.DeleteD(1))._core
    for name in ("se", "bias", "acceleration"):
        assert getattr(by_kind, name) == pytest.approx(getattr(whole, name), rel=1e-8)


def test_a_row_that_the_interval_cannot_do_without_is_named():
    with pytest.raises(ValueError, match="without row 2 "):
        directly([1, 1, 5, 1], "log_var").interval(method="bca")


def test_what_needs_the_rows_follows_its_definition():
    x = np.round(SMOOTH[:12])
    result = directly(x, "mean", 300)
    rows = rows_drawn_later(result)
    means = x[rows].mean(axis=-1)
    spreads = [means[(rows != j).all(-1)].std(ddof=1) for j in range(12)]
    assert result.se_of_se_jab == pytest.approx(brute.spread(spreads))
    pivots = (means - x.mean()) / stats.sem(x[rows], axis=-1)
    expected = x.mean() - np.quantile(pivots, [0.975, 0.025]) * stats.sem(x)
    assert result.interval(method="studentized") == pytest.approx(expected)
    assert pickle.loads(pickle.dumps(result)).interval() == result.interval()


def test_a_coefficient_that_resamples_lose_is_reported_as_with_rows():
    data = {"y": [0, 1] * 20 + [1], "g": ["a"] * 40 + ["b"]}
    with pytest.warns(lo.ResamplingWarning, match=r"g\[T.b\] cannot be identified"):
        result = directly(data, "ols(y ~ g)", 200)
    assert np.isfinite(result.se).tolist() == [True, False]


def test_a_large_sample_has_the_binomial_and_beta_laws():
    n = 100_001
    ones = directly(np.arange(n) < 4000, "sum", 5000).replicates
    assert (ones.mean(), ones.std()) == pytest.approx((4000, np.sqrt(4000 * 0.96)), abs=3)
    medians = directly(np.arange(n) / n, "median", 5000).replicates
    assert stats.kstest(medians, stats.beta(50_001, 50_001).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("data", "formula", "is_quicker"),
    [(SMOOTH, "median", True), (SMOOTH, "mean(x > 1)", True), (SMOOTH, "mean", False), (TIED, "mean", False)],
)
def test_it_is_the_default_without_a_seed_where_it_saves_time(data, formula, is_quicker, monkeypatch):
    monkeypatch.setattr("leaveout.resampling.api.seed_from", lambda rng: np.random.SeedSequence(1))

    def replicates(**options):
        return lo.bootstrap(data, formula, n_resamples=50, **options).replicates.tolist()

    bound = bind(data, formula, "raise")
    assert bool(direct.quicker_shortcuts(bound.statistic, bound.scheme)) == is_quicker
    assert replicates() == replicates(direct=is_quicker)
    assert replicates(rng=1) == replicates(direct=False)
    assert (replicates() != replicates(direct=False)) == is_quicker


def test_it_changes_nothing_for_moments_of_clusters():
    scheme = lo.Clusters(np.arange(300) // 10)
    with_rows = lo.bootstrap(SMOOTH, "sd", n_resamples=50, rng=1, scheme=scheme)
    assert directly(SMOOTH, "sd", 50, scheme=scheme).se == with_rows.se


@pytest.mark.parametrize(
    ("data", "statistic", "options", "message"),
    [
        (SMOOTH, "median(x) / mean(x)", {}, "direct=True needs few distinct rows.*Leave it out"),
        (DISTINCT, "mean", {}, "needs few distinct rows"),
        ((TIED, SMOOTH), "mean(x) - mean(y)", {}, "needs few distinct rows"),
        ({"x": SMOOTH, "y": -SMOOTH}, "median(x) - median(y)", {}, "quantiles of one column"),
        (SMOOTH, "median(x, where=x > 1)", {}, "needs few distinct rows"),
        (TIED, lambda x: np.median(x), {}, "needs a formula"),
        (TIED, "median(abs(x - median(x)))", {}, "inside a reducer"),
        (TIED, "mean", {"weights": DISTINCT}, "cannot be combined"),
        (TIED, "mean", {"scheme": lo.MovingBlocks(2)}, "cannot be combined"),
        (TIED, "median", {"scheme": lo.Clusters([1, 1, 2, 2, 3])}, "formula of moments"),
    ],
)
def test_it_is_refused_where_it_cannot_apply(data, statistic, options, message):
    with pytest.raises(ValueError, match=message):
        directly(data, statistic, **options)


def test_it_must_be_true_or_false():
    with pytest.raises(ValueError, match="direct must be True or False"):
        lo.bootstrap(TIED, "mean", direct="yes")
