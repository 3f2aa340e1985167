"""Every kind of data, and every kind of callable."""

import subprocess
import sys
from collections import namedtuple
from functools import partial

import brute
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

import leaveout as lo

X, Y = np.random.default_rng(1).gamma(2, size=(2, 8))
RATIOS = brute.leave_one_out(np.c_[X, Y], lambda d: d[:, 0].mean() / d[:, 1].mean())
INDEX = [3, 3, 0, 7, 1, 1, 9, 2]


@pytest.mark.parametrize(
    ("data", "statistic"),
    [
        (np.c_[X, Y], "ratio"),
        (np.c_[X, Y].tolist(), "mean(x) / mean(y)"),
        (np.asfortranarray(np.c_[Y, X, Y]), "mean(x2) / mean(x3)"),
        ({"a": list(X), "b": pd.Series(Y, INDEX)}, "ratio(a, b)"),
        ({"a": list(X), "b": Y}, lambda d: d["a"].mean() / d["b"].mean()),
        (np.rec.fromarrays([X, Y], names="a,b"), "ratio(a, b)"),
        (pd.DataFrame({"y": X, "x": Y, "note": ["a", None] * 4}, INDEX), "ratio"),
        (pd.DataFrame({"a": X, "b": Y}, INDEX), lambda d: d.a.mean() / d.b.mean()),
        (pd.DataFrame({"a": X, "b": Y}).astype({"a": "Float64", "b": object}), "ratio"),
        (pd.DataFrame(np.c_[X, Y]), "ratio(`0`, `1`)"),
        (pl.DataFrame({"id": list("abcdefgh"), "x": Y, "y": X}), "ratio(y, x)"),
        (pl.DataFrame({"a": X, "b": Y}), lambda d: d.select(pl.col("a").mean() / pl.col("b").mean()).item()),
        (pa.table({"y": X, "x": Y}), "ratio(y, x)"),
        (pa.record_batch({"y": X, "x": Y}), lambda d: np.mean(d.column("y").tolist()) / np.mean(d["x"].tolist())),
        (list(pd.DataFrame({"y": X, "x": Y}).itertuples()), "ratio(y, x)"),
        (pd.DataFrame({"y": X, "x": Y}).to_dict("records"), "ratio(y, x)"),
    ],
)
def test_rows_are_taken_by_position(data, statistic):
    assert lo.jackknife(data, statistic).replicates == pytest.approx(RATIOS)


@pytest.mark.parametrize("statistic", ["mean", "mean(x)", "mean(weight)", lambda s: s.iloc[:].mean()])
def test_a_series_goes_by_x_or_its_own_name(statistic):
    assert lo.jackknife(pd.Series(X, INDEX, name="weight"), statistic).pseudovalues == pytest.approx(X)


@pytest.mark.parametrize("data", [(1, 2, 6), range(2, 5), [True, 2, 6.0], {"a": 2, "b": 3, "c": 4}.values()])
def test_any_sequence_of_numbers_is_one_sample(data):
    assert lo.jackknife(data, "mean").estimate == 3


def test_a_polars_series_keeps_its_own_methods_and_its_name():
    series = pl.Series("weight", [*X, None])
    expected = lo.jackknife(X, "sd").se
    assert lo.jackknife(series, lambda s: s.std(), nan_policy="omit").se == pytest.approx(expected)
    assert lo.jackknife(series, "sd(weight)", nan_policy="omit").se == pytest.approx(expected)
    assert lo.jackknife((x for x in X), "sd").se == expected


@pytest.mark.parametrize("wrap", [pl.Series, pa.array])
def test_numpys_functions_take_any_column(wrap):
    assert lo.jackknife(wrap(X), np.std).se == pytest.approx(lo.jackknife(X, "sd_mle").se)


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
@pytest.mark.parametrize("table", [pl.DataFrame, pa.table, pa.record_batch, lambda columns: pl.Series(columns["x"])])
def test_the_narrow_types_of_other_tables_are_widened(table, dtype):
    def cube(data):
        return (np.asarray(data["x"] if hasattr(data, "columns") else data) ** 3).sum()

    assert lo.jackknife(table({"x": np.array([251, 253, 255], dtype), "g": list("abc")}), cube).estimate == 48588903


def test_a_function_gets_records_as_records():
    records = [{"a": x} for x in X]
    assert lo.jackknife(records, lambda rows: sum(row["a"] for row in rows) / len(rows)).pseudovalues == pytest.approx(
        X
    )


def test_other_tables_keep_their_names_in_a_test_and_in_a_summary():
    table = pl.DataFrame({"se": Y, "estimate": X})
    assert lo.equality_test(table, "mean").pvalue == lo.equality_test([Y, X], "mean").pvalue
    assert lo.summarise(table, "bias", truth=0).value[0] == pytest.approx(X.mean())


def test_a_named_tuple_of_samples_is_never_read_against_its_names():
    assert lo.jackknife(namedtuple("Groups", "b a")(Y, X), "mean(a)").estimate == pytest.approx(X.mean())
    with pytest.raises(ValueError, match="more than one column goes by 'x'"):
        lo.jackknife(namedtuple("Groups", "y x")(Y, X), "mean(x)")


def test_groups_that_may_be_the_wrong_way_round_are_refused():
    with pytest.raises(ValueError, match=r"8 rows and 2 columns.*groups.T.*list\(groups\)"):
        lo.equality_test(np.c_[X, Y], "mean")


@pytest.mark.parametrize(
    "statistic",
    [lambda s: np.ma.masked_less(s.to_numpy(float), 7).mean(), lambda s: s[s >= 7].mean()],
    ids=["masked", "NA"],
)
def test_a_masked_result_is_no_number(statistic):
    data = pd.Series([1, 2, 3, 10, 7, 5], dtype="Float64")
    with pytest.warns(lo.ResamplingWarning, match="not finite on"):
        result = lo.bootstrap(data, statistic, n_resamples=99, rng=1, on_error="drop")
    with pytest.warns(lo.ResamplingWarning, match="not finite on"):
        plain = lo.bootstrap(data.astype(float), lambda s: s[s >= 7].mean(), n_resamples=99, rng=1, on_error="drop")
    assert np.array_equal(result.replicates, plain.replicates)
    assert result.n_dropped > 0


def test_masks_hold_in_a_list_of_rows_and_in_labels():
    rows = list(np.ma.masked_equal([[1, 2], [3, -999], [4, 5], [9, 8]], -999))
    assert lo.jackknife(rows, "mean(y)", nan_policy="omit").estimate == 5
    with pytest.raises(ValueError, match="labels is missing in row 2"):
        lo.Clusters(np.ma.masked_equal([1, 1, -9, 2], -9))


@pytest.mark.parametrize(
    ("method", "read"),
    [
        (lo.jackknife, lambda result: result.se_of_se),
        (lo.jackknife, lambda result: result.interval(transform="log", center="second_order")),
        (partial(lo.bootstrap, n_resamples=199, rng=1), lambda result: result.interval(0.8)),
        (partial(lo.bootstrap, n_resamples=199, rng=1), lambda result: result.interval(0.8, method="studentized")),
    ],
)
def test_a_lambda_made_in_a_loop_never_gives_the_results_of_another_item(method, read):
    data = {"a": X, "b": Y}
    first, last = [method(data, lambda d: np.mean([x for x in d[name]])) for name in data]  # noqa: B023, C416
    assert read(last) == pytest.approx(read(method(data, "mean(b)")))
    with pytest.raises(ValueError, match="since 'name' has changed"):
        read(first)


def test_a_rebound_variable_is_seen_through_partial():
    first, _ = [lo.jackknife(X, partial(lambda x, a: x.mean() * k + a, a=1)) for k in (1, 2)]  # noqa: B023
    with pytest.raises(ValueError, match="since 'k' has changed"):
        _ = first.se_of_se


def test_a_variable_that_changes_nothing_may_change():
    note = "one"
    result = lo.jackknife(X, lambda x: x.mean() if note else None)
    note = "two"
    assert result.se_of_se == pytest.approx(lo.jackknife(X, "mean").se_of_se)


@pytest.mark.parametrize(
    ("function", "formula"),
    [(np.median, "median"), (partial(np.percentile, q=25), "quantile(x, 0.25)"), (pd.Series.median, "median")],
)
def test_a_librarys_quantile_is_treated_as_the_formula_is(function, formula):
    result, expected = lo.jackknife(pd.Series(X), function), lo.jackknife(X, formula)
    assert [result.se, *result.interval(0.7)] == pytest.approx([expected.se, *expected.interval(0.7)])
    with pytest.warns(lo.ResamplingWarning, match="inconsistent for a median"):
        lo.jackknife(pd.Series(X[:5]), function, scheme=lo.DeleteD(1))


@pytest.mark.parametrize("dtype", ["float32", "float16", "int8", "uint8"])
@pytest.mark.parametrize("wrap", [np.asarray, pd.Series, lambda x: pd.DataFrame({"x": x})])
@pytest.mark.parametrize("statistic", ["mean(x^2 - 101)", lambda x: (np.asarray(x) ** 2 - 101).mean()])
def test_narrow_types_give_the_result_of_float64(dtype, wrap, statistic):
    x = np.array([100.3, 120.1, 7.7, 90.9]).astype(dtype)
    expected = brute.se(x.astype(str).astype(float), lambda rest: np.mean(rest**2))
    assert lo.jackknife(wrap(x), statistic).se == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    "data",
    [
        [1, 2, np.nan, 4, 8],
        [1, 2, None, 4, 8],
        np.ma.array([1, 2, 99, 4, 8], mask=[0, 0, 1, 0, 0]),
        pd.Series([1, 2, None, 4, 8], dtype="Int64"),
    ],
)
@pytest.mark.parametrize("statistic", ["mean", np.mean])
@pytest.mark.parametrize("method", [lo.jackknife, lo.bootstrap])
def test_a_missing_value_is_named_or_omitted(data, statistic, method):
    with pytest.raises(ValueError, match=r"row 2 of data.*omit"):
        method(data, statistic)
    assert method(data, statistic, nan_policy="omit").estimate == 3.75


@pytest.mark.parametrize("wrap", [np.array, lambda x: {"x": x.copy()}])
def test_a_callable_may_change_its_argument(wrap):
    def spacing(data):
        x = data["x"] if isinstance(data, dict) else data
        x.sort()
        x -= x[0]
        return x.mean()

    data = wrap(X)
    result = lo.jackknife(data, spacing)
    assert result.se_of_se == pytest.approx(brute.se_of_se(X, lambda x: x.mean() - x.min()))
    assert result.replicates == pytest.approx(brute.leave_one_out(X, lambda x: x.mean() - x.min()))
    assert list(data["x"] if isinstance(data, dict) else data) == list(X)


@pytest.mark.parametrize("when", range(8))
@pytest.mark.parametrize("where", range(7))
def test_a_callable_may_change_its_argument_only_now_and_then(when, where):
    def total(x):
        result = x.sum()
        if X[when] not in x:
            x[where] = 0
        return result

    assert lo.jackknife(X, total).replicates == pytest.approx((X.sum() - X) * 8 / 7)


@pytest.mark.parametrize("size", [7, 8])
def test_a_callable_may_keep_its_argument(size):
    seen = []
    lo.jackknife(X, lambda x: (len(x) <= size and seen.append(x[:])) or x.sum())
    assert {tuple(x) for x in seen if len(x) == 7} == {tuple(np.delete(X, i)) for i in range(8)}


@pytest.mark.parametrize("length", [1, 3])
@pytest.mark.parametrize("table", [dict, pl.DataFrame])
def test_a_callable_may_change_and_keep_its_table(table, length):
    seen = []

    def product(data):
        result = np.dot(data["x"], data["y"]) / len(data["x"])
        if table is dict:
            data["x"][0] = 0
        else:
            data[0, "x"] = 0
        seen.append(data)
        return result

    result = lo.jackknife(table({"x": X, "y": Y}), product, scheme=lo.MovingBlocks(length))
    kept = [np.delete(np.arange(8), np.arange(start, start + length) % 8) for start in range(8)]
    assert result.replicates == pytest.approx([np.mean(X[rows] * Y[rows]) for rows in kept])
    assert [list(data["x"]) for data in seen[1:9]] == [[0, *X[rows[1:]]] for rows in kept]


@pytest.mark.parametrize("statistic", ["sd", lambda x: x.std(ddof=1)])
def test_changing_the_data_afterwards_changes_no_result(statistic):
    x = X.copy()
    result = lo.jackknife(x, statistic)
    x[:] = 0
    assert result.se_of_se == pytest.approx(brute.se_of_se(X, lambda rest: rest.std(ddof=1)))


def everything(data, statistic):
    """What each way of calling the statistic gives."""
    jackknife = lo.jackknife(data, statistic)
    bootstrap = lo.bootstrap(data, statistic, n_resamples=300, rng=1)
    results = [jackknife.replicates, bootstrap.replicates, bootstrap.interval(0.5, method="studentized")]
    for scheme in (lo.MovingBlocks(2), lo.DeleteD(2)):
        results.append(lo.jackknife(data, statistic, scheme=scheme).replicates)
    if not isinstance(data, tuple):
        clusters = lo.Clusters([0, 0, 0, 1, 2, 2, 3, 3])
        results += [jackknife.se_of_se, lo.bootstrap(data, statistic, scheme=clusters, n_resamples=50, rng=1).se]
    return np.concatenate([np.ravel(values) for values in results])


@pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
@pytest.mark.parametrize(
    ("data", "statistic", "is_batched"),
    [
        (X, np.std, True),
        (pd.Series(X, index=[3] * 8), np.mean, True),
        (np.arange(1, 9) ** 2, stats.gmean, True),
        (X, partial(np.median, overwrite_input=True), True),
        (X, partial(np.quantile, q=[0.2, 0.5, 0.8]), True),
        ((X, Y[:5]), stats.ttest_ind, True),
        (X, partial(np.polyval, x=0.5), False),
        (np.c_[X, Y], partial(np.mean, axis=0), False),
        (X, lambda x, axis=None: np.mean(x > x.mean() + 2 * x.std(), axis=axis), False),
        (pd.Series(X), lambda x, axis=0: x.std(axis=axis), False),
    ],
)
@pytest.mark.slow
def test_only_numpy_and_scipy_get_batches_and_they_change_no_result(data, statistic, is_batched):
    one_by_one = everything(data, lambda *arguments: statistic(*arguments))
    assert everything(data, statistic) == pytest.approx(one_by_one, rel=1e-10, nan_ok=True)
    assert lo.jackknife(data, statistic)._core.statistic._takes_batches == is_batched


def test_a_vector_gives_each_component_as_if_alone():
    both = lo.jackknife(pd.DataFrame({"a": X, "b": Y}), lambda d: d.std())
    alone = [lo.jackknife(column, "sd") for column in (X, Y)]
    for name in ["estimate", "bias", "se", "se_of_se", "second_order", "replicates", "pseudovalues"]:
        assert getattr(both, name) == pytest.approx(np.transpose([getattr(result, name) for result in alone]))
    expected = np.transpose([result.interval(center="estimate") for result in alone])
    assert np.array(both.interval()) == pytest.approx(expected)
    assert list(both.to_frame().statistic) == ["a", "b"]


def test_a_table_of_results_has_a_label_for_each_number():
    rows = lo.jackknife(pd.DataFrame({"a": X, "b": Y}), lambda d: d.agg(["mean", "std"])).to_frame()
    expected = {"mean, a": X.mean(), "mean, b": Y.mean(), "std, a": X.std(ddof=1), "std, b": Y.std(ddof=1)}
    assert dict(zip(rows.statistic, rows.estimate, strict=True)) == pytest.approx(expected)
    turned = lo.jackknife(pd.DataFrame({"a": X, "b": Y}), lambda d: d.cov()[["a", "b"][:: 1 if len(d) == 8 else -1]])
    assert turned.se == pytest.approx(lo.jackknife(pd.DataFrame({"a": X, "b": Y}), lambda d: d.cov()).se)


def test_groups_are_compared_only_under_the_same_labels():
    frame = pd.DataFrame({"a": X, "b": Y})
    with pytest.raises(ValueError, match="gives b and a for the group 1, but a and b"):
        lo.equality_test([frame, frame[["b", "a"]]], lambda d: d.mean())


@pytest.mark.parametrize(
    ("names", "formula", "is_clear"),
    [
        ("xy", "mean(x) / mean(y)", True),
        ("xx", "mean(x) / mean(y)", True),
        ("ab", "mean(a) / mean(y)", True),
        ("yx", "ratio", True),
        ("yx", "mean(x1) / mean(x2)", True),
        ("yx", "mean(x) / mean(y)", False),
        (["x2", "x1"], "mean(x1) / mean(x2)", False),
        ("aa", "mean(a)", False),
    ],
)
def test_the_name_of_a_series_never_silently_means_another(names, formula, is_clear):
    data = pd.Series(X, name=names[0]), pd.Series(Y, name=names[1])
    if is_clear:
        assert lo.jackknife(data, formula).estimate == pytest.approx(X.mean() / Y.mean())
    else:
        with pytest.raises(ValueError, match="more than one column"):
            lo.jackknife(data, formula)


@pytest.mark.parametrize(
    "data",
    [[100, 120, None, 127], *(pd.Series([100, 120, None, 127], dtype=dtype) for dtype in ("Int8", "UInt8", "Float32"))],
)
def test_a_callable_gets_wide_numbers_once_the_missing_ones_are_gone(data):
    result = lo.jackknife(data, lambda x: np.log(x * x).mean(), nan_policy="omit")
    assert result.estimate == pytest.approx(2 * np.log([100, 120, 127]).mean(), rel=1e-14)


def test_clusters_of_one_row_give_a_median_the_se_that_rows_do():
    assert lo.jackknife(X, "median", scheme=lo.Clusters(range(8))).se == pytest.approx(lo.jackknife(X, "median").se)


def test_a_matrix_keeps_its_shape():
    result = lo.jackknife(np.c_[X, Y], lambda d: np.cov(d.T))
    assert result.replicates.shape == (8, 2, 2)
    assert result.se[0, 1] == pytest.approx(lo.jackknife(np.c_[X, Y], "cov").se)


def test_a_name_stays_text_in_a_notebook():
    page = lo.jackknife({"<b>": X}, "mean(`<b>`)")._repr_html_()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


@pytest.mark.parametrize(
    ("data", "statistic", "message"),
    [
        ([], "mean", "data is empty"),
        (3, "mean", "data must be a sequence"),
        ({1, 2, 3}, "mean", "data must be a sequence"),
        ([[1, 2], [3]], "mean", "data has rows of unequal length"),
        ({"a": [1, 2], "b": [1, 2, 3]}, "mean", "data needs columns of one length"),
        ([1, "2", 3], "mean", "data must hold numbers, but row 1 holds '2'"),
        ([1j, 2, 3], "mean", "data holds complex"),
        ([1, np.inf, 3], "mean", "infinite value in row 1 of data"),
        (([1, 2], [3, np.nan]), "mean(y)", r"row 1 of data\[1\]"),
        (pd.DataFrame([[1, 2]] * 3, columns=["a", "a"]), "mean(a)", "more than one column"),
        (X, lambda x: "high", "statistic must return a number"),
        (X, lambda x: None, "statistic must return a number"),
        (X, lambda x: x, "statistic returned shape"),
    ],
)
def test_bad_data_are_named(data, statistic, message):
    with pytest.raises(ValueError, match=message):
        lo.jackknife(data, statistic)


def test_importing_the_package_loads_nothing_heavier_than_numpy():
    code = "import leaveout, sys; leaveout.jackknife([1, 2, 4], 'sd'); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "numpy" in loaded
    assert not {"pandas", "scipy", "matplotlib", "snakemake", "pyarrow", "pydantic"} & set(loaded)
