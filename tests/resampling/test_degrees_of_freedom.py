"""Hansen's scale and df for a coefficient, and the df of a domain."""

import brute_weighted as slow
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import leaveout as lo
from leaveout.formula.regression import leverage

N = 60
RNG = np.random.default_rng(2)
CLUSTER = np.repeat(range(12), [1, 2, 2, 3, 3, 4, 5, 6, 7, 8, 9, 10])
DATA = pd.DataFrame(
    {
        "c": CLUSTER,
        "x": RNG.normal(size=N),
        "z": RNG.lognormal(size=N),
        "y": RNG.normal(size=N),
        "b": RNG.integers(2, size=N),
        "k": RNG.poisson(3, N),
        "w": RNG.gamma(3, size=N),
        "treated": np.isin(CLUSTER, [3, 7, 10]) * 1,
    }
).sample(frac=1, random_state=1, ignore_index=True)


def hansen(x, y, labels, column):
    """The standard error √Σ(θ₍g₎ − θ̂)² / a, the df K and the scale a, from L and M themselves."""
    whole = np.linalg.pinv(x)[column]
    lines = np.array([np.linalg.pinv(x * (labels != label)[:, None])[column] - whole for label in np.unique(labels)])
    m = lines @ lines.T
    scale = np.sqrt(np.trace(m) / (whole @ whole))
    return np.linalg.norm(lines @ y) / scale, np.trace(m) ** 2 / np.trace(m @ m), scale


def regressors(*names):
    return np.c_[np.ones(N), DATA[list(names)]]


def assert_is_hansens(result, expected):
    se, df, _ = np.transpose(expected)
    assert result.df == pytest.approx(df)
    assert np.array(result.interval(0.9)) == pytest.approx(np.array(stats.t.interval(0.9, df, result.estimate, se)))
    assert result.pvalue(0.1) == pytest.approx(2 * stats.t.sf(np.abs(result.estimate - 0.1) / se, df))


@pytest.mark.parametrize("where", ["", ", where=k > 1", ", where=c > 2"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("clusters", [None, "c"])
def test_least_squares_has_hansen_s_interval(clusters, weights, where):
    is_used = DATA.eval(where.removeprefix(", where=")).to_numpy() if where else np.ones(N, dtype=bool)
    roots = np.sqrt(DATA.w.to_numpy() if weights else 1) * is_used
    labels = DATA.c.to_numpy() if clusters else np.arange(N)
    x, y = regressors("x", "z", "treated") * roots[:, None], DATA.y.to_numpy() * roots
    scheme = clusters and lo.Clusters(clusters)
    result = lo.jackknife(DATA, f"ols(y ~ x + z + treated{where})", scheme=scheme, weights=weights)
    assert_is_hansens(result, [hansen(x, y, labels, column) for column in range(4)])


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("clusters", [None, "c"])
@pytest.mark.parametrize(("family", "response"), [("logit", "b"), ("poisson", "k")])
def test_logit_and_poisson_use_their_fit_s_weights(family, response, clusters, weights):
    x, y = regressors("x", "z"), DATA[response].to_numpy()
    w = DATA.w.to_numpy() if weights else np.ones(N)
    labels = DATA.c.to_numpy() if clusters else np.arange(N)
    beta = slow.glm(x.T, y, w, family)
    mu = np.exp(x @ beta)
    roots = np.sqrt(w * (mu / (1 + mu) ** 2 if family == "logit" else mu))
    changes = np.array([slow.glm(x.T, y, w * (labels != label), family) - beta for label in np.unique(labels)])
    _, df, scale = np.transpose([hansen(x * roots[:, None], y, labels, column) for column in range(3)])
    scheme = clusters and lo.Clusters(clusters)
    result = lo.jackknife(DATA, f"{family}({response} ~ x + z)", scheme=scheme, weights=weights)
    assert_is_hansens(result, np.c_[np.linalg.norm(changes, axis=0) / scale, df, scale])


def test_a_slope_beside_the_clusters_own_dummies_has_hansen_s_interval():
    x = np.c_[DATA.x, pd.get_dummies(DATA.c, dtype=float)]
    result = lo.jackknife(DATA, "ols(y ~ x + C(c))[x]", scheme=lo.Clusters("c"))
    assert_is_hansens(result, hansen(x, DATA.y.to_numpy(), DATA.c.to_numpy(), 0))


def test_the_df_of_a_large_model_are_estimated_closely(monkeypatch):
    monkeypatch.setattr(leverage, "_MOST_PRODUCTS", 1)
    rng = np.random.default_rng(3)
    x, y = rng.standard_t(5, size=(400, 30)), rng.normal(size=400)
    labels = rng.integers(50, size=400)
    data = {f"x{number}": column for number, column in enumerate(x.T)}
    result = lo.jackknife(data | {"y": y}, f"ols(y ~ {' + '.join(data)})", scheme=lo.Clusters(labels))
    se, df, _ = np.transpose([hansen(np.c_[np.ones(400), x], y, labels, column) for column in range(3)])
    assert result.df[:3] == pytest.approx(df, rel=0.02)
    assert result.df[:3] != pytest.approx(df, rel=1e-9)
    assert (result.interval()[1] - result.estimate)[:3] == pytest.approx(stats.t.ppf(0.975, result.df[:3]) * se)


def test_an_intercept_alone_has_student_s_interval():
    result = lo.jackknife(DATA, "ols(y ~ 1)[Intercept]")
    assert result.interval() == pytest.approx(stats.ttest_1samp(DATA.y, 0).confidence_interval())


def test_hansen_s_scale_leaves_the_se_as_it_is():
    x = regressors("treated")
    replicates = [np.linalg.lstsq(x[DATA.c != c], DATA.y[DATA.c != c])[0][1] for c in range(12)]
    result = lo.jackknife(DATA, "ols(y ~ treated)[treated]", scheme=lo.Clusters("c"))
    assert result.se == pytest.approx(np.sqrt(11 * np.var(replicates)))


@pytest.mark.parametrize(("options", "df"), [({"df": 5}, 5), ({"center": "estimate"}, 11), ({"dist": "normal"}, 1e12)])
def test_a_named_interval_of_a_coefficient_is_the_plain_one(options, df):
    result = lo.jackknife(DATA, "ols(y ~ treated)[treated]", scheme=lo.Clusters("c"))
    assert result.interval(**options) == pytest.approx(stats.t.interval(0.95, df, result.estimate, result.se))


def test_the_textbook_gives_a_coefficient_the_df_of_the_rows():
    result = lo.jackknife(DATA, "ols(y ~ z)[z]", scheme=lo.DeleteD(1))
    assert result.interval() == pytest.approx(stats.t.interval(0.95, N - 1, result.estimate, result.se))


def test_under_strata_a_coefficient_has_hansen_s_df_and_its_own_se():
    result = lo.jackknife(DATA, "ols(y ~ treated)[treated]", scheme=lo.Strata(DATA.c % 2, "c"))
    _, df, _ = hansen(regressors("treated"), DATA.y.to_numpy(), DATA.c.to_numpy(), 1)
    assert result.interval() == pytest.approx(stats.t.interval(0.95, df, result.estimate, result.se))


def test_constants_round_a_coefficient_carry_its_interval_along():
    result = lo.jackknife(DATA, ["ols(y ~ treated)[treated]", "1 + 100 * ols(y ~ treated)[treated]"])
    plain, scaled = np.transpose(result.interval())
    assert scaled == pytest.approx(1 + 100 * plain)


@pytest.mark.tools
def test_mtcars_has_the_df_of_clubsandwich(r_data):
    result = lo.jackknife(pd.read_csv(r_data / "mtcars.csv"), "ols(mpg ~ wt + hp)", scheme=lo.Clusters("carb"))
    assert result.df == pytest.approx([2.184255, 1.819839, 2.153727], abs=5e-7)
    se = (result.interval()[1] - result.estimate) / stats.t.ppf(0.975, result.df)
    scales = np.linalg.norm(result.replicates - result.estimate, axis=0) / se
    assert scales == pytest.approx([1.378105, 1.375508, 1.256109], abs=5e-7)


# Domains


TRIAL = pd.DataFrame({"c": np.arange(200) // 4, "y": np.random.default_rng(4).normal(size=200)})


@pytest.mark.parametrize(
    ("options", "df"),
    [
        ({}, 15),
        ({"scheme": lo.Clusters("c")}, 3),
        ({"scheme": lo.Clusters("c"), "weights": 1 + TRIAL.c}, 3),
        ({"scheme": lo.Strata(TRIAL.c % 2, "c")}, 2),
        ({"scheme": lo.Strata(TRIAL.c % 2)}, 14),
    ],
)
def test_a_domain_has_the_df_of_its_units_less_their_strata(options, df):
    result = lo.jackknife(TRIAL, "mean(y, where=c < 4)", **options)
    assert result.df == pytest.approx(df)
    assert np.diff(result.interval()) == pytest.approx(2 * stats.t.ppf(0.975, df) * result.se)


def test_rows_with_a_weight_of_zero_are_outside_the_domain():
    assert lo.jackknife(TRIAL, "mean(y)", weights=(TRIAL.c < 4) * 1, scheme=lo.Clusters("c")).df == 3


def test_two_equal_arms_keep_the_df_of_all_the_clusters():
    result = lo.jackknife(TRIAL, "mean(y, where=c < 25) - mean(y, where=c >= 25)", scheme=lo.Clusters("c"))
    assert result.df == pytest.approx(49)


def test_three_clusters_against_many_have_about_two_df():
    satterthwaite = (1 / 3 + 1 / 47) ** 2 / (1 / 3**2 / 2 + 1 / 47**2 / 46)
    result = lo.jackknife(TRIAL, "mean(y, where=c < 3) - mean(y, where=c >= 3)", scheme=lo.Clusters("c"))
    assert result.df == pytest.approx(satterthwaite, rel=0.03)


def test_two_parts_of_every_cluster_keep_the_df_of_all_the_clusters():
    data = TRIAL.assign(late=np.arange(200) % 2)
    result = lo.jackknife(data, "mean(y, where=late == 1) - mean(y, where=late == 0)", scheme=lo.Clusters("c"))
    assert result.df == pytest.approx(49)


@pytest.mark.parametrize("method", [lo.jackknife, lo.bootstrap])
@pytest.mark.parametrize("weights", [None, np.ones(200)], ids=["plain", "weighted"])
def test_a_domain_in_one_unit_has_an_estimate_and_no_se(method, weights):
    with pytest.warns(lo.ResamplingWarning, match="one unit"):
        result = method(TRIAL, ["mean(y, where=c == 7)", "mean(y)"], scheme=lo.Clusters("c"), weights=weights, rng=1)
    assert result.estimate[0] == pytest.approx(TRIAL.y[28:32].mean())
    assert np.isnan([result.se, *result.interval(), result.pvalue()]).tolist() == [[True, False]] * 4


@pytest.mark.tools
def test_the_domains_of_a_survey_have_the_df_of_r(r_data):
    formulas = [f"mean(api00, where=stype == '{kind}')" for kind in "EHM"]
    result = lo.jackknife(pd.read_csv(r_data / "apiclus1.csv"), formulas, weights="pw", scheme=lo.Clusters("dnum"))
    assert result.df.tolist() == [14, 7, 11]
