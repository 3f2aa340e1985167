"""The commands have the library's defaults, and flags that name the other methods."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import leaveout as lo

pytestmark = pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")

RNG = np.random.default_rng(1)
ROW = np.arange(72)
DATA = pd.DataFrame(
    {
        "g": np.array(["a", "b", "c"])[ROW // 24],
        "firm": ROW // 4,
        "year": ROW % 2,
        "school": ROW // 3 % 8,
        "x": RNG.gamma(2, size=72),
        "y": RNG.gamma(5, size=72) * (1 + ROW // 24),
        "w": RNG.gamma(9, 10, size=72),
    }
)
FORMULAS = [
    "sum(x)",
    "median(x)",
    "quantile(x, 0.99)",
    "quantile(x, 0.75) - quantile(x, 0.25)",
    "max(x)",
    "mean(x > mean(x))",
    "exp(mean(log(x)))",
    "mean(x, where=y > 6)",
    "ols(y ~ x)[x]",
]
DESIGNS = {
    "rows": ([], {}),
    "clusters": (["--cluster", "school"], {"scheme": lo.Clusters("school")}),
    "blocks": (["--blocks", 3], {"scheme": lo.MovingBlocks(3)}),
    "textbook's blocks": (["--blocks", 3, "--no-circular"], {"scheme": lo.MovingBlocks(3, circular=False)}),
}
NUMBERS = "estimate", "bias", "se", "low", "high", "pvalue"


def numbers_of(result):
    return [result.estimate, result.bias, result.se, *result.interval(), result.pvalue(2)]


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("command", ["jackknife", "bootstrap"])
def test_each_group_gets_the_library_s_default_numbers(run, command, design):
    flags, options = DESIGNS[design]
    if command == "bootstrap":
        flags, options = [*flags, "--resamples", 199], options | {"n_resamples": 199}
    printed = run(command, "-", *FORMULAS, "--by", "g", "--null", 2, "--seed", 1, *flags, given=DATA)
    results = [getattr(lo, command)(rows, text, rng=1, **options) for _, rows in DATA.groupby("g") for text in FORMULAS]
    assert printed.floats(*NUMBERS) == pytest.approx(np.ravel(list(map(numbers_of, results))), nan_ok=True, abs=1e-9)


@pytest.mark.parametrize("command", ["jackknife", "bootstrap"])
def test_each_domain_of_a_survey_gets_the_library_s_default_numbers(run, command):
    flags = ["--weights", "w", "--strata", "year", "--cluster", "firm", "--by", "g", "--null", 2, "--seed", 1]
    printed = run(command, "-", "mean(x)", "median(x)", *flags, given=DATA)
    formulas = [f"{name}(x, where=g == '{g}')" for g in "abc" for name in ("mean", "median")]
    result = getattr(lo, command)(DATA, formulas, weights="w", scheme=lo.Strata("year", "firm"), rng=1)
    assert printed.floats(*NUMBERS) == pytest.approx(np.ravel(numbers_of(result), "F"), abs=1e-9)


@pytest.mark.parametrize(
    ("arguments", "method"),
    [
        (["jackknife", "-", "median(x)"], "order-statistic interval"),
        (["jackknife", "-", "ols(y ~ x)"], "Hansen"),
        (["bootstrap", "-", "mean(x)", "--resamples", 99], "expanded BCa interval"),
        (["compare", "-", "mean(y)", "--by", "g"], "by Welch"),
        (["compare", "-", "mean(y)", "--by", "g", "--pooled"], "pooled"),
    ],
)
def test_the_table_names_its_method(run, arguments, method):
    assert method in run(*arguments, "--format", "table", given=DATA).out


def test_df_gives_the_plain_interval(run):
    printed = run("jackknife", "-", "ols(y ~ x)[x]", "--cluster", "firm", "--df", 7, given=DATA)
    estimate, se = printed.floats("estimate", "se")
    assert printed.floats("low", "high") == pytest.approx(stats.t.interval(0.95, 7, estimate, se))


@pytest.mark.parametrize("flags", [["--df", 0], ["--df", 3, "--interval", "normal"]])
def test_a_df_that_cannot_be_used_is_refused(run, flags):
    printed = run("jackknife", "-", "mean(x)", *flags, given=DATA)
    assert (printed.code, "--df" in printed.err) == (2, True)


@pytest.mark.parametrize("command", ["jackknife", "bootstrap"])
def test_crossed_labels_are_refused(run, command):
    printed = run(command, "-", "mean(x)", "--cluster", "firm", "--cluster", "year", given=DATA)
    assert (printed.code, "--nested" in printed.err) == (2, True)


def test_nested_labels_make_a_cluster_of_each_combination(run):
    printed = run("jackknife", "-", "mean(x)", "--cluster", "firm", "--cluster", "year", "--nested", given=DATA)
    assert printed.floats("se") == pytest.approx([stats.sem(DATA.groupby(["firm", "year"]).x.mean())])


def test_compare_refuses_a_label_in_several_groups_unless_it_is_nested(run):
    arguments = "compare", "-", "mean(y)", "--by", "g", "--cluster", "school", "--pooled"
    refused = run(*arguments, given=DATA)
    assert (refused.code, "--nested" in refused.err) == (2, True)
    anova = stats.f_oneway(*DATA.groupby(["g", "school"]).y.mean().unstack().to_numpy())
    assert run(*arguments, "--nested", given=DATA).floats("f", "pvalue") == pytest.approx(anova)


def test_compare_gives_means_welch_s_anova(run):
    from statsmodels.stats.oneway import anova_oneway

    peer = anova_oneway(DATA.y, DATA.g)
    printed = run("compare", "-", "mean(y)", "--by", "g", given=DATA)
    assert printed.floats("f", "df2", "pvalue") == pytest.approx([peer.statistic, peer.df[1], peer.pvalue])


@pytest.mark.parametrize("formula", ["sd(y)", "cv(y)", "median(x)"])
def test_compare_gives_other_statistics_the_larger_pvalue(run, formula):
    default, *named = (
        run("compare", "-", formula, "--by", "g", *flags, given=DATA).floats("pvalue")
        for flags in ([], ["--pooled"], ["--welch"])
    )
    assert default == max(named)


def test_replicate_factors_need_their_flag(run):
    data = DATA.assign(**{f"r{school}": (DATA.school != school) * 8 / 7 for school in range(8)})
    arguments = "jackknife", "-", "sum(x)", "--weights", "w", "--replicate-weights", "r*", "--scale", "7/8"
    refused = run(*arguments, given=data)
    assert (refused.code, "--factors" in refused.err) == (2, True)
    totals = (DATA.w * DATA.x).groupby(DATA.school).sum()
    expected = stats.t.interval(0.95, 7, totals.sum(), 8 * stats.sem(totals))
    assert run(*arguments, "--factors", given=data).floats("low", "high") == pytest.approx(expected)


def test_replicate_weights_may_be_negative(run):
    given = {"y": [10, 20, 30, 40], "w": 5, "r1": [8, 2, 11, -1], "r2": [2, 8, 1, 9]}
    printed = run("jackknife", "-", "mean(y)", "--weights", "w", "--replicate-weights", "r*", "--scale", 2, given=given)
    assert printed.floats("estimate", "se") == pytest.approx([25, 8.0623], abs=5e-5)


def test_undefined_resamples_leave_no_interval_unless_they_are_dropped(run):
    data = {"x": DATA.x[:20], "b": (ROW[:20] < 3) * 1}
    arguments = "bootstrap", "-", "sum(x * b) / sum(b)", "--resamples", 999, "--seed", 1
    withheld = run(*arguments, given=data)
    assert np.isnan(withheld.floats("se", "low", "high")).all()
    assert "--on-error drop" in withheld.err
    result = lo.bootstrap(data, "sum(x * b) / sum(b)", n_resamples=999, rng=1, on_error="drop")
    dropped = run(*arguments, "--on-error", "drop", given=data)
    assert dropped.floats("se", "low", "high") == pytest.approx([result.se, *result.interval()])


@pytest.mark.parametrize("command", ["jackknife", "bootstrap"])
@pytest.mark.parametrize("flags", [[], ["--weights", "w"]], ids=["groups", "domains"])
def test_a_group_in_one_cluster_does_not_stop_the_table(run, command, flags):
    data = DATA.assign(g=np.where(DATA.firm == 0, "lonely", "rest"), w=1)
    printed = run(command, "-", "mean(x)", "--by", "g", "--cluster", "firm", *flags, given=data)
    assert printed.floats("estimate") == pytest.approx([DATA.x[:4].mean(), DATA.x[4:].mean()])
    assert np.isnan(printed.floats("se", "low", "high")).tolist() == [True] * 3 + [False] * 3
    assert "'lonely'" in printed.err


@pytest.mark.parametrize("command", ["jackknife", "bootstrap"])
@pytest.mark.parametrize(
    ("formula", "rows"),
    [
        ("mean(x)", {"x": [1]}),
        ("sd(x)", {"x": [1]}),
        ("corr(x, y)", {"x": [1] * 5, "y": range(5)}),
        ("ols(y ~ x)[x]", {"x": [1] * 5, "y": range(5)}),
        ("logit(y > 6 ~ x)[x]", {"x": range(8), "y": range(3, 11)}),
        ("mean(x, where=y > 6)", {"x": range(5), "y": range(5)}),
        ("auc(y > 6, x)", {"x": range(5), "y": range(5)}),
    ],
)
@pytest.mark.parametrize("is_first", [True, False])
def test_a_group_that_cannot_support_a_result_does_not_stop_the_table(run, command, formula, rows, is_first):
    parts = [pd.DataFrame({"g": "poor", "y": 1} | rows), DATA[["x", "y"]].assign(g="rich")]
    flags = ["--resamples", 99] if command == "bootstrap" else []
    data = pd.concat(parts if is_first else parts[::-1])
    printed = run(command, "-", formula, "--by", "g", "--seed", 1, *flags, given=data)
    assert {row["g"]: bool(row["se"]) for row in printed.rows} == {"poor": False, "rich": True}
    assert "'poor'" in printed.err


@pytest.mark.parametrize("flags", [[], ["--weights", "w"]], ids=["groups", "domains"])
def test_a_group_may_lack_a_text_of_the_file(run, flags):
    data = DATA.assign(kind=np.where(ROW < 6, "B", "c"), w=1)
    printed = run("jackknife", "-", "mean(x, where=kind != 'B')", "--by", "g", *flags, given=data)
    assert printed.floats("estimate") == pytest.approx(data[6:].groupby("g").x.mean().tolist())
    refused = run("jackknife", "-", "mean(x, where=kind != 'b')", "--by", "g", *flags, given=data)
    assert (refused.code, "Did you mean 'B'" in refused.err) == (2, True)


def test_a_group_that_lacks_the_reference_level_has_no_coefficients(run):
    data = DATA.assign(k=np.array(["p", "q", "r"])[np.where(DATA.g == "a", 1 + ROW % 2, ROW % 3)])
    printed = run("jackknife", "-", "ols(y ~ k)[k[T.r]]", "--by", "g", given=data)
    means = data.groupby(["g", "k"]).y.mean().unstack()
    assert printed.floats("estimate") == pytest.approx((means.r - means.p).tolist(), nan_ok=True)
    assert "reference level" in printed.err
