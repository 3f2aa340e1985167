"""Closed forms equal recomputation, in exact arithmetic where rounding could hide a fault."""

import brute
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import leaveout as lo
from leaveout.formula.deletions import Pairs, Runs, Subsets
from leaveout.formula.draws import DrawnIndices
from leaveout.formula.moments import MomentForm
from leaveout.formula.parse import parse
from leaveout.formula.partition import Partition
from leaveout.formula.reducers import REDUCERS, Reducer
from leaveout.formula.resamples import ClusterDraws, RowDraws
from leaveout.formula.statistic import FormulaStatistic
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.schemes import DeleteD, Scheme
from leaveout.resampling.series_schemes import MovingBlocks

pytestmark = pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")


def size(x, y):
    return np.abs(x).max()


def sd(x):
    return np.sqrt(brute.var(x))


# Independent definitions, each with the scale on which float64 can be expected to get it right.
DEFINITIONS = {
    "mean(x)": (lambda x, y: brute.mean(x), size),
    "sum(x)": (lambda x, y: brute.mean(x) * len(x), size),
    "var(x)": (lambda x, y: brute.var(x), None),
    "sd(x)": (lambda x, y: sd(x), None),
    "var_mle(x)": (lambda x, y: brute.var(x, 0), None),
    "sd_mle(x)": (lambda x, y: np.sqrt(brute.var(x, 0)), None),
    "cov(x, y)": (brute.cov, lambda x, y: sd(x) * sd(y)),
    "corr(x, y)": (lambda x, y: brute.cov(x, y) / (sd(x) * sd(y)), lambda x, y: 1),
    "skewness(x)": (lambda x, y: float(brute.exact_moment(x, 3)) / brute.var(x, 0) ** 1.5, lambda x, y: 1),
    "kurtosis(x)": (lambda x, y: float(brute.exact_moment(x, 4)) / brute.var(x, 0) ** 2, None),
    "median(x)": (lambda x, y: np.median(x), size),
    "quantile(x, 0.3)": (lambda x, y: np.quantile(x, 0.3), None),
    "trimmed_mean(x, 0.2)": (lambda x, y: brute.trimmed_mean(x, 0.2), size),
    "trimmed_mean(x, 0)": (lambda x, y: brute.mean(x), size),
    "trimmed_mean(x, 0.49)": (lambda x, y: brute.trimmed_mean(x, 0.49), size),
    "min(x)": (lambda x, y: x.min(), None),
    "max(x)": (lambda x, y: x.max(), None),
    "mean(x > y)": (lambda x, y: np.mean(x > y), None),
    "mean(abs(x - median(x)))": (lambda x, y: brute.mean(np.abs(x - np.median(x))), size),
}


def call_of(name):
    """A formula that is this reducer alone."""
    reducer = REDUCERS[name]
    arguments = ["x", "y"][: reducer.columns]
    if reducer.takes_p:
        arguments.append("0.2")
    return f"{name}({', '.join(arguments)})"


def own_definition(name):
    reducer = REDUCERS[name]
    settings = [0.2] if reducer.takes_p else []
    return lambda x, y: reducer.function(*[x, y][: reducer.columns], *settings)


@st.composite
def columns(draw, n):
    """Data with ties, an offset and outliers, in any mix."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    x = rng.integers(0, 3, n) * 0.1 if draw(st.booleans()) else rng.normal(size=n)
    x += draw(st.sampled_from([0, 0, 5, -1e4, 1e9]))
    for outlier in draw(st.lists(st.sampled_from([1e3, 1e12, -1e12, 0]), max_size=2)):
        x[rng.integers(n)] = outlier
    return x


@st.composite
def selections(draw, n):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    length = draw(st.integers(1, n - 2))
    clusters = np.r_[0, 0, 1, 1, rng.integers(0, 2, n - 4)]
    return draw(
        st.sampled_from(
            [
                Runs(n, slice(0, n), 1),
                Runs(n, slice(1, n - length + 1), length),
                Pairs(n, slice(1, 3)),
                Subsets(n, rng.random((1, 6, n)).argsort()[..., :length]),
                RowDraws(DrawnIndices(rng.integers(0, n, (1, 10, n)))),
                ClusterDraws(Partition(clusters), DrawnIndices(rng.integers(0, 2, (1, 5, 2)))),
            ]
        )
    )


def rows_of(selection):
    """Worked out from each kind's own description."""
    if isinstance(selection, RowDraws):
        return list(selection.picks.listed[0])
    if isinstance(selection, ClusterDraws):
        members = [np.flatnonzero(selection.units.numbers == unit) for unit in range(len(selection.units))]
        return [np.concatenate([members[unit] for unit in units]) for units in selection.picks.listed[0]]
    return [np.delete(np.arange(selection.n), rows) for rows in selection.deleted[0]]


@pytest.mark.parametrize("text", DEFINITIONS)
@given(st.data(), st.integers(4, 11))
def test_each_reducer_equals_recomputation_on_every_kind_of_selection(text, data, n):
    x, y, selection = data.draw(columns(n)), data.draw(columns(n)), data.draw(selections(n))
    definition, scale = DEFINITIONS[text]
    statistic = FormulaStatistic([parse(text)], [{"x": x[None], "y": y[None]}])
    with np.errstate(all="ignore"):
        (varied,) = statistic.on({0: selection})
        for rows, value in zip([slice(None), *rows_of(selection)], [varied.base[0, 0], *varied.value[0]], strict=True):
            floor = 1e-11 * scale(x[rows], y[rows]) if scale else 1e-16
            assert value == pytest.approx(definition(x[rows], y[rows]), rel=1e-10, abs=floor, nan_ok=True)


def assert_follows_its_definition(name, selection, seed):
    x, y = np.random.default_rng(seed).gamma(3, size=(2, selection.n))
    definition = own_definition(name)
    statistic = FormulaStatistic([parse(call_of(name))], [{"x": x[None], "y": y[None]}])
    with np.errstate(all="ignore"):
        (varied,) = statistic.on({0: selection})
        expected = np.array([definition(x[rows], y[rows]) for rows in rows_of(selection)])
        assert varied.value[0] == pytest.approx(expected, rel=1e-9, abs=1e-10, nan_ok=True)
        assert varied.change[0] == pytest.approx(expected - definition(x, y), rel=1e-9, abs=1e-10, nan_ok=True)


@pytest.mark.parametrize("name", [name for name, reducer in REDUCERS.items() if reducer.function and name != "count"])
@given(st.integers(4, 11).flatmap(selections), st.integers(0, 2**32))
def test_every_reducer_follows_its_own_definition(name, selection, seed):
    assert_follows_its_definition(name, selection, seed)


def geometric_mean(x):
    return np.exp(np.log(x).mean(axis=-1))


def test_a_new_reducer_needs_only_its_definition(monkeypatch):
    monkeypatch.setitem(REDUCERS, "geometric_mean", Reducer(geometric_mean))
    x, y = np.random.default_rng(1).gamma(2, size=(2, 12))
    result = lo.jackknife(x, "geometric_mean")
    assert result.se == pytest.approx(brute.se(x, geometric_mean), rel=1e-12)
    assert result.se_of_se == pytest.approx(brute.se_of_se(x, geometric_mean), rel=1e-10)

    # Beside closed forms, with two samples, under other schemes, and in the bootstrap.
    text = "geometric_mean(x) / sd(x) - geometric_mean(y)"
    written_out = "exp(mean(log(x))) / sd(x) - exp(mean(log(y)))"
    for resample, options in [
        (lo.jackknife, {}),
        (lo.jackknife, {"scheme": DeleteD(2)}),
        (lo.bootstrap, {"n_resamples": 50, "rng": 1}),
        (lo.bootstrap, {"n_resamples": 50, "rng": 1, "scheme": MovingBlocks(3)}),
    ]:
        expected = resample((x, y), written_out, **options).replicates
        assert resample((x, y), text, **options).replicates == pytest.approx(expected, rel=1e-10)


def test_a_new_closed_form_is_used_and_is_held_to_its_definition(monkeypatch):
    def sem(x):
        return x.std(axis=-1, ddof=1) / np.sqrt(x.shape[-1])

    def add_sem(ddof):
        def from_sums(moments, x):
            squares, cancelled = moments.squares(x)
            return np.sqrt(squares / (moments.n - ddof) / moments.n), cancelled

        monkeypatch.setitem(REDUCERS, "sem", Reducer(sem, MomentForm(2, from_sums), least_n=2))

    leave_one_out = Runs(9, slice(0, 9), 1)
    add_sem(ddof=1)
    assert_follows_its_definition("sem", leave_one_out, seed=1)
    add_sem(ddof=0)
    with pytest.raises(AssertionError):
        assert_follows_its_definition("sem", leave_one_out, seed=1)


LEAVES = {
    "mean(x)": lambda d: d[:, 0].mean(),
    "sd(y)": lambda d: d[:, 1].std(ddof=1),
    "sum(x * y)": lambda d: d[:, 0] @ d[:, 1],
    "median(y)": lambda d: np.median(d[:, 1]),
    "kurtosis(x)": lambda d: np.mean((d[:, 0] - d[:, 0].mean()) ** 4) / d[:, 0].var() ** 2,
    "mean(abs(x - mean(x)))": lambda d: np.abs(d[:, 0] - d[:, 0].mean()).mean(),
}
COMBINATIONS = {  # all keep their operands positive
    "({} + {})": lambda a, b: a + b,
    "({} * {})": lambda a, b: a * b,
    "({} / {})": lambda a, b: a / b,
    "abs(-{} - 2 * {})": lambda a, b: a + 2 * b,
    "sqrt({} + {})": lambda a, b: np.sqrt(a + b),
    "log(1 + {} / {})": lambda a, b: np.log(1 + a / b),
    "exp(1 / (1 + {} * {}))": lambda a, b: np.exp(1 / (1 + a * b)),
    "({}^(1 / (1 + {})))": lambda a, b: a ** (1 / (1 + b)),
    "((-{})^2 + {})": lambda a, b: a**2 + b,
    "atanh(1 / (2 + {} + {}))": lambda a, b: np.arctanh(1 / (2 + a + b)),
}


def combine(how, left, right):
    return how.format(left[0], right[0]), lambda d: COMBINATIONS[how](left[1](d), right[1](d))


formulas = st.recursive(
    st.sampled_from(list(LEAVES.items())),
    lambda inner: st.builds(combine, st.sampled_from(list(COMBINATIONS)), inner, inner),
    max_leaves=5,
)


@given(formulas, st.integers(0, 2**32), st.integers(6, 9), st.sampled_from([1, 1, 1e4]))
def test_a_random_formula_gives_the_brute_force_jackknife(formula, seed, n, outlier):
    text, function = formula
    data = np.random.default_rng(seed).gamma(3, size=(n, 2))
    data[0] *= outlier
    replicates = brute.leave_one_out(data, function)
    floor = 1e-11 * np.abs(replicates).max()
    assume(np.isfinite(floor))
    result = lo.jackknife(data, text, scheme=DeleteD(1))
    assert result.replicates == pytest.approx(replicates, rel=1e-8)
    assert result.se == pytest.approx(brute.spread(replicates), rel=1e-7, abs=floor)
    assert result.corrected == pytest.approx(brute.corrected(data, function), rel=1e-7, abs=floor)
    assert result.se_of_se == pytest.approx(brute.se_of_se(data, function), rel=1e-6, abs=100 * floor)


@pytest.mark.parametrize(
    ("text", "slope"),
    [
        ("mean(x)", 1),
        ("sum(x) / sum(1)", 1),
        ("mean(x) - 1e12", 1),
        ("log(mean(x))", 1e-12),
        ("sqrt(mean(x))", 0.5e-6),
        ("mean(x)^2", 2e12),
        ("1 / mean(x)", 1e-24),
        ("exp(mean(x) / 1e12)", np.e * 1e-12),
    ],
)
def test_an_offset_costs_no_digits(text, slope):
    small = np.random.default_rng(1).integers(0, 64, 50) / 64
    assert lo.jackknife(small + 1e12, text).se == pytest.approx(slope * small.std(ddof=1) / 50**0.5, rel=1e-9, abs=0)


@pytest.mark.parametrize("text", ["mean", "sd", "skewness", "median", "trimmed_mean(x, 0.1)"])
def test_errors_do_not_change_when_the_data_are_shifted(text):
    small = np.random.default_rng(2).integers(0, 1024, 30) / 64
    plain, shifted = (lo.jackknife(x, text, scheme=DeleteD(1)) for x in (small, small + 1e13))
    assert (shifted.se, shifted.se_of_se) == pytest.approx((plain.se, plain.se_of_se), rel=1e-10)
    assert shifted.bias == pytest.approx(plain.bias, abs=1e-11)
    plain, shifted = (lo.bootstrap(x, text, n_resamples=200, rng=1) for x in (small, small + 1e13))
    assert (shifted.se, shifted.se_of_se_corrected) == pytest.approx((plain.se, plain.se_of_se_corrected), rel=1e-9)


def test_a_resample_of_zeros_has_a_mean_of_exactly_zero():
    x = np.array([0, 0, 0.1, 0.1, 0.1])
    zeros = sum(x[rows].sum() == 0 for rows in brute.resampled_rows(5, n_resamples=500, rng=1))
    assert np.isinf(lo.bootstrap(x, "1 / mean(x)", n_resamples=500, rng=1).replicates).sum() == zeros > 0


def test_an_order_statistic_tolerates_infinite_terms_in_its_tails():
    x = np.array([0.0, 1, 2, 3, 5, 8, 13, 21])
    with np.errstate(divide="ignore"):
        expected = brute.leave_one_out(np.log(x), np.median)
    assert lo.jackknife(x, "median(log(x))", scheme=DeleteD(1)).replicates == pytest.approx(expected)


def test_a_trimmed_mean_drops_an_outlier_whole_when_np_is_whole():
    x = np.r_[np.full(29, -1e15), np.arange(71.0)]
    assert lo.bootstrap(x, "trimmed_mean(x, 0.29)", n_resamples=9, rng=1).estimate == pytest.approx(20.5, rel=1e-12)


@pytest.mark.parametrize("n", [4, 37])
def test_a_data_set_gives_the_same_bits_in_a_batch_of_any_size(n):
    x = np.random.default_rng(3).gamma(2, size=(1000, n))
    texts = ["mean(x)", "log_cv(x)", "kurtosis(x)", "trimmed_mean(x, 0.2)", "cov(x, x^2)"]

    def results(batch):
        statistic = FormulaStatistic([parse(text) for text in texts], [{"x": x[batch]}])
        seeds = [np.random.SeedSequence(i) for i in range(1000)][batch]
        jackknife = Jackknife(statistic, Scheme())
        bootstrap = Bootstrap(statistic, Scheme(), 30, seeds)
        numbers = [jackknife.bias, jackknife.se, jackknife.se_of_se(), bootstrap.se, bootstrap.after.corrected]
        numbers += [Jackknife(statistic, scheme, seeds).se for scheme in (DeleteD(2, n_subsets=5), MovingBlocks(2))]
        if n == 4:
            numbers.append(bootstrap.inner_se.sum(axis=-1))
        return np.array(numbers)

    whole = results(slice(1000))
    for batch in [slice(0, 1), slice(500, 501), slice(3, 10), slice(993, 1000)]:
        np.testing.assert_array_equal(results(batch), whole[..., batch])


@pytest.mark.parametrize("scale", [1e-100, 1e-80, 1e80, 1e100])
@pytest.mark.parametrize("name", ["skewness", "kurtosis"])
def test_a_moment_ratio_does_not_depend_on_the_scale(name, scale):
    x = np.random.default_rng(1).gamma(2, size=12)
    assert lo.jackknife(x * scale, name).replicates == pytest.approx(lo.jackknife(x, name).replicates, rel=1e-10)
