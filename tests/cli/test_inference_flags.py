"""--alternative, --simultaneous, --transform, --test and --influence give the library's numbers."""

import numpy as np
import pandas as pd
import pytest

import leaveout as lo
from leaveout.reporting.figures import style

RNG = np.random.default_rng(6)
DATA = pd.DataFrame({"g": list("ab") * 30, "site": np.repeat(list("pqrstuvwxyzk"), 5), "x": RNG.gamma(3, size=60)})
DATA = DATA.assign(y=DATA.x + RNG.normal(size=60), w=RNG.integers(1, 4, 60), h=np.arange(60) // 30, t=np.arange(60) % 5)
FORMULAS = ["mean(x)", "median(y)", "ols(y ~ x)"]

pytestmark = pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")


def library(command, formulas, **options):
    if command == "jackknife":
        return lo.jackknife(DATA, formulas, rng=1, **options), []
    return lo.bootstrap(DATA, formulas, n_resamples=499, rng=1, **options), ["--resamples", 499]


@pytest.mark.parametrize("command", ["jackknife", "bootstrap"])
@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--by g", {"by": "g"}),
        ("--blocks 3", {"scheme": lo.MovingBlocks(3)}),
        ("--by g --cluster site --weights w", {"by": "g", "scheme": lo.Clusters("site"), "weights": "w"}),
    ],
)
def test_simultaneous_intervals_span_the_formulas_and_the_groups(run, command, flags, options):
    result, more = library(command, FORMULAS, **options)
    flags = [*flags.split(), *more, "--seed", 1, "--level", 0.8, "--null", 2.5, "--no-se-of-se"]
    printed = run(command, "-", *FORMULAS, "--simultaneous", "--alternative", "greater", *flags, given=DATA)
    sides = {"simultaneous": True, "alternative": "greater"}
    expected = np.transpose([*result.interval(0.8, **sides), result.pvalue(2.5, **sides)])
    # With groups, the two list the components in another order, and so integrate at other points.
    np.testing.assert_allclose(printed.floats("low", "high", "pvalue"), expected.ravel(), rtol=0.01, atol=0.002)


@pytest.mark.parametrize("command", ["jackknife", "bootstrap"])
@pytest.mark.parametrize(
    ("flags", "options"),
    [("", {}), ("--cluster site --weights w", {"scheme": lo.Clusters("site"), "weights": "w"})],
)
def test_a_wald_test_takes_coefficients_and_whole_terms(run, command, flags, options):
    model = "ols(y ~ x + C(t))"
    result, more = library(command, model, **options)
    expected = result.test(result.names[1:], null=0.5)
    flags = [*flags.split(), *more, "--seed", 1, "--null", 0.5, "--test", "C(t)", "--test", "x"]
    printed = run(command, "-", model, *flags, given=DATA)
    assert printed.floats("f", "df1", "df2", "pvalue") == pytest.approx(
        [expected.statistic, *expected.df, expected.pvalue]
    )


def test_each_group_has_its_own_wald_test_under_the_table(run):
    flags = ["--by", "g", "--test", "x", "--df", 28, "--format", "table"]
    lines = run("jackknife", "-", "ols(y ~ x)", *flags, given=DATA).out.splitlines()
    for line, (label, rows) in zip(lines[-2:], DATA.groupby("g"), strict=True):
        slope = lo.jackknife(rows, "ols(y ~ x)")
        assert line.startswith(f"Wald test in {label} of x = 0: F(1, 28) = {(slope.estimate / slope.se)[1] ** 2:.2f}")


def test_a_group_that_lacks_a_tested_level_has_no_test(run):
    data = DATA[(DATA.g == "a") | (DATA.t < 4)]
    printed = run("jackknife", "-", "ols(y ~ C(t))", "--by", "g", "--test", "C(t)[T.4]", given=data)
    assert [(row["g"], row["statistic"]) for row in printed.rows] == [("a", "C(t)[T.4] = 0")]
    assert "Warning for 'b': There is no test" in printed.err


@pytest.mark.parametrize("transform", ["log", "logit"])
def test_a_transform_is_named_in_the_title(run, transform):
    arguments = ["jackknife", "-", "mean(x > 2)", "--transform", transform]
    expected = lo.jackknife(DATA, "mean(x > 2)").interval(transform=transform)
    assert run(*arguments, given=DATA).floats("low", "high") == pytest.approx(expected)
    title = run(*arguments, "--format", "table", "--simultaneous", "--alternative", "less", given=DATA).out
    assert f"95% simultaneous one-sided t interval of the {transform[:3]}" in title


@pytest.mark.parametrize("command", ["jackknife", "bootstrap"])
def test_influence_prints_the_library_s_frame(run, command):
    result, more = library(command, ["mean(x)", "ols(y ~ x)"], by="g", scheme=lo.Clusters("site"))
    flags = ["--by", "g", "--cluster", "site", "--influence", "--seed", 1, *more]
    printed = run(command, "-", "mean(x)", "ols(y ~ x)", *flags, given=DATA)
    expected = result.influence()
    assert list(printed.rows[0]) == list(expected)
    assert [(row["g"], row["label"]) for row in printed.rows] == list(zip(expected.g, expected.label, strict=True))
    numbers = expected.select_dtypes("number")
    np.testing.assert_allclose(printed.floats(*numbers), numbers.to_numpy().ravel(), atol=1e-10)


@pytest.mark.parametrize(
    ("flags", "labels"),
    [
        ("", ["2", "61"]),
        ("--weights w", ["2", "61"]),
        ("--blocks 2", ["lines 2 and 3", "lines 2 and 61"]),
        ("--strata g --cluster site", ["a, p", "a, k"]),
        ("--two-way --cluster site --cluster t", ["site p", "site k, t 4"]),
    ],
)
def test_influence_names_the_units_as_the_file_does(run, flags, labels):
    rows = run("jackknife", "-", "mean(x)", "--influence", *flags.split(), given=DATA).rows
    assert [rows[0]["label"], rows[-1]["label"]] == labels


def test_the_table_of_influence_is_rounded(run):
    printed = run("jackknife", "-", "mean", "--influence", "--format", "table", given="x\n1\n2\n3\n10\n")
    assert printed.out.splitlines()[-1].split() == ["5", "mean", "1", "2.00", "-2.00", "0.720"]


def test_influence_with_plot_is_the_jackknife_after_bootstrap(run, monkeypatch):
    drawn = []
    monkeypatch.setattr(style, "save", lambda figure, path: drawn.append(figure))
    run("bootstrap", "-", "mean(x)", "--influence", "--resamples", 499, "--seed", 1, "--plot", "a.png", given=DATA)
    expected = library("bootstrap", "mean(x)")[0].plot("influence").axes[0].lines[1].get_xydata()
    np.testing.assert_allclose(drawn[0].axes[0].lines[1].get_xydata(), expected)


def test_a_scale_for_each_replicate_weight(run):
    data = {"y": [1, 3], "w": [5, 5], "r1": [0, 10], "r2": [10, 0]}
    flags = ["--weights", "w", "--replicate-weights", "r*", "--scale"]
    assert run("jackknife", "-", "mean(y)", *flags, "1/4, 2", given=data).floats("se") == pytest.approx([1.5])
    assert "--scale has 3 numbers" in run("jackknife", "-", "mean(y)", *flags, "1,1,1", given=data).err
    assert "above 0" in run("jackknife", "-", "mean(y)", *flags, "0,5", given=data).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("jackknife - mean(x) --transform logit", "--transform logit needs a statistic that is between 0 and 1"),
        ("jackknife - mean(x) --influence --null 0", "--influence gives no interval"),
        ("jackknife - ols(y~x+g) --test G", "no term 'G'. Did you mean 'g'?"),
        ("jackknife - ols(y~x) mean(x) --test x", "Give one formula"),
        ("bootstrap - mean(x) --influence --blocks 3 --resamples 20", "Use leaveout jackknife"),
    ],
)
def test_what_cannot_be_given_is_refused(run, arguments, message):
    result = run(*arguments.split(), given=DATA)
    assert (result.code, result.out) == (2, "")
    assert message in result.err


def test_formulas_that_are_drawn_directly_do_not_seem_correlated_through_their_seed(run):
    """Their correlation is unknown, so each gets Šidák's level."""
    arguments = ["bootstrap", "-", "median(x)", "median(y)", "--direct", "--seed", 1, "--null", 2.4]
    alone = np.array(run(*arguments, given=DATA).floats("pvalue"))
    together = run(*arguments, "--simultaneous", given=DATA).floats("pvalue")
    assert together == pytest.approx(1 - (1 - alone) ** 2, rel=0.01)
