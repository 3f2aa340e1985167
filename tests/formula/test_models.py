import pickle

import brute_weighted as slow
import numpy as np
import pandas as pd
import pytest

import leaveout as lo
from leaveout.formula.parse import parse


@pytest.fixture
def data():
    rng = np.random.default_rng(5)
    n = 60
    columns = {name: rng.normal(size=n) for name in "xzy"} | {"p": rng.gamma(3, size=n), "k": rng.poisson(2, n)}
    labels = {"g": rng.permutation(list("bca") * 20), "h": rng.permutation(list("uv") * 30), "firm": np.arange(n) // 6}
    return pd.DataFrame(columns | labels | {"b": rng.integers(2, size=n)})


@pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
@pytest.mark.parametrize(
    "terms",
    ["x + z", "x * g", "g * h", "g:h", "x:g", "g - 1", "0 + g:h + x", "C(firm) + log(p)", "x + I(x**2) + I(-z/2)",
     "(x + z):h", "x * z * h - x:z", "1", "h + g:h", "x:z + g"],
)  # fmt: skip
def test_terms_have_the_columns_and_names_of_formulaic(data, terms):
    from formulaic import model_matrix

    y, x = model_matrix(f"y ~ {terms}", data)
    result = lo.jackknife(data, f"ols(y ~ {terms})")
    assert result.names == list(x.columns)
    np.testing.assert_allclose(result.estimate, np.linalg.lstsq(x.to_numpy(float), y)[0][:, 0], rtol=1e-9)


@pytest.mark.parametrize(("model", "response"), [("ols", "y"), ("logit", "b"), ("poisson", "k")])
def test_replicates_are_statsmodels_refits(data, model, response):
    import statsmodels.api as sm

    x = np.column_stack([np.ones(60), data.x, data.h == "v"])
    family = {"ols": sm.families.Gaussian, "logit": sm.families.Binomial, "poisson": sm.families.Poisson}[model]
    subsets = [data.firm != firm for firm in range(10)]
    refits = np.array([sm.GLM(data[response][rows], x[rows], family()).fit(tol=1e-13).params for rows in subsets])
    result = lo.jackknife(data, f"{model}({response} ~ x + h)", scheme=lo.Clusters("firm"))
    np.testing.assert_allclose(result.replicates, refits, atol=1e-9)
    np.testing.assert_allclose(result.cov, 9 * np.cov(refits.T, ddof=0), atol=1e-9)
    np.testing.assert_allclose(np.mean(result.interval(), axis=0), result.estimate)


def test_a_year_and_its_square_lose_no_more_digits_than_qr(data):
    year = 2000.0 + np.arange(20)
    y = data.y.to_numpy()[:20]
    exact = [slow.exact_ols([np.ones(20), year, year**2], y, np.arange(20) != row) for row in range(20)]
    result = lo.jackknife({"y": y, "year": year}, "ols(y ~ year + I(year^2))")
    np.testing.assert_allclose(result.replicates, exact, rtol=1e-9)


@pytest.mark.parametrize("gap", [1, 0.03, 1e-6])
def test_many_rows_lose_no_more_digits_than_qr(gap):
    x, noise, y = np.random.default_rng(1).normal(size=(3, 100_000))
    columns = np.array([np.ones_like(x), x, x + gap * noise]).T
    result = lo.jackknife({"x": x, "z": columns[:, 2], "y": y}, "ols(y ~ x + z)")
    np.testing.assert_allclose(result.estimate, np.linalg.lstsq(columns, y)[0], rtol=1e-12 / gap)
    np.testing.assert_allclose(result.replicates[0], np.linalg.lstsq(columns[1:], y[1:])[0], rtol=1e-12 / gap)


def test_a_far_outlier_is_not_taken_for_a_dummy(data):
    data.loc[0, "x"] = 1e10
    expected = np.polyfit(data.x[1:], data.y[1:], 1)[::-1]
    np.testing.assert_allclose(lo.jackknife(data, "ols(y ~ x)").replicates[0], expected, rtol=1e-10)


def test_a_coefficient_is_a_number_like_any_other(data):
    first, second = lo.jackknife(data, "ols(z ~ x)"), lo.jackknife(data, "ols(y ~ x + z + g + I(x^2))")
    both = lo.jackknife(
        data, "ols(z ~ x)[x] * ols(y ~ x + z + g + I(x^2))[g[T.b]] + ols(y ~ x + z + g + I(x^2))[I(x**2)]"
    )
    np.testing.assert_allclose(
        both.replicates, first.replicates[:, 1] * second.replicates[:, 3] + second.replicates[:, 5]
    )


@pytest.mark.parametrize("weights", [None, "p"])
@pytest.mark.parametrize("model", ["ols(y", "poisson(k"])
def test_a_cluster_s_own_dummy_has_no_se_and_the_slope_stays_right(data, model, weights):
    with pytest.warns(lo.ResamplingWarning, match=r"Intercept, C\(firm\)\[T.1\].* cannot be identified"):
        result = lo.jackknife(data, f"{model} ~ x + C(firm))", scheme=lo.Clusters("firm"), weights=weights)
    assert list(np.isfinite(result.se)) == [name == "x" for name in result.names]
    for firm in range(10):
        rest = data[data.firm != firm]
        columns = np.array([rest.x, *pd.get_dummies(rest.firm).to_numpy(float).T])
        w = rest.p.to_numpy() if weights else np.ones(54)
        if model == "ols(y":
            expected = np.linalg.lstsq((columns * np.sqrt(w)).T, rest.y * np.sqrt(w))[0]
        else:
            expected = slow.glm(columns, rest.k.to_numpy(), w, "poisson")
        assert result.replicates[firm, 1] == pytest.approx(expected[0], rel=1e-8)


def test_the_bootstrap_gives_no_se_to_a_dummy_that_it_often_loses(data):
    with pytest.warns(lo.ResamplingWarning, match="cannot be identified on over 1%"):
        result = lo.bootstrap(data, "ols(y ~ x + C(firm))", scheme=lo.Clusters("firm"), n_resamples=300, rng=1)
    low, _ = result.interval(0.8)
    assert list(np.isfinite(result.se)) == list(np.isfinite(low)) == [name == "x" for name in result.names]


def test_separation_in_a_replicate_is_named_and_spares_the_other_coefficients(data):
    data["rare"] = (data.index < 5) * 1
    data.loc[:4, "b"] = [0, 1, 1, 1, 1]
    with pytest.warns(lo.ResamplingWarning, match="^rare would be infinite, through separation"):
        result = lo.jackknife(data, "logit(b ~ x + rare)")
    limit = slow.glm([np.ones(55), data.x[5:]], data.b[5:].to_numpy(), np.ones(55), "logit")
    np.testing.assert_allclose(result.replicates[0], [*limit, np.nan], rtol=1e-8)


def test_separation_is_found_where_one_step_takes_the_means_to_0():
    """A linear program finds a combination of the columns that is 0 in the rows with events, and negative elsewhere."""
    data = {
        "k": [2, 0, 0, 0, 1, 0, 0, 1, 0],
        "x": [1.07, 0.07, -0.3, 0.43, 1.85, 0.16, -0.37, 1.54, -1.42],
        "z": [0.08, 1.56, 0.06, 0.77, -0.67, -0.25, 0.11, -0.21, -0.98],
        "a": [0, 0, 0, 0, 1, 1, 0, 1, 1],
    }
    with pytest.raises(ValueError, match="separation"):
        lo.jackknife(data, "poisson(k ~ x + z + a)", weights=[2.18, 1.31, 1.08, 2.89, 1.53, 2.15, 0.38, 2.95, 2.4])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("logit(k ~ x)", "response of logit must be 0 or 1"),
        ("auc(k, x)", "response of auc must be 0 or 1"),
        ("auc(k >= 0, x)", "both 0s and 1s"),
        ("poisson(y ~ x)", "0 or more"),
        ("ols(y ~ x + I(0 * x + 0.1))", r"I\(0 \* x \+ 0.1\) is constant"),
        ("ols(y ~ p + x + z + I(x - z / 3))", r"ols, x, z and I\(x - z / 3\) are constant or collinear"),
        ("ols(y ~ g, where=g == 'a')", "g is constant"),
        ("logit(x > 0 ~ x + z)", "separation"),
        ("poisson(k * (g != 'c') ~ x + g)", r"separation.* so g\[T.c\] would"),
        ("ols(y ~ log(x))", "not finite in rows"),
        ("ols(y ~ x)[w]", "no coefficient 'w'"),
        ("2 * ols(y ~ x)", "Choose one"),
        ("ols(y ~ x^2)", r"I\(x\^2\)"),
        ("ols(y ~ y)", "is the response"),
        ("ols(y, x)", "one ~"),
        ("ols(y ~ x +)", "term of the model is missing"),
        ("ols(y ~ eval(x))", "no function 'eval'"),
        ("ols(y ~ C(x):C(z))", "levels, so the model has 3,600 coefficients"),
        ("ols(g ~ x)", "must hold numbers"),
        ("mean(y, where=g < 'b')", "must hold numbers"),
        ("mean(y, where=x == 'b')", "column of text"),
        ("mean(y, where=x > 99)", "No row meets"),
        ("log(p, where=x > 0)", "takes no where"),
        ("count(x)", "takes 0 arguments"),
    ],
)
def test_a_fault_is_named(data, formula, message):
    with pytest.raises(ValueError, match=message):
        lo.jackknife(data, formula)


def test_text_is_compared_with_text_and_between_columns(data):
    data["guess"] = data.g.shift(1, fill_value="z")
    result = lo.jackknife(data, {"hits": "mean(g == guess)", "others": "count(where=g != 'a')"})
    assert list(result.estimate) == [(data.g == data.guess).mean(), 40]
    with pytest.raises(ValueError, match=r"no row of 'g' is 'B'. Did you mean 'b'"):
        lo.jackknife(data, "mean(y, where=g != 'B')")


def test_a_declared_order_chooses_the_reference_level(data):
    data["g"] = pd.Categorical(data.g, ["c", "unused", "a", "b"])
    assert lo.jackknife(data, "ols(y ~ g)").names == ["Intercept", "g[T.a]", "g[T.b]"]


@pytest.mark.parametrize("text", ["ols(y ~ x)[x]", "count()", "mean(x, where=x > 0)", "mean(x == 'a')"])
def test_a_summary_refuses_what_is_only_for_data(text):
    with pytest.raises(ValueError, match="cannot be used"):
        parse(text)


@pytest.mark.parametrize("name", ["count", "auc", "ols", "where", "C"])
def test_a_column_may_have_a_new_word_s_name(name):
    assert lo.jackknife({name: [1, 2, 6]}, f"mean({name}, where={name} > 0)").estimate == 3
    assert lo.summarise({name: [1, 2, 6]}, [{"m": f"mean({name})"}]).value[0] == 3


def many_firms():
    """A panel with one far x, a rare dummy, and a dummy that only the first firm identifies."""
    rng = np.random.default_rng(2)
    firm = np.sort(rng.integers(4000, size=16_000))
    x, z = rng.normal(size=(2, len(firm)))
    x[9000] = 7
    columns = {"x": x, "z": z, "rare": rng.random(len(firm)) < 0.01, "own": firm == firm[2]}
    outcomes = {"b": rng.random(len(firm)) < 1 / (1 + np.exp(1 - x)), "k": rng.poisson(np.exp(x / 3 + firm % 3))}
    design = {"firm": firm, "row": np.arange(len(firm)), "h": firm % 7, "w": rng.uniform(1, 3, len(firm)) * (z < 2)}
    return pd.DataFrame(columns | outcomes | design)


@pytest.mark.parametrize(
    "model", ["logit(b ~ x + z + rare)", "poisson(k ~ x + offset(z / 9))", "poisson(k ~ x + z | firm)"]
)
@pytest.mark.parametrize("design", ["clusters", "weighted clusters", "strata"])
def test_a_likelihood_without_one_of_many_units_changes_as_a_refit_does(model, design):
    data = many_firms()
    scheme = lo.Strata("h", "firm") if design == "strata" else lo.Clusters("firm")
    result = lo.jackknife(data, model, scheme=scheme, weights=None if design == "clusters" else "w")
    changes = result.replicates - result.estimate
    by_size = np.argsort(np.abs(changes[:, -1]))
    for replicate in [*by_size[[1000, 2000, 3000, 3700, -1]], result.labels.index(data.firm[9000])]:
        firm = result.labels[replicate]
        weights = (data.firm != firm) * (1 if design == "clusters" else data.w)
        if design == "strata":
            m = data.firm[data.h == firm % 7].nunique()
            weights *= np.where(data.h == firm % 7, m / (m - 1), 1)
        refit = lo.jackknife(data, model, weights=weights, scheme=lo.Clusters(data.firm % 2)).estimate
        np.testing.assert_allclose(changes[replicate], refit - result.estimate, rtol=1e-8, atol=2e-13)


def test_a_coefficient_that_one_of_many_units_identifies_is_lost_without_it():
    with pytest.warns(lo.ResamplingWarning, match="cannot be identified"):
        result = lo.jackknife(many_firms(), "poisson(k + 1 ~ x + own)", scheme=lo.Clusters("firm"))
    assert np.isnan(result.se).tolist() == [False, False, True]


def test_a_likelihood_without_each_of_many_rows_has_the_refits_and_can_be_stored():
    data = many_firms()
    result = pickle.loads(pickle.dumps(lo.jackknife(data, "logit(b ~ x + z)")))
    for row in (0, 1, 9000):
        refit = lo.jackknife(data.drop(row), "logit(b ~ x + z)", scheme=lo.Clusters("h")).estimate
        np.testing.assert_allclose(result.replicates[row] - result.estimate, refit - result.estimate, rtol=1e-8)
