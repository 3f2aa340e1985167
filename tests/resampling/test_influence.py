"""Each unit's influence, and the plots of a result."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import leaveout as lo

RNG = np.random.default_rng(8)
N = 40
DATA = pd.DataFrame({"g": RNG.permutation(np.arange(N) % 8), "x": RNG.gamma(2, size=N), "z": RNG.normal(size=N)})
DATA = DATA.assign(y=DATA.x + RNG.normal(size=N), w=RNG.uniform(1, 3, N), h=DATA.g % 2, t=np.arange(N) % 5)
BY_G = lo.Clusters("g")


@pytest.mark.parametrize(
    "scheme", [None, BY_G, lo.MovingBlocks(3), lo.DeleteD(2), lo.Threshold(1), lo.TwoWay("g", "t")]
)
@pytest.mark.parametrize(("formula", "function"), [("sd(y)", pd.Series.std), ("median(y)", pd.Series.median)])
def test_without_is_the_estimate_without_the_unit(scheme, formula, function):
    table = lo.jackknife(DATA, formula, scheme=scheme).influence().iloc[::3]
    if isinstance(scheme, lo.TwoWay):
        left_out = [((DATA.g == g) | (g is None)) & ((DATA.t == t) | (t is None)) for g, t in table.label]
    else:
        left_out = [DATA.g == label if scheme is BY_G else DATA.index.isin(np.ravel(label)) for label in table.label]
    np.testing.assert_allclose(table.without, [function(DATA.y[~rows]) for rows in left_out])
    np.testing.assert_allclose(table.change, table.without - function(DATA.y), atol=1e-12)
    assert list(table.n) == [rows.sum() for rows in left_out]


def test_the_shares_of_a_mean_are_those_of_its_squares():
    squares = (DATA.y - DATA.y.mean()) ** 2
    np.testing.assert_allclose(lo.jackknife(DATA, "mean(y)").influence().share, squares / squares.sum())
    in_strata = (DATA.y - DATA.groupby("h").y.transform("mean")) ** 2
    table = lo.jackknife(DATA, "mean(y)", scheme=lo.Strata("h")).influence()
    np.testing.assert_allclose(table.share, in_strata / in_strata.sum())


def test_leverages_are_those_of_the_hat_matrix():
    table = lo.jackknife(DATA, ["ols(y ~ x + z)[x]", "mean(y)"], scheme=BY_G, weights="w").influence()
    roots = np.sqrt(DATA.w.to_numpy())
    matrix = np.column_stack([np.ones(N), DATA.x, DATA.z]) * roots[:, None]
    squares = DATA.w * smf.wls("x ~ z", DATA, weights=DATA.w).fit().resid ** 2
    by_row = pd.DataFrame({"h": np.diag(matrix @ np.linalg.pinv(matrix)), "partial": squares / squares.sum()})
    np.testing.assert_allclose(table[["leverage", "partial_leverage"]][:8], by_row.groupby(DATA.g, sort=False).sum())
    assert table.leverage[8:].isna().all()


def test_absorbed_effects_leave_the_partial_leverage_as_dummies_do():
    absorbed, dummies = (lo.jackknife(DATA, f"ols(y ~ x {end})[x]", scheme=BY_G) for end in ("| t", "+ C(t)"))
    columns = ["without", "share", "partial_leverage"]
    np.testing.assert_allclose(absorbed.influence()[columns], dummies.influence()[columns])


def test_labels_are_positions_in_the_whole_data():
    data = DATA.assign(y=DATA.y.mask(DATA.index == 2))
    table = lo.jackknife(data, "mean(y)", by="h", nan_policy="omit").influence()
    assert sorted(table.label) == [row for row in range(N) if row != 2]
    assert list(table.h) == list(data.h[table.label])
    assert list(lo.jackknife(([1, 2, 4], [5, 7]), "mean(x) - mean(y)").influence().label[2:4]) == [(0, 2), (1, 0)]


@pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
@pytest.mark.parametrize(
    "options", [{}, {"scheme": BY_G}, {"scheme": lo.Strata("h", "g"), "weights": "w"}, {"scheme": lo.Threshold(1)}]
)
def test_a_bootstrap_reads_the_resamples_that_lack_the_unit(options):
    """A sum of a row's indicator shows which resamples have that row."""
    data = DATA.assign(row=np.arange(N))
    formulas = ["sd(y)", *(f"sum(row == {row})" for row in range(N))]
    result = lo.bootstrap(data, formulas, n_resamples=400, rng=1, **options)
    table = result.influence().query("statistic == 'sd(y)'")
    for unit in table.itertuples():
        row = DATA.index[DATA.g == unit.label][0] if unit.n == 5 and np.ndim(unit.label) == 0 else np.min(unit.label)
        lacking = result.replicates[result.replicates[:, 1 + row] == 0, 0]
        assert (unit.without, unit.se_without) == pytest.approx((lacking.mean() - result.bias[0], lacking.std(ddof=1)))
    assert table.share.sum() == pytest.approx(1)


def test_the_bootstrap_s_influence_tends_to_the_jackknife_s():
    changes = lo.bootstrap(DATA, "mean(y)", by="h", n_resamples=40_000, rng=1).influence().change
    np.testing.assert_allclose(changes, lo.jackknife(DATA, "mean(y)", by="h").influence().change, atol=0.01)


def test_few_resamples_for_the_units_get_a_warning():
    with pytest.warns(lo.ResamplingWarning, match="resampling noise. Raise n_resamples to 800"):
        lo.bootstrap(DATA, "mean(y)", n_resamples=100, rng=1).influence()


@pytest.mark.parametrize(
    "scheme",
    [
        lo.MovingBlocks(3),
        lo.StationaryBlocks(2),
        lo.Clusters("g", fpc=20),
        lo.Simulated(lambda d, rng: d.sample(N, replace=True, random_state=rng)),
    ],
)
def test_resamples_that_lack_no_unit_are_refused(scheme):
    result = lo.bootstrap(DATA, "mean(y)", scheme=scheme, n_resamples=20, rng=1)
    for call in (result.influence, lambda: result.plot("influence")):
        with pytest.raises(ValueError, match=r"influence.* Use the jackknife"):
            call()


def test_the_plots_show_the_result_s_numbers():
    jackknife = lo.jackknife(DATA, "mean(y)", scheme=BY_G)
    np.testing.assert_allclose(jackknife.plot().axes[0].lines[0].get_ydata(), jackknife.influence().change)
    bootstrap = lo.bootstrap(DATA, "mean(y)", n_resamples=500, rng=1)
    figure = bootstrap.plot()
    assert [line.get_xdata()[0] for line in figure.axes[0].lines] == [bootstrap.estimate, *bootstrap.interval()]
    assert figure._repr_png_()[0].startswith(b"\x89PNG")


@pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
def test_the_jackknife_after_bootstrap_plot_has_the_quantiles_without_each_unit():
    result = lo.bootstrap(DATA, ["mean(y)", "sum(g == 3)"], scheme=BY_G, n_resamples=500, rng=1)
    change = result.influence().query("label == 3").change.iloc[0]
    lines = [dict(line.get_xydata()) for line in result.plot("influence").axes[0].lines[1::2]]
    lacking = result.replicates[result.replicates[:, 1] == 0, 0]
    assert [line[change] for line in lines] == pytest.approx(np.quantile(lacking, [0.05, 0.16, 0.5, 0.84, 0.95]))


def test_a_plot_that_cannot_be_drawn_is_refused():
    with pytest.raises(ValueError, match="kind must be 'influence'"):
        lo.jackknife(DATA, "mean(y)").plot("distribution")
    with pytest.raises(ValueError, match="up to 36 panels"):
        lo.jackknife({"g": np.arange(120) // 3, "x": np.arange(120)}, "mean", by="g").plot()


@pytest.mark.tools
def test_the_influence_of_summclust(r_data):
    cars = pd.read_csv(r_data / "mtcars.csv")
    table = lo.jackknife(cars, "ols(mpg ~ wt + hp)[hp]", scheme=lo.Clusters("carb")).influence().set_index("label")
    expected = [
        [7, 0.4995233514, 0.07795320755, -0.0292743115],
        [10, 1.184246615, 0.3792494707, -0.02486490971],
        [1, 0.3942081576, 0.358765509, -0.03955498119],
    ]
    np.testing.assert_allclose(table.loc[[1, 4, 8], ["n", "leverage", "partial_leverage", "without"]], expected, 1e-8)


def test_a_level_without_events_has_no_leverage():
    rng = np.random.default_rng(1)
    firm = np.arange(60) % 6
    data = {"firm": firm, "x": rng.normal(size=60), "y": rng.poisson(3, 60) * (firm > 0)}
    table = lo.jackknife(data, "poisson(y ~ x | firm)", scheme=lo.Clusters("firm")).influence()
    assert (table.leverage[0], table.leverage.sum()) == pytest.approx((0, 1))


def test_names_in_a_plot_stay_apart_and_within_the_axes():
    data = {"y": np.r_[np.zeros(37), 5, 5.1, 5.2], "site": [f"the site {number}" for number in range(40)]}
    (axes,) = lo.jackknife(data, "mean(y)", scheme=lo.Clusters("site")).plot().axes
    assert [text.get_text() for text in axes.texts] == ["the site 39"]
    assert all(axes.bbox.contains(*corner) for corner in axes.texts[0].get_window_extent().corners())


@pytest.mark.filterwarnings("ignore:.*se is 0")
def test_an_se_of_rounding_alone_has_no_shares():
    result = lo.jackknife(np.full(12, 0.7), "sum(x) / count()", weights=np.arange(1, 13) / 7)
    assert result.influence()["share"].isna().all()
