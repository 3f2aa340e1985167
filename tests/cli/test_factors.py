"""Columns whose file declares their categories. The groups' means are 2, 7 and 8, so R's lm gives 2, 5 and 6."""

import subprocess

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import rdata

Y = [8.0, 1, 3, 6, 7, 9]
POSITIONS = np.array([2, 1, 1, 2, 3, 3])
"""Among the levels, of which the first is unused. The rows come in neither the levels' order nor the alphabet's."""
ARMS = ["unused", "placebo", "low", "high"]


def with_categories(levels):
    return pd.DataFrame({"y": Y, "arm": pd.Categorical.from_codes(POSITIONS, levels)})


def write_enum(path, levels):
    pl.DataFrame({"y": Y, "arm": pl.Series(np.take(levels, POSITIONS), dtype=pl.Enum(levels))}).write_parquet(path)


def write_stata(path, levels, codes=POSITIONS):
    pd.DataFrame({"y": Y, "arm": codes}).to_stata(path, value_labels={"arm": dict(enumerate(levels))})


def write_spss(path, levels, codes=POSITIONS):
    labels = {"arm": dict(enumerate(levels))}
    pyreadstat.write_sav(pd.DataFrame({"y": Y, "arm": codes}), path, variable_value_labels=labels)


WRITERS = {
    "rds": lambda path, levels: rdata.write_rds(path, with_categories(pd.Index(levels, dtype=object))),
    "parquet": lambda path, levels: with_categories(levels).to_parquet(path, row_group_size=2),
    "polars": write_enum,
    "stata": write_stata,
    "spss": write_spss,
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


def estimates(result, key="statistic"):
    return [(row[key], round(float(row["estimate"]), 9)) for row in result.rows]


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("levels", [ARMS, ["1", "0", "5", "50"], ["1", "z", " cafe\u0301", "a"]])
def test_a_factor_is_categories_in_the_order_of_its_levels(run, path, kind, levels):
    if kind == "stata":
        levels = [level.replace("e\u0301", "é") for level in levels]  # its labels are in Latin-1
    WRITERS[kind](path, levels)
    first, second, third = (level.strip().replace("e\u0301", "é") for level in levels[1:])
    fit = run("jackknife", path, "ols(y ~ arm)", "--last", 6)
    assert estimates(fit) == [("Intercept", 2), (f"arm[T.{second}]", 5), (f"arm[T.{third}]", 6)]
    means = run("jackknife", path, "mean(y)", "--by", "arm")
    assert estimates(means, "arm") == [(first, 2), (second, 7), (third, 8)]
    summaries = run("summarise", path, "--summary", "m=mean(y)", "--by", "arm").rows
    assert [(row["arm"], float(row["value"])) for row in summaries] == [(first, 2), (second, 7), (third, 8)]


def test_a_categorical_of_numbers_in_parquet_is_categories(run, path):
    with_categories([1, 0, 5, 50]).to_parquet(path)
    assert estimates(run("jackknife", path, "ols(y ~ arm)")) == [("Intercept", 2), ("arm[T.5]", 5), ("arm[T.50]", 6)]


def test_a_formula_takes_a_factor_as_categories_or_as_numbers_but_not_as_both(run, path):
    WRITERS["rds"](path, ["1", "0", "5", "50"])
    slope, intercept = np.polyfit([5, 0, 0, 5, 50, 50], Y, 1)
    numbers = run("jackknife", path, "ols(y ~ I(1 * arm))", "mean(arm)")
    assert numbers.floats("estimate") == pytest.approx([intercept, slope, 110 / 6])
    assert run("jackknife", path, 'ols(y ~ arm, where=arm != "0")').floats("estimate") == pytest.approx([7, 1])
    both = run("jackknife", path, "ols(y ~ arm, where=arm > 0)")
    assert both.code == 2
    assert "both as categories and as numbers" in both.err


@pytest.mark.parametrize("write", [write_stata, write_spss])
def test_a_code_without_a_label_is_a_level_if_most_codes_have_one(run, path, write):
    write(path, ARMS[:3])
    assert estimates(run("jackknife", path, "ols(y ~ arm)")) == [("Intercept", 2), ("arm[T.low]", 5), ("arm[T.3]", 6)]


@pytest.mark.parametrize("write", [write_stata, write_spss])
def test_a_column_with_few_labels_is_numbers_in_a_model(run, path, write):
    write(path, ["none"], codes=[5, 0, 0, 5, 50, 50])
    slope, intercept = np.polyfit([5, 0, 0, 5, 50, 50], Y, 1)
    assert run("jackknife", path, "ols(y ~ arm)").floats("estimate") == pytest.approx([intercept, slope])


@pytest.mark.parametrize("write", [write_stata, write_spss])
@pytest.mark.parametrize(("code", "missing"), [(1, "1"), (1, "placebo"), (-9, "-9")])
def test_a_missing_code_is_no_level_with_or_without_a_label(run, path, write, code, missing):
    write(path, ARMS, codes=np.where(POSITIONS == 1, code, POSITIONS))
    fit = run("jackknife", path, "ols(y ~ arm)", "--missing", missing, "--drop-missing")
    assert estimates(fit) == [("Intercept", 7), ("arm[T.high]", 1)]


def test_text_crossed_with_a_factor_keeps_the_order_in_which_it_appears(run, path):
    frame = with_categories(ARMS)
    pd.concat([frame.assign(site="south"), frame.assign(site="north")]).to_parquet(path)
    rows = run("jackknife", path, "mean(y)", "--by", "site", "--by", "arm").rows
    assert [(row["site"], row["arm"]) for row in rows] == [
        (site, arm) for site in ("south", "north") for arm in ARMS[1:]
    ]


FITTED_BY_R = """
arms <- c("unused", "placebo", "low", "high")
codes <- c(2, 2, 3, 3, 4, 4)
d <- data.frame(y = c(1, 3, 6, 8, 7, 9), arm = factor(arms[codes], arms), dose = factor(c(0, 0, 5, 5, 50, 50)))
d$grade <- ordered(d$arm, rev(arms))
d$coded <- d$arm
options(contrasts = c("contr.treatment", "contr.treatment"))
fits <- sapply(names(d)[-1], function(term) coef(lm(reformulate(term, "y"), d)))
d$coded <- structure(codes, labels = setNames(4:1, rev(arms)), class = c("haven_labelled", "vctrs_vctr", "double"))
saveRDS(d, "data")
write.csv(fits, "fits.csv", row.names = FALSE)
"""


@pytest.mark.tools
def test_a_model_of_r_factors_agrees_with_lm(run, path):
    subprocess.run(["Rscript", "-"], input=FITTED_BY_R, text=True, cwd=path.parent, check=True)
    fits = pd.read_csv(path.parent / "fits.csv").to_dict("list")
    assert list(fits) == ["arm", "dose", "grade", "coded"]
    for term, coefficients in fits.items():
        assert run("jackknife", path, f"ols(y ~ {term})").floats("estimate") == pytest.approx(coefficients)
