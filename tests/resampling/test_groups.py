"""`by=`: groups are samples of their own, or the domains of a survey."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import leaveout as lo
from leaveout.resampling import analyses, groups

RNG = np.random.default_rng(5)
N = 96
DATA = pd.DataFrame({"g": RNG.permutation(np.repeat(list("cab"), 32)), "school": np.arange(N) // 6})
DATA = DATA.assign(x=RNG.gamma(3, size=N), w=RNG.uniform(1, 3, N), region=DATA.school % 2, day=np.arange(N) % 6)
DATA["y"] = DATA.x + RNG.normal(size=16)[DATA.school] + RNG.normal(size=N)
GROUPS = list(dict.fromkeys(DATA.g))
FORMULAS = ["mean(y)", "median(y)", "sum(x)", "ols(y ~ x)[x]"]
REPLICATES = DATA.w.to_numpy()[:, None] * RNG.uniform(0.5, 1.5, (N, 12))
SURVEYS = {
    "weights": {"weights": "w"},
    "clusters": {"weights": DATA.w.to_numpy(), "scheme": lo.Clusters(DATA.school.to_numpy())},
    "fpc": {"scheme": lo.Clusters("school", fpc=40), "weights": "w"},
    "strata": {"weights": "w", "scheme": lo.Strata("region", "school")},
    "replicate weights": {"weights": "w", "scheme": lo.ReplicateWeights(REPLICATES, 0.5)},
    "two ways": {"weights": "w", "scheme": lo.TwoWay("school", "day")},
}
SAMPLES = [None, lo.Clusters("school"), lo.MovingBlocks(2), lo.MovingBlocks()]
quietly = pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")


def bootstrap(*arguments, **options):
    return lo.bootstrap(*arguments, n_resamples=199, **options)


def in_domain(formula, group):
    return formula.replace(")", f', where=g == "{group}")', 1)


@quietly
@pytest.mark.parametrize("statistic", [FORMULAS[:3], "ols(y ~ x)", lambda rows: rows.y.to_numpy().std()])
@pytest.mark.parametrize(
    ("resample", "scheme"),
    [
        *((resample, scheme) for resample in (lo.jackknife, bootstrap) for scheme in SAMPLES),
        (lo.jackknife, lo.DeleteD(3, n_subsets=40)),
        (lo.jackknife, lo.TwoWay("school", "day")),
    ],
)
def test_each_group_gets_what_it_gets_alone(resample, scheme, statistic):
    together = resample(DATA, statistic, by="g", scheme=scheme, rng=1)
    alone = [resample(DATA[DATA.g == group], statistic, scheme=scheme, rng=1) for group in GROUPS]
    expected = pd.concat([result.to_frame(0.8) for result in alone], keys=GROUPS, names=["g", None]).reset_index("g")
    pd.testing.assert_frame_equal(together.to_frame(0.8), expected.reset_index(drop=True), check_dtype=False)
    np.testing.assert_allclose(together.pvalue(2), np.hstack([result.pvalue(2) for result in alone]))


@quietly
@pytest.mark.parametrize(
    ("resample", "design"), [*((lo.jackknife, design) for design in SURVEYS), (bootstrap, "strata"), (bootstrap, "fpc")]
)
def test_the_groups_of_a_survey_are_domains(resample, design):
    domains = resample(DATA, FORMULAS, by="g", rng=1, **SURVEYS[design])
    formulas = [in_domain(formula, group) for group in GROUPS for formula in FORMULAS]
    expected = resample(DATA, formulas, rng=1, **SURVEYS[design])
    np.testing.assert_allclose(domains.cov, expected.cov, atol=1e-9)
    np.testing.assert_allclose(domains.replicates, expected.replicates)
    np.testing.assert_allclose(*(result.interval(0.7, simultaneous=True) for result in (domains, expected)), rtol=1e-6)
    assert domains.test(domains.names[::4], 3).pvalue == pytest.approx(expected.test(formulas[::4], 3).pvalue)


@quietly
def test_a_covariance_of_domains_uses_the_resamples_that_both_have():
    rng = np.random.default_rng(1)
    data = {"y": rng.normal(size=40), "g": np.repeat([0, 1, 2], [3, 3, 34]), "w": rng.uniform(1, 2, 40)}
    result = lo.bootstrap(data, "mean(y)", by="g", weights="w", n_resamples=500, on_error="drop", rng=1)
    assert result.n_dropped[:2].all()
    np.testing.assert_allclose(result.cov, pd.DataFrame(result.replicates).cov())


def test_independent_groups_have_the_classical_covariance_and_test():
    result = lo.jackknife(DATA, "mean(y)", by="g")
    by_group = DATA.groupby("g", sort=False).y
    assert result.names == [f"{group}: mean(y)" for group in GROUPS]
    np.testing.assert_allclose(result.cov, np.diag(by_group.sem() ** 2))
    f = (((by_group.mean() - 3) / by_group.sem()) ** 2).mean()
    assert result.test(null=3).pvalue == pytest.approx(stats.f.sf(f, 3, 31))


def test_replicates_line_up_by_what_they_leave_out():
    result = lo.jackknife(DATA, "mean(y)", by="g", scheme=lo.Clusters("school"))
    expected = [DATA[DATA.school != school].groupby("g").y.mean()[GROUPS] for school in result.labels]
    np.testing.assert_allclose(result.replicates, expected)
    by_row = lo.jackknife(DATA, "mean(y)", by="g")
    np.testing.assert_allclose(np.nansum(by_row.pseudovalues, axis=1), DATA.y[by_row.labels])


def test_groups_that_share_clusters_vary_together():
    halves = DATA.assign(half=DATA.day // 3)
    result = lo.jackknife(halves, "mean(y)", by="half", scheme=lo.Clusters("school"))
    means = halves.groupby(["school", "half"], sort=False).y.mean().unstack()
    np.testing.assert_allclose(result.cov, means.cov() / 16)
    with pytest.warns(lo.ResamplingWarning, match="share clusters"):
        assert np.isnan(bootstrap(halves, "mean(y)", by="half", scheme=lo.Clusters("school"), rng=1).test().pvalue)


def test_the_resamples_of_independent_groups_do_not_vary_together():
    twins = {"g": np.repeat([0, 1], 30), "x": np.tile(DATA.x[:30], 2)}
    result = lo.bootstrap(twins, "mean", by="g", n_resamples=2000, rng=1)
    assert result.cov[0, 1] == 0
    assert abs(np.corrcoef(result.replicates.T)[0, 1]) < 0.1


def test_very_many_groups_get_sidak_s_level():
    data = {"g": np.arange(3000) // 5, "x": np.random.default_rng(1).normal(size=3000)}
    result = lo.jackknife(data, "mean", by="g")
    np.testing.assert_allclose(result.interval(simultaneous=True), result.interval(0.95 ** (1 / 600)))


def test_replicates_that_are_too_many_to_keep_are_drawn_again(monkeypatch):
    data = DATA.copy()
    kept = bootstrap(data, ["mean(y)", "sd(y)"], by="g", rng=1)
    monkeypatch.setattr(analyses, "MOST_KEPT", 0)
    again = bootstrap(data, ["mean(y)", "sd(y)"], by="g", rng=1)
    data["y"] = 0
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(again)).interval(), kept.interval())


def test_several_columns_and_a_categorical_s_order():
    data = DATA.assign(n=pd.Categorical(DATA.g, list("bca")))
    table = lo.jackknife(data, "mean(y)", by=["n", "region"]).to_frame()
    expected = data.groupby(["n", "region"], observed=True).y.mean()
    assert list(zip(table.by_n, table.region, strict=True)) == list(expected.index)
    np.testing.assert_allclose(table.estimate, expected)


def test_a_group_with_too_little_data_keeps_its_estimate_and_the_others_go_on():
    data = {"g": list("aaaabcc"), "x": [1, 2, 4, 8, 5, np.nan, np.nan]}
    with pytest.warns(lo.ResamplingWarning) as caught:
        result = lo.jackknife(data, "mean", by="g", nan_policy="omit")
    assert "In the group 'b': There is no se" in str(caught[0].message)
    np.testing.assert_array_equal(result.estimate, [3.75, 5, np.nan])
    assert np.isnan(result.interval()).tolist() == [[False, True, True]] * 2
    assert "at least 2 rows" in repr(result)


def test_a_transform_that_one_group_lies_outside_of_costs_only_its_interval():
    result = lo.jackknife({"g": list("aaabbb"), "x": [1, 2, 4, -1, -2, -4]}, "mean", by="g")
    with pytest.warns(lo.ResamplingWarning, match="group 'b'.*positive"):
        low, _ = result.interval(transform="log")
    assert low[0] == pytest.approx(lo.jackknife([1, 2, 4], "mean").interval(transform="log")[0])
    assert np.isnan(low[1])


def test_a_coefficient_is_withheld_where_its_reference_level_is_absent():
    data = DATA.assign(arm=np.where(DATA.g == "a", DATA.day % 2 + 1, DATA.day % 3))
    with pytest.warns(lo.ResamplingWarning, match="group 'a'.*reference level"):
        result = lo.jackknife(data, "ols(y ~ x + C(arm))", by="g")
    assert np.array(result.names)[np.isnan(result.estimate)].tolist() == ["a: Intercept", "a: C(arm)[T.2]"]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"by": "gg"}, "by: the data have no column 'gg'. Did you mean 'g'"),
        (DATA, {"by": DATA.g}, "by must be the name of a column"),
        (DATA, {"by": []}, "by must be the name of a column"),
        ((DATA.x, DATA.y), {"by": "x"}, "by needs one table"),
        (DATA.assign(g=DATA.g.mask(DATA.index == 7)), {"by": "g"}, "missing in row 7 of data"),
        (DATA.assign(y=DATA.y.mask(DATA.index == 70)), {"by": "g"}, "missing in row 70 of data"),
        (DATA, {"by": "g", "scheme": "clusters"}, "scheme must be"),
        (DATA, {"by": "g", "scheme": lo.Clusters("g")}, "at least two clusters"),
        (DATA, {"by": "g", "scheme": lo.Clusters([1, 2])}, "has 2 values"),
    ],
)
def test_bad_input_is_named_by_its_place_in_the_whole_data(data, options, message):
    with pytest.raises(ValueError, match=message):
        lo.jackknife(data, "mean(y)", **options)


def test_a_lag_stays_within_its_group_and_needs_every_label():
    options = {"by": "g", "scheme": lo.MovingBlocks(2), "nan_policy": "omit"}
    expected = DATA.groupby("g", sort=False).y.apply(lambda y: y.autocorr())
    np.testing.assert_allclose(lo.jackknife(DATA, "corr(y, lag(y))", **options).estimate, expected)
    with pytest.raises(ValueError, match=r"missing in row 7 .* lag cannot tell"):
        lo.jackknife(DATA.assign(g=DATA.g.mask(DATA.index == 7)), "corr(y, lag(y))", **options)


def test_labels_from_polars_and_columns_that_are_not_used():
    expected = lo.jackknife(DATA, "mean(y)", by="g", scheme=lo.Clusters("school")).se
    data = DATA.assign(m=[[1]] * N)
    assert list(lo.jackknife(data, "mean(y)", by="g", scheme=lo.Clusters(pl.Series(list(DATA.school)))).se) == list(
        expected
    )


def uneven_domains():
    """A survey whose domains have 1 to 60 rows, with an offset, an outlier, gaps, weights of 0 and a certain unit."""
    rng = np.random.default_rng(3)
    g = rng.permutation(np.repeat(np.arange(9), [1, 2, 3, 5, 9, 20, 20, 40, 60]))
    psu = rng.integers(13, size=len(g))
    data = pd.DataFrame({"g": g, "psu": psu, "h": psu // 3, "size": np.where(psu == 12, 1, 8)})
    data = data.assign(
        y=rng.normal(size=len(g)) + 1e9 * (g == 7), x=rng.gamma(3, size=len(g)), w=rng.gamma(3, size=len(g))
    )
    data["arm"] = rng.choice(["a", "b"], len(g))
    data.loc[data.index[g == 6][0], "y"] = 1e5
    data.loc[data.index[g == 8][:4], "x"] = np.nan
    data.loc[data.index[g == 5][:3].union(data.index[g == 2]), "w"] = 0
    return data


def outcome_of(data, formulas, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = lo.jackknife(data, formulas, by="g", weights="w", nan_policy="omit", **options)
        tables = [result.to_frame(), result.influence(), pd.DataFrame(result.cov), pd.DataFrame(result.replicates)]
    return tables, sorted(str(warning.message) for warning in caught)


@pytest.mark.parametrize("scheme", [lo.Strata("h", "psu", "size"), lo.Clusters("psu")])
@pytest.mark.parametrize(
    "formulas",
    [
        ["mean(y)", "sum(x)", "count()"],
        ["sd(y)", "corr(x, y)", "kurtosis(x)"],
        'mean(x, where=arm == "a") - mean(x, where=arm == "b")',
        "log(sum(x * (psu == 4 or g == 3)))",
    ],
)
def test_domains_in_a_batch_get_the_numbers_and_warnings_that_they_get_alone(monkeypatch, scheme, formulas):
    batches = []
    batch_of_domains = groups.batch_of_domains
    monkeypatch.setattr(groups, "batch_of_domains", lambda *given: batches.append(1) or batch_of_domains(*given))
    tables, notices = outcome_of(uneven_domains(), formulas, scheme=scheme)
    monkeypatch.setattr(groups, "LARGE", 0)
    tables_alone, notices_alone = outcome_of(uneven_domains(), formulas, scheme=scheme)
    assert len(batches) == 1
    assert notices == notices_alone
    for table, alone in zip(tables, tables_alone, strict=True):
        pd.testing.assert_frame_equal(table, alone, rtol=1e-9, atol=1e-11)
