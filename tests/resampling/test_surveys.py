import subprocess

import brute_weighted as slow
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import leaveout as lo


@pytest.fixture
def survey():
    rng = np.random.default_rng(8)
    n = 90
    h = np.repeat(["n", "s", "w"], [20, 30, 40])
    columns = {"h": h, "psu": np.arange(n) % np.repeat([2, 5, 8], [20, 30, 40]), "w": rng.gamma(3, size=n)}
    columns |= {"size": np.repeat([4, 50, 10], [20, 30, 40]), "b": rng.integers(2, size=n)}
    return pd.DataFrame(columns | {"x": rng.normal(size=n), "y": rng.gamma(2, size=n)})


FULL = lo.Strata("h", "psu", "size")


def test_the_jackknife_follows_its_definition_and_dropped_rows_leave_their_unit(survey):
    y = survey.y.to_numpy().copy()
    is_dropped = (survey.h == "s") & (survey.psu == 0)
    survey.loc[is_dropped, "y"] = np.nan
    replicates, se, bias = slow.stratified_jackknife(
        lambda w: slow.mean(y, w) ** 2, (survey.w * ~is_dropped).to_numpy(), survey.h.to_numpy(), survey.psu.to_numpy(),
        {"n": 0.5, "s": 0.1, "w": 0.8},
    )  # fmt: skip
    for statistic in ["mean(y)^2", lambda rows, weights: np.average(rows.y, weights=weights) ** 2]:
        result = lo.jackknife(survey, statistic, weights="w", scheme=FULL, nan_policy="omit")
        np.testing.assert_allclose(result.replicates, replicates)
        assert [result.se, result.bias, result.df, result.n] == pytest.approx([se, bias, 11, 84])
        assert result.interval() == pytest.approx(stats.t.interval(0.95, 11, result.estimate, se))
        assert "weights, 15 clusters and 3 strata" in repr(result)


def test_the_bootstrap_of_a_total_has_the_textbook_variance(survey):
    totals = (survey.w * survey.y).groupby([survey.h, survey.psu]).sum().groupby("h")
    se = np.sqrt((totals.var() * totals.size() * [0.5, 0.9, 0.2]).sum())
    assert lo.jackknife(survey, "sum(y)", weights="w", scheme=FULL).se == pytest.approx(se)
    assert lo.bootstrap(survey, "sum(y)", weights="w", scheme=FULL, n_resamples=40_000, rng=1).se == pytest.approx(
        se, rel=0.015
    )


def test_a_stratified_bootstrap_is_that_of_independent_samples(survey):
    formula = "mean(y, where=h == 'n') - mean(y, where=h != 'n')"
    stratified = lo.bootstrap(survey, formula, scheme=lo.Strata(survey.h == "n"), n_resamples=20_000, rng=1)
    separate = lo.bootstrap(
        (survey.y[:20].to_numpy(), survey.y[20:].to_numpy()), "mean(x) - mean(y)", n_resamples=20_000, rng=1
    )
    assert stratified._core.jackknife.acceleration == pytest.approx(separate._core.jackknife.acceleration)
    assert stratified.interval() == pytest.approx(separate.interval(), abs=0.1 * separate.se)


def test_whole_units_are_drawn_evenly_and_with_rao_and_wu_s_variance():
    strata = np.array([0, 1, 2, 1, 2, 0, 2, 1, 2, 2])
    result = lo.bootstrap(
        np.arange(10.0),
        lambda rows: np.bincount(rows.astype(int), minlength=10),
        scheme=lo.Strata(strata),
        n_resamples=20_000,
        rng=1,
    )
    is_together = strata == strata[:, None]
    m = is_together.sum(axis=-1)
    np.testing.assert_allclose(result.replicates.mean(axis=0), 1, atol=0.03)
    np.testing.assert_allclose(np.cov(result.replicates.T), (m * np.eye(10) - is_together) / (m - 1), atol=0.04)


def test_the_se_inside_a_stratified_resample_keeps_the_strata(survey):
    def mean_and_se(rows):
        groups = rows.groupby("h").y
        return rows.y.mean(), np.sqrt((groups.var() * groups.size()).sum()) / 90

    result = lo.bootstrap(survey, "mean(y)", scheme=lo.Strata("h"), n_resamples=39, rng=1)
    drawn = np.concatenate([resamples[0].picks.listed[0] for _, resamples in result._core.of_pivots.draws()])
    assert (np.sort(survey.h.to_numpy()[drawn]) == survey.h.to_numpy()).all()
    estimate, se = mean_and_se(survey)
    means, ses = np.transpose([mean_and_se(survey.iloc[rows]) for rows in drawn])
    expected = estimate - se * np.quantile((means - estimate) / ses, [0.9, 0.1])
    assert result.interval(0.8, method="studentized") == pytest.approx(expected)


def test_replicate_weights_stand_in_for_the_weights(survey):
    columns = {f"r{k}": survey.w * (survey.index % 5 != k) * 5 / 4 for k in range(5)}
    replicates = np.array([slow.mean(survey.y, w) for w in columns.values()])
    result = lo.jackknife(
        survey.assign(**columns), "mean(y)", weights="w", scheme=lo.ReplicateWeights(list(columns), 0.8)
    )
    assert [result.se**2, result.df] == pytest.approx([0.8 * np.sum((replicates - result.estimate) ** 2), 4])
    assert np.isnan(result.bias)
    with pytest.raises(ValueError, match="no corrected estimate"):
        result.interval(center="corrected")
    with pytest.raises(ValueError, match="factors=True"):
        lo.jackknife(survey, "mean(y)", weights=survey.w * 9, scheme=lo.ReplicateWeights(columns, 0.8, df=3))


def test_a_stratum_of_one_certain_unit_adds_nothing():
    result = lo.jackknife([100, 1, 3], "sum", scheme=lo.Strata(["a", "b", "b"], fpc=[1, 4, 4]))
    assert [result.se, result.df] == pytest.approx([np.sqrt(2), 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: lo.jackknife(d, "mean(y)", weights="x"), "weight is negative in rows"),
        (lambda d: lo.jackknife(d, "mean(y)", weights=d.w.shift(1), nan_policy="omit"), "weight is missing in row 0"),
        (lambda d: lo.jackknife(d, "mean(y)", weights="ww"), "no column 'ww'. Did you mean 'w'"),
        (lambda d: lo.jackknife(d, lambda rows: rows.y.mean(), weights="w"), "does not ask for them"),
        (lambda d: lo.jackknife(d, "mean(y)", weights="w", scheme=lo.DeleteD(2)), "cannot be used with DeleteD"),
        (lambda d: lo.bootstrap(d, "mean(y)", weights="w", scheme=lo.MovingBlocks(2)), "with MovingBlocks"),
        (lambda d: lo.bootstrap(d, "mean(y)", weights="w", scheme=lo.Threshold()), "with Threshold"),
        (lambda d: lo.jackknife(d, "mean(y)", scheme=lo.Strata(["h", "psu"], "psu")), "only one cluster in the strata"),
        (lambda d: lo.jackknife(d, "mean(y)", scheme=lo.Strata("h", fpc="size")), "fpc is 4 in the stratum 'n'"),
        (lambda d: lo.jackknife(d, "mean(y)", scheme=lo.Strata("h", fpc="y")), "more than one value"),
        (lambda d: lo.jackknife(d, "mean(y)", weights="w").se_of_se, "no scheme or weights"),
        (lambda d: lo.bootstrap(d, "median(y)", scheme=FULL), "a quantile without weights ignores"),
        (lambda d: lo.bootstrap(d, "mean(y)", weights="w", rng=1).interval(method="studentized"), "allow none"),
        (lambda d: lo.jackknife(d, "mean(y)", scheme=lo.ReplicateWeights(["w", "y"], 1)), "needs weights too"),
        (lambda d: lo.bootstrap(d, "mean(y)", weights="w", scheme=lo.ReplicateWeights(np.c_[d.w, d.w], 1)),
         "is for the jackknife"),
        (lambda d: lo.jackknife((d.x, d.y), np.mean, weights=d.w), "need one sample"),
    ],
)  # fmt: skip
def test_what_cannot_be_right_is_refused(survey, call, message):
    with pytest.raises(ValueError, match=message):
        call(survey)


@pytest.mark.tools
def test_r_agrees(survey, tmp_path):
    survey.assign(firm=survey.index // 6).to_csv(tmp_path / "d.csv")
    code = """suppressMessages({library(survey); library(sandwich)}); d <- read.csv("d.csv")
    r <- as.svrepdesign(svydesign(~psu, strata=~h, weights=~w, fpc=~size, data=d, nest=TRUE), type="JKn", mse=TRUE)
    cat(format(digits=14, c(
      SE(svytotal(~y, r)), degf(r), SE(svymean(~y, subset(r, b == 1))), SE(svyglm(y ~ x, r)),
      vcovCL(lm(y ~ x, d), cluster=~firm, type="HC3", cadjust=FALSE), vcovHC(lm(y ~ x, d), type="HC3"))))"""
    printed = subprocess.run(["Rscript", "-e", code], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    total = lo.jackknife(survey, "sum(y)", weights="w", scheme=FULL)
    others = lo.jackknife(survey, ["mean(y, where=b == 1)", "ols(y ~ x)"], weights="w", scheme=FULL)
    factors = survey.groupby(["h", "psu"], sort=False).h.first().map({"n": 0.5 / 2, "s": 0.9 * 4 / 5, "w": 0.2 * 7 / 8})
    about_estimate = np.sqrt(factors.to_numpy() @ (others.replicates - others.estimate) ** 2)  # survey's centre
    clustered = lo.jackknife(survey, "ols(y ~ x)", scheme=lo.Clusters(survey.index // 6))
    by_firm = clustered.replicates - clustered.estimate  # and sandwich's
    by_row = lo.jackknife(survey, "ols(y ~ x)").replicates - clustered.estimate
    numbers = [total.se, total.df, *about_estimate, *(14 / 15 * by_firm.T @ by_firm).flat, *(by_row.T @ by_row).flat]
    np.testing.assert_allclose(numbers, np.array(printed.split(), float), rtol=1e-6)


STYPE = {"weights": "pw", "scheme": lo.Strata("stype")}
DNUM = {"weights": "pw", "scheme": lo.Clusters("dnum")}
SUPPLIED = {"weights": "pw", "scheme": lo.ReplicateWeights([f"rw{k}" for k in range(1, 16)], 14 / 15)}


@pytest.mark.tools
@pytest.mark.parametrize(
    ("file", "formula", "options", "printed"),
    [
        ("mtcars", "ols(mpg ~ wt + hp)", {}, "37.22727012 -3.87783074 -0.03177295 2.19465652 0.75638462 0.00923049"),
        ("petersen", "ols(y ~ x)", {"scheme": lo.Clusters("firm")}, "0.02967972 1.03483344 0.06707597 0.05076512"),
        ("petersen", "ols(y ~ x)", {"scheme": lo.Clusters("year")}, "0.02967972 1.03483344 0.02340170 0.03340712"),
        ("birthwt", "logit(low ~ age + lwt + smoke)", {},
         "1.36822527 -0.03899458 -0.01213854 0.67076374 1.06427473 0.03090761 0.00651061 0.33666226"),
        ("apiclus1", "sum(enroll)", DNUM, "3404940.135 941610.741"),
        ("apiclus1", 'mean(api00, where=stype == "H")', DNUM, "618.5714286 46.8102158"),
        ("apistrat", "mean(api00)", STYPE, "662.2873632 9.5361323"),
        ("apistrat", "mean(api00)", STYPE | {"scheme": lo.Strata("stype", fpc="fpc")}, "662.2873632 9.4089408"),
        ("apistrat", "mean(api00)", {"scheme": lo.Strata("stype")}, "652.82 8.4518330"),
        ("apistrat", "ols(api00 ~ ell + meals)", STYPE,
         "823.8579256 -0.5057256 -3.1106290 9.0117085 0.4064740 0.2878642"),
        ("apiclus1_repweights", "mean(api00)", SUPPLIED, "644.1693989 26.5997137"),
    ],
)  # fmt: skip
def test_values_on_r_s_data_sets(r_data, file, formula, options, printed):
    result = lo.jackknife(pd.read_csv(r_data / f"{file}.csv"), formula, **options)
    for value, text in zip(np.ravel([result.estimate, result.se]), printed.split(), strict=True):
        assert f"{value:.{len(text.partition('.')[2])}f}" == text
    if file == "mtcars":
        assert f"{result.cov[1, 2]:.11f}" == "-0.00346405629"
    if file == "apistrat":
        assert result._core.scheme_df == 197
        assert formula.startswith("ols") or result.df == 197


SAMPLED = {"g": np.arange(40) // 4, "y": np.random.default_rng(4).gamma(2, size=40), "clusters": np.full(40, 25)}


@pytest.mark.parametrize("fpc", [25, "clusters", SAMPLED["clusters"]])
def test_clusters_from_a_finite_population(fpc):
    expected = np.sqrt(1 - 10 / 25) * SAMPLED["y"].reshape(10, 4).mean(axis=1).std(ddof=1) / np.sqrt(10)
    scheme = lo.Clusters("g", fpc=fpc)
    assert lo.jackknife(SAMPLED, "mean(y)", scheme=scheme).se == pytest.approx(expected)
    assert lo.bootstrap(SAMPLED, "mean(y)", scheme=scheme, rng=1).se == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(
    ("fpc", "message"), [(0.4, "not a fraction"), ("y", "more than one value"), ("N", "no column")]
)
def test_a_wrong_fpc_of_clusters_is_refused(fpc, message):
    with pytest.raises(ValueError, match=message):
        lo.jackknife(SAMPLED, "mean(y)", scheme=lo.Clusters("g", fpc=fpc))


def test_a_scale_for_each_column_gives_the_jackknife_of_unequal_strata():
    y, stratum = SAMPLED["y"][:7], np.array([0, 0, 1, 1, 1, 1, 1])
    m = np.bincount(stratum)[stratum]
    columns = np.where(stratum[:, None] == stratum, m / (m - 1), 1) * (1 - np.eye(7))
    supplied = lo.jackknife(y, "mean", weights=np.ones(7), scheme=lo.ReplicateWeights(columns, (m - 1) / m))
    assert supplied.se == pytest.approx(np.sqrt(2 * y[:2].var(ddof=1) + 5 * y[2:].var(ddof=1)) / 7)
    for scale, message in [([1, 2], "2 numbers, and there are 7"), ([1, 0], "above 0"), ([[1]], "above 0")]:
        with pytest.raises(ValueError, match=message):
            lo.jackknife(y, "mean", weights=np.ones(7), scheme=lo.ReplicateWeights(columns, scale))


@pytest.mark.parametrize("options", [{}, {"df": 9}, {"center": "estimate"}])
def test_the_logit_interval_is_the_delta_method_s_even_if_one_cluster_has_every_event(options):
    result = lo.jackknife(SAMPLED, "mean(g == 0 and y > 1)", scheme=lo.Clusters("g", fpc=25))
    p = result.estimate
    ends = special.expit(stats.t.interval(0.95, 9, special.logit(p), result.se / (p * (1 - p))))
    assert result.interval(transform="logit", **options) == pytest.approx(ends)
    assert [result.pvalue(null, transform="logit", **options) for null in (*ends, 0, 2)] == pytest.approx(
        [0.05, 0.05, 0, 0]
    )


def test_the_logit_needs_a_proportion():
    result = lo.jackknife(SAMPLED, "mean(y)")
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.interval(transform="logit")
    with pytest.raises(ValueError, match="second_order"):
        result.interval(transform="logit", center="second_order")


@pytest.mark.tools
def test_the_logit_interval_of_survey(r_data):
    schools = pd.read_csv(r_data / "apiclus1.csv")
    result = lo.jackknife(schools, "mean(api00 > 800)", weights="pw", scheme=lo.Clusters("dnum", fpc="fpc"))
    assert (result.estimate, result.se) == pytest.approx((0.076503, 0.035318), abs=5e-7)
    assert result.interval(transform="logit") == pytest.approx((0.02757, 0.19487), abs=5e-6)
