"""The jackknife-after-jackknife from low-rank factors, against the sum over all pairs."""

from decimal import Decimal, localcontext
from itertools import combinations

import brute
import numpy as np
import pytest

import leaveout as lo
from leaveout.formula import leave_two_out
from leaveout.formula.low_rank import cross_approximation, interpolated_moments
from leaveout.formula.parse import parse
from leaveout.formula.statistic import FormulaStatistic
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.schemes import Scheme

pytestmark = pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")

N = 300
Z = np.random.default_rng(1).normal(size=(2, N))
DATA = {
    "normal": Z + 1,
    "lognormal": np.exp(2 * Z),
    "cauchy": np.random.default_rng(2).standard_cauchy((2, N)),
    "offset": Z + 1e6,
    "ties": np.round(2 * Z) + 5,
    "rare": (Z > 1.8).astype(float),
    "outlier": np.where(np.arange(N) == 5, 1e9, Z),
    "tiny": (Z + 1) * 1e-60,
}
FORMULAS = [
    "mean(x)",
    "sd(x)",
    "sd(x) + 0 * mean(x)",
    "cv(x)",
    "skewness(x)",
    "kurtosis(x)",
    "cov(x, y) / var_mle(x)",
    "corr(x, y)",
    "sd(x, where=y > 0)",
    "sum(x) * sd(y)",
    "median(x)",
    "quantile(x, 0.9) - quantile(x, 0.1)",
    "median(x, where=y > 0) / sd(y)",
    "max(x) - mean(x)",
]


@pytest.fixture(autouse=True)
def factors_from_few_rows(monkeypatch):
    monkeypatch.setattr(leave_two_out, "LEAST_ROWS", 20)


def textbook(data, statistic):
    """The jackknife that leaves pairs out of any statistic, even a quantile."""
    return lo.jackknife(data, statistic, scheme=lo.DeleteD(1))


def has_quick_se_of_se(result):
    return result._core.pairs.takes_linear_time


def over_all_pairs(data, formula, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(leave_two_out, "LEAST_ROWS", np.inf)
        patch.setattr(leave_two_out, "_FORMS", {})
        result = textbook(data, formula)
        return result.se_of_se, result.second_order, result.second_order_quenouille


def assert_as_over_all_pairs(result, data, formula, monkeypatch):
    se_of_se, *second_orders = over_all_pairs(data, formula, monkeypatch)
    assert result.se_of_se == pytest.approx(se_of_se, rel=1e-7, abs=0)
    estimates = np.array([result.second_order, result.second_order_quenouille])
    assert estimates == pytest.approx(np.array(second_orders), rel=1e-7, abs=1e-7 * np.min(result.se))


@pytest.mark.parametrize("kind", DATA)
def test_the_factors_agree_with_the_exact_sum_to_seven_digits(kind, monkeypatch):
    data = dict(zip("xy", DATA[kind], strict=True))
    for formula in FORMULAS:
        result = textbook(data, formula)
        assert has_quick_se_of_se(result), formula
        assert_as_over_all_pairs(result, data, formula, monkeypatch)


def test_the_factors_agree_with_recomputation():
    x = DATA["lognormal"][0, :40]
    result = textbook(x, "sd(x) / median(x)")
    assert has_quick_se_of_se(result)
    assert result.se_of_se == pytest.approx(brute.se_of_se(x, lambda x: x.std(ddof=1) / np.median(x)), rel=1e-9)


@pytest.mark.parametrize("formula", ["sd", "sqrt(var(x))"])
def test_the_second_order_keeps_its_digits(formula):
    with localcontext(prec=50):
        x = [Decimal(value) for value in DATA["lognormal"][0, :150]]
        n = len(x)
        total = sum(x)
        squares = sum(value**2 for value in x)

        def mean_sd(d):
            lacking = list(combinations(x, d))
            centred = [squares - sum(v**2 for v in rows) - (total - sum(rows)) ** 2 / (n - d) for rows in lacking]
            return sum((value / (n - d - 1)).sqrt() for value in centred) / len(lacking)

        expected = (n**2 * mean_sd(0) - 2 * (n - 1) ** 2 * mean_sd(1) + (n - 2) ** 2 * mean_sd(2)) / 2
    assert lo.jackknife(DATA["lognormal"][0, :150], formula).second_order == pytest.approx(float(expected), rel=1e-10)


@pytest.mark.parametrize("formula", ["abs(mean(x))", "sd(x) * (mean(x) > 0)", "round(mean(x) + 0.5) + sd(x)"])
@pytest.mark.parametrize("mean", [1e-5, 0.005, 0.012])
def test_a_kink_or_a_step_among_the_pairs_is_not_smoothed_over(formula, mean, monkeypatch):
    x = Z[0] - Z[0].mean() + mean
    result = textbook(x, formula)
    assert mean > 1e-5 or not has_quick_se_of_se(result)
    assert_as_over_all_pairs(result, x, formula, monkeypatch)


@pytest.mark.parametrize("formula", ["abs(mean(x) * mean(y) - {})", "(mean(x)^2 - mean(y)^2 > {}) + mean(y)"])
def test_a_kink_that_only_two_different_rows_reach_is_not_smoothed_over(formula, monkeypatch):
    for seed in range(12):
        columns = np.random.default_rng(seed).normal(size=(2, 150))
        data = dict(zip("xy", columns - columns.mean(axis=-1, keepdims=True), strict=True))
        for kink in np.geomspace(2e-5, 1e-3, 8):
            with_kink = formula.format(kink)
            assert_as_over_all_pairs(textbook(data, with_kink), data, with_kink, monkeypatch)


@pytest.mark.parametrize("formula", ["skewness(x)", "kurtosis(x)", "sd(x, where=y > 0)", "sd(x) / sd(y)"])
def test_data_with_few_distinct_rows_get_enough_factors(formula, monkeypatch):
    """Each kind of row may be in a pivot, and then the diagonal matches whatever the other entries are."""
    rng = np.random.default_rng(1)
    for _ in range(40):
        data = {"x": np.round(rng.normal(scale=rng.uniform(0.4, 1), size=200)), "y": rng.integers(2, size=200)}
        result = textbook(data, formula)
        assert has_quick_se_of_se(result)
        assert_as_over_all_pairs(result, data, formula, monkeypatch)


def test_only_the_formulas_that_need_it_are_summed_over_all_pairs(monkeypatch):
    formulas = ["sd(x)", "trimmed_mean(x, 0.1)", "median(x)"]
    result = textbook(Z[0], formulas)
    assert not has_quick_se_of_se(result)
    assert_as_over_all_pairs(result, Z[0], formulas, monkeypatch)


def test_a_callable_is_not_quick():
    assert not has_quick_se_of_se(lo.jackknife(Z[0], np.std))


def test_a_pair_without_a_value_is_named():
    x = np.r_[np.ones(98), 2, 3]
    with pytest.raises(ValueError, match=r"not finite without row 98 .*and one other row"):
        _ = lo.jackknife(x, "log(var(x))").se_of_se


def test_the_interval_of_a_logarithm_uses_the_factors(monkeypatch):
    monkeypatch.delattr("leaveout.formula.statistic.Statistic.leave_two_out")
    ends = lo.jackknife(Z[0], "sd").interval(center="second_order", transform="log")
    assert ends == pytest.approx(np.exp(lo.jackknife(Z[0], "log(sd(x))").interval(center="second_order")))


def test_a_data_set_has_the_same_bits_in_any_batch():
    def se_of_se(x):
        return Jackknife(FormulaStatistic([parse("sd(x)", of_data=True)], [{"x": x}]), Scheme()).se_of_se()

    assert se_of_se(Z).tolist() == np.hstack([se_of_se(Z[:1]), se_of_se(Z[1:])]).tolist()


def test_a_matrix_of_high_rank_has_no_factors():
    matrix = np.abs(np.subtract.outer(Z[0], Z[0]))
    assert cross_approximation(lambda row: matrix[row], matrix.diagonal(), [0], 1e-12) is None


@pytest.mark.parametrize("name", ["mean", "var", "sd", "var_mle", "sd_mle"])
@pytest.mark.parametrize("n", [4, 5, 30, 33, 60, 300])
def test_the_closed_forms_give_the_sum_over_all_pairs(name, n):
    rng = np.random.default_rng(n)
    normal = rng.normal(size=(3, n))
    with_outlier = np.r_[rng.normal(size=n - 1), 1e12]
    x = np.vstack(
        [normal, normal + 1e9, rng.standard_cauchy((3, n)), rng.integers(2, size=(3, n)), with_outlier, [7] * n]
    )
    formulas = [parse(text, of_data=True) for text in (f"{name}(x)", "median(x)", "sd(2 * x)")]
    statistic = FormulaStatistic(formulas, [{"x": x}])
    moments = np.array(Jackknife(statistic, lo.DeleteD(1)).pairs.moments)
    expected = np.array(statistic.leave_two_out())
    assert (np.abs(moments - expected) <= 1e-9 * np.abs(expected).max(axis=-1, keepdims=True) + 1e-15).all()
    alone = [Jackknife(FormulaStatistic(formulas, [{"x": line[None]}]), lo.DeleteD(1)).pairs.moments for line in x]
    assert np.array_equal(np.concatenate(alone, axis=2), moments)


@pytest.mark.parametrize("n", [40, 100, 500])
def test_interpolation_is_exact_to_rounding_wherever_it_says_so(n):
    """The root's branch point lies ever nearer to the data, until it is too near."""
    x = np.random.default_rng(n).exponential(size=n)
    x = np.linspace(0.05, 0.7, 40)[:, None] * x / x.max()

    def f(a, b):
        squares = a * a + b * b
        return squares / (1 + np.sqrt(1 - squares))

    with np.errstate(invalid="ignore"):
        means, squares, is_accurate = interpolated_moments(f, x)
    entries = f(x[:, :, None], x[:, None, :])[:, ~np.eye(n, dtype=bool)].reshape(-1, n, n - 1)[is_accurate]
    assert 20 < is_accurate.sum() < 40
    assert means[is_accurate] == pytest.approx(entries.mean(axis=-1), rel=1e-12, abs=0)
    assert squares[is_accurate] == pytest.approx(entries.var(axis=-1) * (n - 1), rel=1e-12, abs=0)


def test_no_pair_is_visited_for_a_component_that_has_no_use_for_them(monkeypatch):
    monkeypatch.delattr("leaveout.formula.statistic.Statistic.leave_two_out")
    result = lo.jackknife(Z[0, :100], ["sd(x)", "median(abs(x - median(x)))"])
    assert has_quick_se_of_se(result)
    assert result.se_of_se[0] == pytest.approx(brute.se_of_se(Z[0, :100], lambda x: x.std(ddof=1)), rel=1e-9)
    assert np.isnan(result.se_of_se[1])


def test_a_moment_of_a_constant_column_leaves_the_pairs_quick(monkeypatch):
    data = {"x": Z[0], "y": np.ones(N)}
    result = textbook(data, "sd(x) + sd(y)")
    assert has_quick_se_of_se(result)
    assert_as_over_all_pairs(result, data, "sd(x) + sd(y)", monkeypatch)
