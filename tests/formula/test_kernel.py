"""The product under every scheme, and each quick path to it, against its definition."""

import numpy as np
import pytest
from scipy import stats

import leaveout as lo
from leaveout.formula import compiled, draws
from leaveout.formula.kernel import weighted_sums
from leaveout.resampling import bootstrap as engine

pytestmark = pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")

_rng = np.random.default_rng(1)
N = 60
DATA = {"x": _rng.gamma(2, size=N), "y": _rng.normal(size=N), "w": _rng.uniform(1, 3, N)}
SIZES = [3, 2, 12, 3, 1, 27, 12]
DATA["stratum"] = _rng.permutation(np.repeat(np.arange(len(SIZES)), SIZES))
DATA["population"] = np.array([9, 4, 100, 3, 1, 1e9, 20])[DATA["stratum"]]


@pytest.mark.parametrize("shape", [(3, 7, 11), (1, 300, 900), (2, 12, 21_000)])
@pytest.mark.parametrize("term_count", [1, 6, 7, 20])
@pytest.mark.parametrize("is_large_work", [False, True])
def test_the_product_is_the_plain_one_with_the_same_bits_in_any_batch(shape, term_count, is_large_work):
    rng = np.random.default_rng(2)
    weights = rng.poisson(1, shape).astype(np.uint8)
    terms = rng.gamma(2, size=(shape[0], term_count, shape[-1]))
    sums = weighted_sums(weights, terms, is_large_work)
    np.testing.assert_allclose(sums, np.einsum("dru,dtu->dtr", weights, terms), rtol=1e-12)
    assert np.array_equal(sums[-1:], weighted_sums(weights[-1:], terms[-1:], is_large_work))


@pytest.mark.parametrize("is_large_work", [False, True])
def test_an_infinite_term_leaves_no_finite_sum(is_large_work):
    terms = np.ones((1, 1, 300))
    terms[..., 7] = np.inf
    weights = np.ones((1, 2, 300), dtype=np.uint8)
    weights[0, 1, 7] = 0
    with np.errstate(invalid="ignore"):
        np.testing.assert_array_equal(weighted_sums(weights, terms, is_large_work), [[[np.inf, np.nan]]])


@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "w"}, {"scheme": lo.Clusters("stratum")}, {"scheme": lo.Strata("stratum", fpc="population")}],
)
def test_the_shape_of_the_work_alone_chooses_the_compiled_product(options, monkeypatch):
    calls = []
    add_products = compiled.add_products
    monkeypatch.setattr(compiled, "add_products", lambda *arrays: calls.append(add_products(*arrays)))

    def replicates():
        return lo.bootstrap(DATA, ["mean(x)", "corr(x, y)"], n_resamples=200, rng=1, **options).replicates

    by_blas = replicates()
    assert not calls  # though this process has loaded it
    monkeypatch.setattr(engine, "WORTH_COMPILING", 1000)
    assert replicates() == pytest.approx(by_blas, rel=1e-11)
    assert calls


@pytest.mark.parametrize("k", [10, 257, 40_001])
def test_fewer_picks_than_units_are_counted_as_they_are_listed(k, monkeypatch):
    monkeypatch.setattr(draws.WORKLOAD, "is_large", True)
    count = 2 + 2000 // k
    counted = draws.draw_indices([np.random.default_rng(1)], k, count, are_counted=True, size=k - 1)
    listed = draws.draw_indices([np.random.default_rng(1)], k, count, are_counted=False, size=k - 1)
    expected = np.apply_along_axis(np.bincount, -1, listed.listed, minlength=k)
    assert isinstance(counted, draws.CountedIndices)
    assert np.array_equal(counted.counts, expected)
    assert np.array_equal(listed.counts, expected)
    assert (expected.sum(axis=-1) == k - 1).all()


@pytest.mark.parametrize("k", [10, 300, 70_000])
def test_listed_picks_are_counted_alike_by_the_compiled_loop(k, monkeypatch):
    monkeypatch.setattr(draws.WORKLOAD, "is_large", True)
    listed = np.random.default_rng(1).integers(k, size=(2, 2 + 2000 // k, 7))
    expected = np.apply_along_axis(np.bincount, -1, listed, minlength=k)
    assert np.array_equal(draws.DrawnIndices(listed, k).counts, expected)


def test_rao_and_wu_draw_all_but_one_unit_of_each_stratum():
    scheme = lo.Strata("stratum", fpc="population")
    marks = [f"sum(row == {row})" for row in range(N)]
    sums = lo.bootstrap(DATA | {"row": np.arange(N)}, marks, scheme=scheme, n_resamples=2000, rng=3).replicates
    m = np.array(SIZES)[DATA["stratum"]]
    shrinkage = np.sqrt(1 - m / DATA["population"])
    is_sampled = shrinkage > 0
    assert sums[:, ~is_sampled] == pytest.approx(1)
    times = ((sums - 1 + shrinkage) * (m - 1))[:, is_sampled] / (m * shrinkage)[is_sampled]
    assert times == pytest.approx(times.round(), abs=1e-9)
    for stratum in np.unique(DATA["stratum"][is_sampled]):
        own = times[:, DATA["stratum"][is_sampled] == stratum].round()
        assert (own.sum(axis=-1) == SIZES[stratum] - 1).all()
        assert stats.chisquare(own.sum(axis=0)).pvalue > 1e-3
    assert np.abs(np.corrcoef(times.T)[np.not_equal.outer(*[DATA["stratum"][is_sampled]] * 2)]).max() < 0.12


@pytest.mark.parametrize("fpc", [None, "population"])
def test_scaled_terms_give_what_scaled_weights_give(fpc):
    data = {name: column[DATA["stratum"] != 4] for name, column in DATA.items()}
    options = {"weights": "w", "scheme": lo.Strata("stratum", fpc=fpc), "n_resamples": 50, "rng": 3}

    def by_definition(data, weights):
        mean = np.average(data["x"], weights=weights)
        rows = np.count_nonzero(weights)
        return mean, np.average((data["x"] - mean) ** 2, weights=weights) * rows / (rows - 1)

    expected = lo.bootstrap(data, by_definition, **options).replicates
    assert lo.bootstrap(data, ["mean(x)", "var(x)"], **options).replicates == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("values", [[0, 0, 0.1, 0.1, 0.1], [1e-9, 3e-9, 0.7, 0.7, 0.7]])
def test_a_resampled_mean_keeps_its_digits_far_from_the_median(values):
    expected = lo.bootstrap(values, lambda x: x.mean(), rng=1, n_resamples=2000).replicates
    assert (expected < 1e-8).any()
    assert lo.bootstrap(values, "mean", rng=1, n_resamples=2000).replicates == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize("circular", [True, False])
@pytest.mark.parametrize("length", [2, 5, 7, 23, 59])
@pytest.mark.parametrize("is_large_work", [False, True])
def test_summed_blocks_give_what_their_rows_give(length, circular, is_large_work, monkeypatch):
    if is_large_work:
        monkeypatch.setattr(engine, "WORTH_COMPILING", 1)
    options = {"scheme": lo.MovingBlocks(length, circular=circular), "n_resamples": 40, "rng": 1}
    expected = lo.bootstrap(DATA["x"], lambda x: (x.mean(), x.std(ddof=1), np.median(x)), **options).replicates
    assert lo.bootstrap(DATA["x"], ["mean", "sd", "median"], **options).replicates == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(
    ("data", "formula", "function"),
    [
        (DATA["x"], "mean", np.mean),
        ([1, 1, 1, 2, 1e9], "mean", np.mean),
        (DATA, "3 - 2 * mean(x) + mean(x * y) / 4", lambda d: 3 - 2 * d["x"].mean() + (d["x"] * d["y"]).mean() / 4),
        ((DATA["x"], DATA["y"][:9]), "mean(x) - 2 * mean(y)", lambda x, y: x.mean() - 2 * y.mean()),
        (DATA, "1 / mean(x)", lambda d: 1 / d["x"].mean()),
        (DATA, "mean(x) * mean(y)", lambda d: d["x"].mean() * d["y"].mean()),
    ],
)
def test_the_se_inside_a_resample_is_its_jackknife(data, formula, function):
    ours, theirs = (lo.bootstrap(data, statistic, n_resamples=60, rng=1) for statistic in (formula, function))
    for level in (0.2, 0.5, 0.8):
        expected = theirs.interval(level, method="studentized")
        assert ours.interval(level, method="studentized") == pytest.approx(expected, rel=1e-6)


def test_a_large_sample_gets_its_acceleration_from_groups():
    x = np.sort(np.random.default_rng(1).lognormal(0, 1.5, 3000))
    calls = []

    def mean(x):
        calls.append(len(x))
        return x.mean()

    low, high = lo.bootstrap(x, mean, n_resamples=999, rng=1).interval(method="bca")
    assert len(calls) < 999 + 520
    exact = lo.bootstrap(x, "mean", n_resamples=999, rng=1)
    assert (low, high) == pytest.approx(exact.interval(method="bca"), abs=0.03 * exact.se)
    assert abs(exact.interval(method="percentile")[1] - high) > 0.1 * exact.se
