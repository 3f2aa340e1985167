"""Data and results between the languages, against what plain R reads and writes."""

import datetime
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from r_studies import rscript

from leaveout.simulation.r.values import RValue, for_r

NUMBERS = np.array([0.1, -0.0, 5e-324, np.inf, np.nan, 1 / 3])
FRAME = pd.DataFrame(
    {
        "f": pd.Categorical(["lo", None, "hi"], ["lo", "mid", "hi"], ordered=True),
        "i": pd.array([1, None, 3], "Int64"),
        "b": pd.array([True, None, False], "boolean"),
        "t": ["é", None, "NA"],
        "x": [0.5, 1.5, 2.5],
    },
    index=["p", "q", "r"],
)
IN_R = """data.frame(
  f = factor(c("lo", NA, "hi"), c("lo", "mid", "hi"), ordered = TRUE), i = c(1L, NA, 3L), b = c(TRUE, NA, FALSE),
  t = c("é", NA, "NA"), x = c(0.5, 1.5, 2.5), row.names = c("p", "q", "r"))"""
TO_R = {
    "c(0.1, -0, 2^-1074, Inf, NaN, 1 / 3)": NUMBERS,
    "matrix(0:5, 2, byrow = TRUE)": np.arange(6).reshape(2, 3),
    "matrix(c(1, 3, 2, 4), 2)": np.array([[1.0, 2], [3, 4]]).view(np.matrix),
    'as.difftime(c(90, NA), units = "secs")': np.array([90, "NaT"], "timedelta64[s]"),
    "aperm(array(0:23, 4:2))": np.arange(24).reshape(2, 3, 4),
    "c(1, 2^31)": np.array([1, 2**31]),
    "-2^31": np.array([-(2**31)], np.int32),
    "c(0.5, 2)": np.array([0.5, 2], np.float32),
    "c(1L, NA)": np.ma.masked_array([1, 2], [False, True]),
    "c(TRUE, FALSE)": np.array([True, False]),
    "1+2i": 1 + 2j,
    "list(n = 10, sizes = c(5, NA), no = NULL, on = TRUE)": {"n": 10, "sizes": [5, None], "no": None, "on": True},
    'list(1, "a")': [1, "a"],
    "list(c(1, 2), c(3, 4))": [[1, 2], [3, 4]],
    "list(0:1, 0:2)": (np.arange(2), np.arange(3)),
    "list(x = 1, y = 2)": namedtuple("Pair", "x y")(1, 2),
    'c("a", "漢")': np.array(["a", "漢"]),
    "c(a = 1, b = 2)": pd.Series({"a": 1.0, "b": 2.0}),
    'as.Date(c("2020-02-29", NA))': [datetime.date(2020, 2, 29), None],
    'as.POSIXct("2020-02-29 12:00:01", tz = "UTC")': pd.Series(pd.to_datetime(["2020-02-29 13:00:01+01:00"])),
    "data.frame(id = 7:8, x = c(1, 2))": pd.DataFrame({"x": [1.0, 2.0]}, pd.Index([7, 8], name="id")),
    IN_R: FRAME,
}


@pytest.mark.tools
def test_r_finds_pythons_data_identical_to_its_own(tmp_path):
    lines = []
    for number, (expected, value) in enumerate(TO_R.items()):
        (tmp_path / f"{number}.rds").write_bytes(for_r(value))
        lines.append(f'cat(identical(readRDS("{number}.rds"), {expected}, num.eq = FALSE), "")')
    assert dict(zip(TO_R, rscript(tmp_path, "\n".join(lines)).split(), strict=True)) == dict.fromkeys(TO_R, "TRUE")


def written_by_r(folder, *expressions):
    lines = [f'saveRDS({code}, "{n}.rds", version = 2, compress = FALSE)' for n, code in enumerate(expressions)]
    rscript(folder, "\n".join(["fit <- lm(mpg ~ wt, mtcars)", *lines]))
    return [RValue((folder / f"{number}.rds").read_bytes()) for number in range(len(expressions))]


@pytest.mark.tools
@pytest.mark.filterwarnings("error")
def test_python_gets_rs_data(tmp_path):
    code = f"""list(
      numbers = c(0.1, -0, 2^-1074, Inf, NaN, 1 / 3), missing = c(1, NA), matrix = matrix(0:5, 2, byrow = TRUE),
      frame = {IN_R}, groups = list(1:2, 1:3), single = 2.5, named = c(a = 1, b = 2), text = "a", nothing = NULL,
      model = model.frame(fit), dates = as.Date(c("2020-02-29", NA)), na_level = addNA(factor(c("a", NA))),
      latin = iconv("é", "UTF-8", "latin1"))"""
    value, missing = written_by_r(tmp_path, code, "c(1, NA, NaN)")
    data = value.to_python()
    assert data["numbers"].tobytes() == NUMBERS.tobytes()
    np.testing.assert_equal(data["missing"] * 2, [2, np.nan])
    np.testing.assert_array_equal(data["matrix"], np.arange(6).reshape(2, 3), strict=True)
    pd.testing.assert_frame_equal(data["frame"], FRAME.astype({"i": float, "b": float}))
    assert [group.tolist() for group in data["groups"]] == [[1, 2], [1, 2, 3]]
    assert type(data["groups"]) is tuple
    assert (data["single"], data["text"], data["nothing"], data["latin"]) == (2.5, "a", None, "é")
    assert data["named"].to_dict() == {"a": 1, "b": 2}
    assert data["model"].loc["Valiant"].tolist() == [18.1, 3.46]
    assert data["dates"].tolist() == [datetime.date(2020, 2, 29), None]
    assert data["na_level"].isna().tolist() == [False, True]
    (tmp_path / "back.rds").write_bytes(for_r(missing.to_python()))
    assert rscript(tmp_path, 'cat(readRDS("back.rds"))') == "1 NA NaN"


@pytest.mark.tools
def test_what_python_cannot_use_is_passed_over_or_named(tmp_path):
    odd = """list(fit, stats::lm, compiler::cmpfun(function(x, n = 2) { for (i in 1:n) x <- x + g(x); x }), sum,
      new.env(), asNamespace("stats"), Matrix::Diagonal(2), expression(a + b), new("externalptr"), quote(f(x, )))"""
    examined, function, formula = written_by_r(
        tmp_path, f"list(x = structure(c(1, 2), odd = {odd}), last = 7)", "list(f = sum, g = lm)[2]", "y ~ x"
    )
    assert examined.to_python()["last"] == 7
    with pytest.raises(TypeError, match="R cannot give a function to Python"):
        function.to_python()
    with pytest.raises(TypeError, match="R cannot give a formula"):
        formula.to_python()


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({1, 2}, "a value of type set"),
        (2**53 + 1, "no whole number as large"),
        (np.array([2**53 + 1]), "no whole number as large"),
        (np.zeros(2, "i4,f8"), "an array of"),
        ("a\0b", "null character"),
    ],
)
def test_what_r_cannot_hold_is_refused(value, message):
    with pytest.raises(TypeError, match=message):
        for_r(value)


@pytest.mark.tools
def test_a_difftime_is_the_same_in_any_unit(tmp_path):
    values = written_by_r(tmp_path, 'as.difftime(1.625, units = "days")', 'as.difftime(39L, units = "hours")')
    assert [value.to_python() for value in values] == [np.timedelta64(39, "h")] * 2
    assert [value.to_result() for value in values] == [39 * 3600] * 2


TWO = {"a": {"estimate": 1, "se": 3}, "b": {"estimate": 2, "se": 4}}
RESULTS = {
    "1.5": 1.5,
    "matrix(2L)": 2,
    "c(estimate = 1, std.error = 2)": {"estimate": 1, "se": 2},
    "list(estimate = c(wt = 1), se = matrix(2), low = NULL, ok = TRUE, model = factor('m'))": {
        "estimate": 1,
        "se": 2,
        "low": None,
        "ok": True,
        "model": "m",
    },
    "list(slope = c(wt = 1))": {"slope": 1},
    "list(a = c(estimate = 1), b = c(estimate = 2))": {"a": {"estimate": 1}, "b": {"estimate": 2}},
    "list(a = c(estimate = 1, se = 3), b = list(estimate = 2, se = 4))": TWO,
    "list(estimate = c(a = 1, b = 2), se = c(b = 4, a = 3))": TWO,
    "list(estimate = cbind(c(a = 1, b = 2)), se = 3:4)": TWO,
    "list(estimate = c(a = 1, b = 2), df = 9)": {"a": {"estimate": 1, "df": 9}, "b": {"estimate": 2, "df": 9}},
    "data.frame(estimate = 1:2, se = 3:4, row.names = c('a', 'b'))": TWO,
    "data.frame(term = factor(c('a', 'b')), estimate = 1:2, std.error = 3:4)": TWO,
    "cbind(estimate = c(a = 1, b = 2), se = 3:4)": TWO,
    "data.frame(statistic = 1, p.value = 2, conf.low = 3, conf.high = 4)": {
        "test_statistic": 1,
        "pvalue": 2,
        "low": 3,
        "high": 4,
    },
    "list(estimate = c(1, NA))": {"estimate": np.array([1, np.nan])},
}
BAD_RESULTS = {
    "list(1, 2)": "without names",
    "c(estimate = 1, 2)": "a name of its own",
    "c(se = 1, std.error = 2)": "a name of its own",
    "data.frame(term = c('a', 'a'), estimate = 1:2)": "a `term` of its own",
    "list(estimate = c(a = 1, b = 2), se = c(a = 1, c = 2))": "one value for each of the statistics",
    "fit": "returned an object of class lm",
}


@pytest.mark.tools
def test_each_form_of_a_result(tmp_path):
    values = written_by_r(tmp_path, *RESULTS, *BAD_RESULTS)
    for value, (code, expected) in zip(values, RESULTS.items(), strict=False):
        np.testing.assert_equal(value.to_result(), expected, code)
    for value, message in zip(values[len(RESULTS) :], BAD_RESULTS.values(), strict=True):
        with pytest.raises(TypeError, match=message):
            value.to_result()
