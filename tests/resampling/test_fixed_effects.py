"""Absorbed fixed effects, offsets and reference levels, against refits with a dummy for every level."""

import pickle
import tracemalloc

import brute_weighted as slow
import numpy as np
import pandas as pd
import pytest

import leaveout as lo
from leaveout.formula.regression import absorbed

pytestmark = pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")


def panel(seed):
    """An unbalanced panel with singletons, weights of 0, and firms that have no events."""
    rng = np.random.default_rng(seed)
    firm = np.repeat(np.arange(12), [1, 1, 2, 3, 4, 4, 5, 5, 5, 6, 6, 6])
    n = len(firm)
    data = pd.DataFrame({"firm": firm, "year": rng.integers(4, size=n), "state": firm // 2, "x": rng.normal(size=n)})
    data["z"] = rng.normal(firm)
    data["t"] = rng.uniform(1, 3, n)
    data["y"] = data.x + rng.normal(firm)
    data["k"] = (1 + rng.poisson(2 * data.t)) * (firm != 5)
    data["w"] = rng.gamma(3, size=n) * (rng.random(n) > 0.05)
    data["mixed"] = rng.integers(8, size=n)
    data["half"] = rng.permutation(np.arange(n) % 2)
    data["own"] = np.where(firm == 11, rng.normal(size=n), firm)  # without firm 11, the effects absorb it
    return data.sample(frac=1, random_state=seed, ignore_index=True).assign(row=np.arange(n))


def dummies(data, factors):
    return np.hstack([pd.get_dummies(data.groupby(term.split(":")).ngroup()) for term in factors.split(" + ")]) * 1.0


def refit(data, model, factors, weights, slopes=("x", "z")):
    """The slopes, the columns, and the working weights. A slope that the other columns span is NaN."""
    columns = np.c_[data[list(slopes)], dummies(data, factors)]
    offset = np.log(data.t.to_numpy())
    if model == "ols":
        working = weights
        beta = np.linalg.lstsq(columns * np.sqrt(weights)[:, None], (data.y - offset) * np.sqrt(weights))[0]
    else:
        k = data.k.to_numpy()
        levels = columns[:, len(slopes) :]
        weights = weights * ~levels[:, (weights * k) @ levels == 0].any(axis=1)  # a level without events has the mean 0
        eta = np.log(k + 0.5)
        for _ in range(15):
            working = weights * np.exp(eta)
            response = (eta - offset + k / np.exp(eta) - 1) * np.sqrt(working)
            beta = np.linalg.lstsq(columns * np.sqrt(working)[:, None], response)[0]
            eta = np.where(weights > 0, columns @ beta + offset, 0)
    used = columns[weights > 0]
    is_identified = np.diag(np.linalg.pinv(used, rcond=1e-10) @ used) > 1 - 1e-9
    return np.where(is_identified, beta, np.nan)[: len(slopes)], columns, working


def formula(model, factors, slopes="x + z", where=""):
    return f"{model}({'y' if model == 'ols' else 'k'} ~ {slopes} + offset(log(t)) | {factors}{where})"


def counts_in(resample, data, **options):
    """The multiplier of each row's weight in each replicate, read from the totals of the rows' indicators."""
    totals = resample(data, [f"sum(row == {row})" for row in data.row], **options).replicates
    return totals if "weights" in options or resample is lo.bootstrap else np.sign(totals.round(9))


SCHEMES = {
    "rows": {},
    "weighted rows": {"weights": "w"},
    "firms": {"scheme": lo.Clusters("firm")},
    "weighted states": {"scheme": lo.Clusters("state"), "weights": "w"},
    "years": {"scheme": lo.Clusters("year")},
    "weighted crossing clusters": {"scheme": lo.Clusters("mixed"), "weights": "w"},
    "crossing strata": {"scheme": lo.Strata("half", "mixed"), "weights": "w"},
    "firms in states": {"scheme": lo.Strata("state", "firm"), "weights": "w"},
    "rows in states": {"scheme": lo.Strata("state"), "weights": "w"},
    "blocks": {"scheme": lo.MovingBlocks(5)},
}


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("resample", [lo.jackknife, lo.bootstrap])
@pytest.mark.parametrize(
    ("model", "factors", "seed"),
    [
        ("ols", "firm", 1),
        ("ols", "year + firm + state", 2),
        ("ols", "state + half:year", 3),
        ("poisson", "firm + year", 4),
    ],
)
def test_every_replicate_is_a_refit(model, factors, seed, resample, scheme):
    data = panel(seed)
    options = SCHEMES[scheme] | (
        {"n_resamples": 12, "rng": seed, "on_error": "drop"} if resample is lo.bootstrap else {}
    )
    if scheme == "rows in states":
        data = data.assign(state=data.state.clip(1))
    expected = np.array([refit(data, model, factors, w)[0] for w in counts_in(resample, data, **options)])
    result = resample(data, formula(model, factors), **options)
    assert result.names == ["x", "z"]
    np.testing.assert_allclose(result.replicates, expected[~np.isnan(expected).all(axis=1)], atol=1e-8)


@pytest.mark.parametrize("scheme", ["rows", "weighted states", "years", "states in halves"])
@pytest.mark.parametrize("resample", [lo.jackknife, lo.bootstrap])
def test_factors_that_are_swept_out_together_give_what_dummies_do(monkeypatch, resample, scheme):
    data = panel(12).assign(side=lambda d: d.state % 2)
    options = SCHEMES.get(scheme, {"scheme": lo.Strata("side", "state")})
    options = options | ({"n_resamples": 40, "rng": 1} if resample is lo.bootstrap else {})
    text = "ols(y ~ x + own | firm + state:half + state:I(t > 2))"
    with_dummies = resample(data, text, **options)
    monkeypatch.setattr(absorbed, "_MOST_DUMMIES", 0)
    together = resample(data, text, **options)
    np.testing.assert_allclose(together.replicates, with_dummies.replicates, atol=1e-9)
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(together)).interval(0.8), with_dummies.interval(0.8), atol=1e-9
    )


def test_two_large_factors_must_lie_within_the_clusters():
    x, y = np.random.default_rng(1).normal(size=(2, 300, 12, 10))
    state, firm, year = np.indices(x.shape).reshape(3, -1)
    data = {"state": state, "firm": firm, "year": year, "x": x.ravel(), "y": y.ravel()}
    effects = "state:firm + state:year"
    result = lo.jackknife(data, f"ols(y ~ x | {effects})[x]", scheme=lo.Clusters("state"))
    within = x - x.mean(axis=1, keepdims=True) - x.mean(axis=2, keepdims=True) + x.mean(axis=(1, 2), keepdims=True)
    products, squares = (within * y).sum(axis=(1, 2)), (within**2).sum(axis=(1, 2))
    np.testing.assert_allclose(result.replicates, (products.sum() - products) / (squares.sum() - squares), atol=1e-13)
    with pytest.raises(ValueError, match="3,000 levels to be fitted together, and the limit is 2,000"):
        lo.jackknife(data, f"ols(y ~ x | {effects})", scheme=lo.Clusters("year"))
    with pytest.raises(ValueError, match="cannot be told apart from the fixed effects"):
        lo.jackknife(data, f"ols(y ~ x + I(sqrt(firm) + state * year / 7) | {effects})", scheme=lo.Clusters("state"))


@pytest.mark.parametrize("model", ["ols", "poisson"])
def test_replicate_weights_and_a_domain(model):
    data = panel(5)
    factors = np.random.default_rng(1).choice([0, 0.5, 1.5, 2], (len(data), 6))
    scheme = lo.ReplicateWeights(factors, 1 / 6, factors=True)
    result = lo.jackknife(data, formula(model, "firm + year", where=", where=x > -1.5"), scheme=scheme, weights="w")
    weights = factors.T * (data.w * (data.x > -1.5)).to_numpy()
    np.testing.assert_allclose(result.replicates, [refit(data, model, "firm + year", w)[0] for w in weights], atol=1e-8)


@pytest.mark.parametrize("clusters", ["row", "firm", "state", "year", "mixed"])
@pytest.mark.parametrize("factors", ["firm", "firm + year", "state + half:year"])
@pytest.mark.parametrize("model", ["ols", "poisson"])
def test_the_default_interval_is_hansen_s(model, factors, clusters):
    from scipy import stats

    data = panel(6)
    _, columns, working = refit(data, model, factors, data.w.to_numpy())
    x = columns * np.sqrt(working)[:, None]
    whole = np.linalg.pinv(x, rcond=1e-10)[0]
    labels = data[clusters].to_numpy()[:, None]
    lines = np.array([np.linalg.pinv(x * (labels != label), rcond=1e-10)[0] - whole for label in np.unique(labels)])
    m = lines @ lines.T
    df = np.trace(m) ** 2 / np.trace(m @ m)

    result = lo.jackknife(data, formula(model, factors) + "[x]", scheme=lo.Clusters(clusters), weights="w")
    se = np.linalg.norm(result.replicates - result.estimate) / np.sqrt(np.trace(m) / (whole @ whole))
    assert result.df == pytest.approx(df)
    assert result.interval() == pytest.approx(stats.t.interval(0.95, df, result.estimate, se))


@pytest.mark.parametrize("model", ["ols", "poisson"])
def test_a_slope_that_a_replicate_s_effects_absorb_has_no_se_and_spares_the_others(model):
    data = panel(7)
    with pytest.warns(lo.ResamplingWarning, match="^own cannot be identified"):
        result = lo.jackknife(data, formula(model, "firm + year", "x + own"), scheme=lo.Clusters("firm"))
    weights = [(data.firm != firm).to_numpy(float) for firm in result.labels]
    expected = [refit(data, model, "firm + year", w, ("x", "own"))[0] for w in weights]
    np.testing.assert_allclose(result.replicates, expected, atol=1e-8)
    assert list(np.isnan(result.se)) == [False, True]


@pytest.mark.parametrize("most_dummies", [0, 40])
def test_leverage_is_that_of_the_slopes_columns_without_the_effects(monkeypatch, most_dummies):
    monkeypatch.setattr(absorbed, "_MOST_DUMMIES", most_dummies)
    data = panel(13)
    effects = dummies(data, "firm + year")
    x = data[["x", "z"]].to_numpy() - effects @ np.linalg.lstsq(effects, data[["x", "z"]])[0]
    lines = np.linalg.pinv(x)
    by_row = pd.DataFrame({"leverage": np.diag(x @ lines), "partial_leverage": lines[0] ** 2 / (lines[0] @ lines[0])})
    influence = lo.jackknife(data, "ols(y ~ x + z | firm + year)[x]", scheme=lo.Clusters("state")).influence()
    np.testing.assert_allclose(influence[by_row.columns], by_row.groupby(data.state, sort=False).sum(), atol=1e-10)


def test_a_studentized_interval_is_that_of_the_dummies():
    options = {"scheme": lo.Clusters("firm"), "n_resamples": 30, "rng": 1}
    formulas = "ols(y ~ x | firm)[x]", "ols(y ~ x + C(firm))[x]"
    absorbed, plain = (lo.bootstrap(panel(8), text, **options).interval(0.8, method="studentized") for text in formulas)
    assert absorbed == pytest.approx(plain)


def test_a_large_level_s_constant_is_absorbed_despite_rounding():
    g = np.arange(200_000) % 2
    data = {"g": g, "size": np.array([0.1, 0.7])[g], "y": np.random.default_rng(1).normal(size=len(g))}
    with pytest.raises(ValueError, match="size cannot be told apart from the fixed effects"):
        lo.jackknife(data, "ols(y ~ size | g)")


def test_the_effects_absorb_the_margins_of_an_interaction():
    data = panel(9).assign(treated=lambda d: d.firm % 2, post=lambda d: d.year // 2)
    by_hand = data.assign(d=data.treated * data.post, **{f"in{t}": data.treated * (data.year == t) for t in (0, 2, 3)})
    result = lo.jackknife(data, "ols(y ~ treated * post | firm + year)")
    assert result.names == ["treated:post"]
    assert result.estimate == pytest.approx(refit(by_hand.assign(t=1), "ols", "firm + year", np.ones(48), ["d"])[0])
    events = lo.jackknife(data, "ols(y ~ treated:C(year, 1) | firm + year)")
    assert events.names == [f"treated:C(year, 1)[T.{year}]" for year in (0, 2, 3)]
    assert events.se == pytest.approx(lo.jackknife(by_hand, "ols(y ~ in0 + in2 + in3 | firm + year)").se)


def test_a_chosen_reference_level():
    data = pd.DataFrame({"g": ["a", "a", "placebo", "placebo", "z", "z"], "y": [1, 3, 10, 12, 4, 8]})
    result = lo.jackknife(data, 'ols(y ~ C(g, "placebo"))')
    assert result.names == ["Intercept", 'C(g, "placebo")[T.a]', 'C(g, "placebo")[T.z]']
    assert result.estimate == pytest.approx([11, -9, -5])
    assert lo.jackknife(data, """ols(y ~ C(g, "placebo"))[C(g,'placebo')[T.z]]""").estimate == pytest.approx(-5)


@pytest.mark.parametrize("model", ["logit", "poisson"])
def test_offsets_add_up_as_in_statsmodels(model):
    import statsmodels.api as sm

    data = panel(10).assign(b=lambda d: d.k > 4)
    x = sm.add_constant(data.x).to_numpy()
    family = {"logit": sm.families.Binomial, "poisson": sm.families.Poisson}[model]()
    offset = np.log(data.t) + data.half
    subsets = [data.state != state for state in data.state.unique()]
    refits = [sm.GLM(data.b[rows], x[rows], family, offset=offset[rows]).fit(tol=1e-13).params for rows in subsets]
    result = lo.jackknife(data, f"{model}(b ~ offset(log(t)) + x + offset(half))", scheme=lo.Clusters("state"))
    np.testing.assert_allclose(result.replicates, refits, atol=1e-8)


def test_the_effects_take_an_offset_whose_exp_would_overflow():
    plain, shifted = (lo.jackknife(panel(1), f"poisson(k ~ x + offset(t + {c} * (firm - 6)) | firm)") for c in (0, 800))
    np.testing.assert_allclose(shifted.replicates, plain.replicates, atol=1e-10)


def test_a_level_of_a_second_factor_may_have_no_events():
    data = panel(11).assign(k=lambda d: d.k * (d.year != 2))
    rest = data.query("k > 0")
    expected = slow.glm(
        [rest.x, *dummies(rest, "firm + year").T[:-1]], rest.k.to_numpy(), np.ones(len(rest)), "poisson"
    )
    assert lo.jackknife(data, "poisson(k ~ x | firm + year)[x]").estimate == pytest.approx(expected[0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ols(y ~ x + state | firm)", "state cannot be told apart from the fixed effects"),
        ("ols(y ~ x + I(firm + year) | firm + year)", r"I\(firm \+ year\) cannot be told apart"),
        ("poisson(k ~ x | row)", "x cannot be told apart"),
        ("poisson(0 * k ~ x | firm)", "separation"),
        ("poisson(k * (x > 0) ~ z + I(x > 0) | firm)", r"separation.* so I\(x > 0\) would"),
        ("ols(y ~ x * state | firm)[state]", "gives none for what its fixed effects absorb"),
        ("ols(y ~ x | firm)[Intercept]", "no coefficient 'Intercept'"),
        ("logit(k > 4 ~ x | firm)", "logit cannot absorb fixed effects, since"),
        ("ols(y ~ 1 | firm)", "needs a term before the bar"),
        ("ols(y ~ x |)", "one bar"),
        ("ols(y ~ x || firm)", "one bar"),
        ("ols(y ~ x | firm | z)", "one bar"),
        ("ols(y ~ x | firm^year)", "state:year"),
        ("ols(y ~ x | firm * year)", "cannot read the fixed effects"),
        ("ols(y ~ x | (1))", "cannot read the fixed effects"),
        ("ols(y ~ x + (1 | firm))", "random effects"),
        ("ols(y ~ I(x > 0 | z > 0))", "Write 'or'"),
        ("ols(y ~ x, where=x > 0 | z > 0)", "Write 'or'"),
        ("ols(y ~ x | I(firm + 1e17))", "too many digits"),
        ("ols(y ~ I(1e300) | firm)", "cannot be told apart from the fixed effects"),
        ("ols(y ~ x + C(firm + 1e16))", "too many digits"),
        ("ols(y ~ x | log(firm))", "not finite in row"),
        ("ols(y ~ x:offset(t))", "term of its own"),
        ("ols(y ~ x - offset(t))", "term of its own"),
        ("ols(y ~ C(year, 7))", r"no row used has the reference level of C\(year, 7\)"),
        ("ols(y ~ C(year, placebo))", r'C\(g, "placebo"\)'),
    ],
)
def test_a_fault_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        lo.jackknife(panel(1), text)


def test_two_large_factors_that_cross_are_refused_before_any_work():
    row = np.arange(9000)
    with pytest.raises(ValueError, match="2,999 levels to be fitted together"):
        lo.jackknife({"y": row, "x": row % 5, "a": row // 3, "b": row % 2999}, "ols(y ~ x | a + b)")


@pytest.mark.slow
@pytest.mark.parametrize("clusters", ["firm", "year", None])
def test_a_large_panel_takes_little_memory(clusters):
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(2, 20_000, 10))
    firm, year = np.indices(x.shape)
    data = {"firm": firm.ravel(), "year": year.ravel(), "x": x.ravel(), "y": y.ravel()}
    tracemalloc.start()
    result = lo.jackknife(data, "ols(y ~ x | firm + year)[x]", scheme=clusters and lo.Clusters(clusters))
    low, high = result.interval()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    within = x - x.mean(axis=0) - x.mean(axis=1, keepdims=True) + x.mean()
    assert low < result.estimate == pytest.approx((within * y).sum() / (within**2).sum())
    assert result.estimate < high
    assert peak < 500e6


@pytest.mark.tools
@pytest.mark.parametrize(
    ("name", "rows", "text", "clusters", "weights", "estimate", "se"),
    [
        ("petersen", "firm > 0", "ols(y ~ x | firm)", "firm", None, [0.9698748690], [0.03015182278]),
        ("petersen", "firm > 0", "ols(y ~ x | firm + year)", "year", None, [0.9700492634], [0.03067345047]),
        ("petersen", "firm <= 60 and firm * year % 7 != 3", "ols(y ~ x | firm + year)", "firm", None,
         [0.8154089278], [0.07950655002]),
        ("apiclus1", "dnum > 0", "ols(api00 ~ ell + meals | dnum + stype)", "dnum", "enroll",
         [-1.911397018, -2.464132689], [0.6944523686, 0.8430412671]),
        ("apiclus1", "dnum > 0", "poisson(api.stu ~ log(enroll) + meals | dnum)", "dnum", None,
         [0.985588915, 5.79823045e-05], [0.02321192369, 0.0004107926986]),
        ("apiclus1", "dnum > 0", "poisson(api.stu ~ meals + offset(log(enroll)))", "dnum", None,
         [-0.1692363927, 0.0001315816665], [0.02726362062, 0.0007330460968]),
    ],
)  # fmt: skip
def test_the_values_of_fixest_and_sandwich(r_data, name, rows, text, clusters, weights, estimate, se):
    data = pd.read_csv(r_data / f"{name}.csv").query(rows)
    result = lo.jackknife(data, text, scheme=lo.Clusters(clusters), weights=weights)
    np.testing.assert_allclose([result.estimate, result.se], [estimate, se], rtol=1e-8)
