"""Data that could be taken for something else are read rightly, or refused."""

import pickle
from collections import namedtuple
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

import leaveout as lo
from leaveout.resampling import analyses
from leaveout.resampling import data as data_module
from leaveout.resampling.binding import Sampling, bind
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.checks import seed_from
from leaveout.resampling.containers import widened
from leaveout.resampling.data import as_samples
from leaveout.resampling.formulas import text_levels

X, Y, NOISE = np.random.default_rng(1).normal(size=(3, 30))
VALUES = np.array([1.0, 2, 3, 4, 10, 12])
UNITS = [1, 1, 2, 2, 3, 3]
WEIGHTS = [1, 2, 1, 2, 1, 3]
TABLES = [dict, pd.DataFrame, pl.DataFrame, pa.table]


def test_each_column_of_a_table_is_read_once_and_only_if_it_is_used(monkeypatch):
    names = [f"w{number}" for number in range(20)]
    table = pd.DataFrame({"y": X, "w": 1.0} | {name: 1 + np.roll(Y, shift) / 9 for shift, name in enumerate(names)})
    read = []
    column_in = data_module.column_in
    monkeypatch.setattr(data_module, "column_in", lambda *where: read.append(where[1]) or column_in(*where))
    lo.jackknife(table, "mean", weights="w", scheme=lo.ReplicateWeights(names, 1))
    assert sorted(read) == list(range(22))
    read.clear()
    lo.jackknife(table, "mean(w3) / mean(y)")
    assert read == [5, 0]


@pytest.mark.parametrize("statistic", ["sd(y)", lambda table: np.std(np.asarray(table["y"]), ddof=1)])
@pytest.mark.parametrize("table", [dict, partial(pd.DataFrame, copy=False), pl.DataFrame, pa.table])
def test_a_result_that_is_read_later_ignores_changes_to_the_array_under_a_table(table, statistic):
    values = X.copy()
    result = lo.jackknife(table({"y": values}), statistic)
    values[:] = 9 * Y
    assert result.se_of_se == pytest.approx(lo.jackknife(X, "sd").se_of_se)


def test_groups_that_are_resampled_again_ignore_changes_to_the_list_of_formulas(monkeypatch):
    monkeypatch.setattr(analyses, "MOST_KEPT", 0)
    formulas = ["mean(y)"]
    result = lo.jackknife({"y": X, "g": np.arange(30) % 2}, formulas, by="g")
    formulas[0] = "sd(y)"
    low, high = result.interval()
    assert (low + high) / 2 == pytest.approx([X[::2].mean(), X[1::2].mean()])


# Labels that a float cannot hold

GROUPS = np.arange(30) // 5


@pytest.mark.parametrize("ids", [[10**20 + group for group in range(6)], [5, *range(2**63, 2**63 + 5)]])
def test_ids_too_long_for_an_array_of_integers_stay_apart(ids):
    columns = {"y": X, "id": [ids[group] for group in GROUPS]}
    records = [{"y": y, "id": label} for y, label in zip(*columns.values(), strict=True)]
    means = X.reshape(6, 5).mean(axis=1)
    for data in (columns, records):
        assert lo.jackknife(data, "mean(y)", scheme=lo.Clusters("id")).se == pytest.approx(stats.sem(means))
        assert lo.jackknife(data, "mean(y)", by="id").estimate == pytest.approx(means)


@pytest.mark.parametrize(
    "with_gap",
    [
        lambda ids: {"y": X, "id": [None, *ids[1:].tolist()]},
        lambda ids: {"y": X, "id": np.ma.array(ids, mask=np.arange(30) == 0)},
        lambda ids: {"y": X, "id": np.ma.array(ids.astype(str), mask=np.arange(30) == 0)},
        lambda ids: {"y": X, "id": pd.array([None, *ids[1:].tolist()], dtype="Int64")},
        lambda ids: pl.DataFrame({"y": X, "id": [None, *ids[1:].tolist()]}),
        lambda ids: pa.table({"y": X, "id": [None, *ids[1:].tolist()]}),
    ],
)
def test_long_ids_stay_apart_beside_a_missing_one(with_gap):
    result = lo.jackknife(with_gap(2**60 + GROUPS), "mean(y)", by="id", nan_policy="omit")
    assert result.estimate == pytest.approx([X[1:][GROUPS[1:] == group].mean() for group in range(6)])
    assert result.names[1] == f"{2**60 + 1}: mean(y)"


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("condition", [f"id == {2**60}", f"id in (1, {2**60})", "far != next"])
def test_long_ids_are_not_compared_if_floats_would_merge_them(table, condition):
    far = 2**60 + 4096 * GROUPS
    data = table({"y": X, "id": 2**60 + GROUPS, "far": far, "next": far + GROUPS % 2})
    with pytest.raises(ValueError, match="too many digits to be told apart"):
        lo.jackknife(data, f"mean(y, where={condition})")
    assert lo.jackknife(data, f"mean(y, where=far == {2**60})").estimate == pytest.approx(X[:5].mean())


@pytest.mark.parametrize(
    ("table", "first"), [*((table, 5) for table in TABLES), (pl.DataFrame, None), (pa.table, None)]
)
def test_a_long_id_that_no_row_has_does_not_match_its_neighbour(table, first):
    data = table({"y": X, "id": [first, *(2**60 + 4096 * GROUPS[1:]).tolist()]})
    with pytest.raises(ValueError, match="too many digits to be told apart"):
        lo.jackknife(data, f"sum(y, where=id == {2**60 + 1})", nan_policy="omit")


@pytest.mark.parametrize("ids", [[2**60, 2**60 + 1], [5, 2**60 + 1]])
def test_a_long_id_does_not_match_its_neighbour_in_another_group(ids):
    data = pd.DataFrame({"y": X, "id": np.repeat(ids, 15)})
    formula = f"mean(y + (id == {2**60}))"
    with pytest.raises(ValueError, match="too many digits to be told apart"):
        lo.jackknife(data, formula, by="id")
    with pytest.raises(ValueError, match="too many digits to be told apart"):
        lo.equality_test(data.groupby("id"), formula)


@pytest.mark.parametrize("written", ["1e20", str(10**20)])
def test_a_large_float_may_be_compared(written):
    data = {"y": np.where(GROUPS == 0, 1e20, X)}
    assert lo.jackknife(data, f"mean(y, where=y != {written})").estimate == pytest.approx(X[5:].mean())


def test_combinations_of_labels_that_would_be_spelled_alike_stay_apart():
    pairs = [("p, q", "r"), ("p", "q, r"), ("p", "s")] * 10
    data = {"y": X, "g": GROUPS % 2, "a": [a for a, _ in pairs], "b": [b for _, b in pairs], "unit": [0, 1, 2] * 10}
    result, expected = (lo.jackknife(data, "mean(y)", by="g", scheme=lo.Clusters(by)) for by in (["a", "b"], "unit"))
    assert len(set(result.labels)) == 3
    assert result.cov == pytest.approx(expected.cov)


@pytest.mark.parametrize(
    "convert", [pl.DataFrame, pl.DataFrame.to_arrow, pl.DataFrame.to_dict, lambda frame: dict(frame.to_pandas())]
)
def test_an_enum_s_order_sets_the_reference_level_and_the_order_of_groups(convert):
    levels = ["placebo", "low", "high"]
    arms = pl.Series(["high", "placebo", "low"] * 10, dtype=pl.Enum(levels))
    data = convert(pl.DataFrame({"y": X, "arm": arms, "half": GROUPS // 3}))
    high, placebo, low = X.reshape(10, 3).mean(axis=0)
    assert lo.jackknife(data, "ols(y ~ arm)").estimate == pytest.approx([placebo, low - placebo, high - placebo])
    assert lo.jackknife(data, "ols(y ~ arm)", by="half").estimate[0] == pytest.approx(X[1:15:3].mean())
    assert lo.jackknife(data, "mean(y)", by="arm").estimate == pytest.approx([placebo, low, high])


def test_a_categorical_of_numbers_in_a_dict_is_categories_to_a_model_and_an_array_to_a_function():
    data = {"y": X, "dose": pd.Categorical([1, 2, 5] * 10, [5, 1, 2])}
    one, two, five = X.reshape(10, 3).mean(axis=0)
    assert lo.jackknife(data, "ols(y ~ dose)").estimate == pytest.approx([five, one - five, two - five])
    assert lo.jackknife(data, lambda rows: (2 * rows["dose"]).mean()).se == pytest.approx(stats.sem([2, 4, 10] * 10))


def test_numpy_s_strings_of_any_length_are_text():
    data = {"y": X, "arm": np.array(["a", "bb"] * 15, dtype=np.dtypes.StringDType())}
    assert lo.jackknife(data, 'mean(y, where=arm == "bb")').estimate == pytest.approx(X[1::2].mean())


# Bare names


@pytest.mark.parametrize(
    ("data", "name", "options", "message"),
    [
        ({"id": range(6), "y": VALUES}, "mean", {}, r"takes 1 column, and the data have 2: 'id' and 'y'.*mean\(id\)"),
        ((X, Y[:9]), "mean", {}, r"have 2: 'x' and 'y'.*mean\(x\)"),
        ((X, Y), "sd", {"paired": True}, "have 2: 'x' and 'y'"),
        (np.c_[X, Y, NOISE], "corr", {}, r"takes 2 columns.*corr\(x1, x2\)"),
        (tuple(zip(X, Y, strict=True)), "ratio", {}, "have 30"),
        ({"a b": X, "not": Y, "c": X}, "cov", {}, r"cov\(`a b`, `not`\)"),
        ({"g": UNITS, "y": VALUES}, "corr", {"scheme": lo.Clusters("g")}, r"rules out 'g'.*corr\(y, g\)"),
        ({"id": range(4), "y": ["1.5", "2", "n/a", "4"]}, "mean", {}, "have 2: 'id' and 'y'"),
    ],
)
def test_a_bare_name_needs_just_as_many_columns_as_it_takes(data, name, options, message):
    with pytest.raises(ValueError, match=message):
        lo.jackknife(data, name, **options)


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize(
    ("others", "options"),
    [
        ({"note": list("abcdef"), "day": np.arange(6).astype("datetime64[D]").astype("datetime64[ns]")}, {}),
        ({"g": UNITS}, {"scheme": lo.Clusters("g")}),
        ({"g": UNITS}, {"scheme": lo.Clusters(UNITS)}),
        ({"g": UNITS, "h": [5, 5, 6, 6, 7, 7]}, {"scheme": lo.Clusters(["g", "h"])}),
        ({"w": WEIGHTS}, {"weights": pd.Series(WEIGHTS, dtype=float)}),
        ({"s": UNITS, "c": list(range(6)), "N": [9] * 6}, {"scheme": lo.Strata("s", "c", "N")}),
        (
            {"w": [1] * 6, "a": [2, 0] * 3, "b": [0, 2] * 3},
            {"weights": "w", "scheme": lo.ReplicateWeights(pd.Index(["a", "b"]), 0.5)},
        ),
        (
            {"w": [1] * 6, "a": [2, 0] * 3, "b": [0, 2] * 3},
            {"weights": "w", "scheme": lo.ReplicateWeights(np.array([[2, 0], [0, 2]] * 3), 0.5)},
        ),
    ],
)
def test_labels_weights_and_text_do_not_count_for_a_bare_name(table, others, options):
    data = table(others | {"y": VALUES})
    bare, written = (lo.jackknife(data, statistic, **options) for statistic in ("mean", "mean(y)"))
    assert (bare.estimate, bare.se) == (written.estimate, written.se)


def test_the_weights_of_paired_arrays_do_not_count_for_a_bare_name():
    result = lo.jackknife((WEIGHTS, VALUES), "mean", weights="x", paired=True)
    assert result.estimate == pytest.approx(np.average(VALUES, weights=WEIGHTS))


def test_the_only_column_may_be_its_own_weights():
    assert lo.jackknife(VALUES, "mean", weights=VALUES).estimate == pytest.approx(VALUES @ VALUES / VALUES.sum())


def test_count_takes_no_column():
    assert bind({"x": X, "y": Y}, "count", "raise").statistic.estimate == 30


# Lists


@pytest.mark.parametrize("data", [[X, Y], [[1, 2, 3], [4, 5, 7]], [pd.Series(X), pd.Series(Y)], [np.c_[X, Y]] * 2])
@pytest.mark.parametrize("statistic", ["mean(x) - mean(y)", np.mean])
def test_a_list_of_a_few_long_sequences_is_refused(data, statistic):
    with pytest.raises(ValueError, match=r"list of 2 sequences.*as a tuple.*np.array\(data\)"):
        lo.jackknife(data, statistic)


@pytest.mark.parametrize("rows", [np.array, lambda rows: [namedtuple("Row", "a b c")(*row) for row in rows]])
def test_an_array_or_records_may_have_few_rows(rows):
    assert lo.jackknife(rows([[1, 2, 3], [4, 5, 9]]), np.mean).replicates.tolist() == [6, 2]


# Pairing


@pytest.mark.parametrize("method", [lo.jackknife, lo.bootstrap])
@pytest.mark.parametrize(
    ("data", "function"),
    [
        ((X, Y), lambda a, b: np.corrcoef(a, b)[0, 1]),
        ((X, Y), lambda a, b: {"mean": a.mean(), "wins": np.mean(a > b)}),
        ((X, Y, NOISE), lambda a, b, c: a.mean() + np.std(b - c)),
        ((pd.Series(X), pd.Series(Y)), lambda a, b: a.corr(b)),
        ((X, Y), lambda a, b: np.mean(a * b) + np.random.default_rng().normal(scale=1e-6)),
        ((np.r_[np.nan, X], np.r_[Y, np.nan]), lambda a, b: np.mean(a * b)),
    ],
)
def test_a_function_that_reads_the_pairing_is_refused(method, data, function):
    with pytest.raises(ValueError, match=r"pairs the rows.*paired=True.*paired=False"):
        method(data, function, nan_policy="omit")


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: a.mean() - b.mean(),
        lambda a, b: np.mean(a[1:] * a[:-1]) - np.mean(b[1:] * b[:-1]),
        lambda a, b: a.mean() - b.mean() + np.random.default_rng().normal(),
        lambda a, b: np.mean(a[:, None] > b),
        lambda a, b: float(a.astype(np.float32).mean() / b.astype(np.float32).std()),
    ],
    ids=["means", "autocovariances", "random", "all pairs", "coarse rounding"],
)
def test_a_function_of_independent_samples_of_one_length_is_not_refused(function):
    assert bind((X, Y), function, "raise").statistic.sizes == (30, 30)


@pytest.mark.parametrize("statistic", ["mean(y) - mean(x)", lambda a, b: b.mean() - a.mean()])
@pytest.mark.parametrize("n", [12, 30, 1000, 200_000])
def test_before_and_after_are_refused(statistic, n):
    before, noise = np.random.default_rng(n).normal(size=(2, n))
    with pytest.raises(ValueError, match=r"data\[0\] and data\[1\] have a rank correlation.*paired=True"):
        lo.jackknife((before, before + noise / 20), statistic)


@pytest.mark.parametrize("statistic", ["mean(y) - mean(x)", lambda a, b: b.mean() - a.mean()])
def test_paired_says_how_correlated_samples_are_resampled(statistic):
    after = X + NOISE / 5
    assert lo.jackknife((X, after), statistic, paired=True).se == pytest.approx(stats.sem(after - X))
    independent = np.hypot(stats.sem(X), stats.sem(after))
    assert lo.jackknife((X, after), statistic, paired=False).se == pytest.approx(independent)


def test_a_correlation_is_found_among_many_samples_and_beside_missing_values():
    after = np.r_[np.nan, (NOISE / 9 - X)[1:]]
    with pytest.raises(ValueError, match=r"data\[1\] and data\[3\] have a rank correlation of -0.9"):
        lo.jackknife((Y, X, NOISE, after), "mean(x1) + mean(x2) + mean(x3) + mean(x4)", nan_policy="omit")


def test_sorted_samples_are_told_to_say_that_they_are_independent():
    with pytest.raises(ValueError, match="paired=False if they are independent, and only sorted"):
        lo.jackknife((np.sort(X), np.sort(Y)), "mean(x) - mean(y)")


def test_samples_that_the_statistic_does_not_use_may_be_correlated():
    assert lo.jackknife((X, X + 1), "mean(x)").se == pytest.approx(stats.sem(X))


def test_the_counters_of_two_tables_are_no_sign_of_pairing():
    tables = tuple(pd.DataFrame({"id": range(30), "y": y}) for y in (X, Y))
    result = lo.jackknife(tables, lambda a, b: a.y.mean() - b.y.mean())
    assert result.se == pytest.approx(np.hypot(stats.sem(X), stats.sem(Y)))


@pytest.mark.parametrize("x", [np.arange(7), np.eye(40)[0], np.eye(1000)[0]], ids=["2 in 7!", "1 in 40", "1 in 1,000"])
def test_a_perfect_correlation_may_be_chance(x):
    assert lo.jackknife((x, x + 1), "mean(x) - mean(y)").se == pytest.approx(2**0.5 * stats.sem(x))


def test_rare_events_that_coincide_too_often_are_refused():
    x = np.arange(1000) < 2  # both coincide once in 499,500 times
    with pytest.raises(ValueError, match="far beyond chance"):
        lo.jackknife((x, x), "mean(x) - mean(y)")


# Texts


GROUP = {"g": ["B", "c", "B", "c"], "y": [1, 2, 5, 6]}


@pytest.mark.parametrize("formula", ['mean(y, where=g != "b")', 'mean("b" == g)', 'ols(y ~ 1, where=g != "b")'])
def test_a_text_that_the_data_lack_is_refused(formula):
    with pytest.raises(ValueError, match=r"no row of 'g' is 'b'. Did you mean 'B'"):
        lo.jackknife(GROUP, formula)


def test_a_group_may_lack_a_text_of_the_whole_data():
    sampling = Sampling(levels={"g": ["c", "a", "B"]})
    assert bind(GROUP, 'mean(y, where=g != "a")', "raise", sampling=sampling).statistic.estimate == 3.5
    assert bind(GROUP, "ols(y ~ g)", "raise", sampling=sampling).names == ["Intercept", "g[T.B]"]
    with pytest.raises(ValueError, match=r"no row of 'g' is 'A'. Did you mean 'a'"):
        bind(GROUP, 'mean(y, where=g != "A")', "raise", sampling=sampling)


def test_a_declared_category_needs_no_row():
    data = pd.DataFrame(GROUP).astype({"g": pd.CategoricalDtype(["a", "B", "c"])})
    assert lo.jackknife(data, 'mean(y, where=g != "a")').estimate == 3.5


def test_the_levels_of_several_data_sets_are_sorted_or_as_declared():
    sizes = pd.CategoricalDtype(["small", "mid", "large"])
    tables = [pd.DataFrame({"g": [g, None], "size": "mid", "y": 1}).astype({"size": sizes}) for g in "ba"]
    data_sets = [as_samples(table) for table in tables]
    assert text_levels(data_sets) == {"g": ["a", "b"], "size": ["small", "mid", "large"]}
    assert text_levels(data_sets, ["g", "y", "unknown"]) == {"g": ["a", "b"]}


@pytest.mark.parametrize("table", TABLES)
def test_times_in_nanoseconds_are_a_model_s_levels(table):
    days = np.array(["2020-01-02", "2020-01-01"] * 3, dtype="datetime64[ns]")
    result = lo.jackknife(table({"day": days, "y": VALUES}), "ols(y ~ day)")
    assert result.names == ["Intercept", "day[T.2020-01-02 00:00:00]"]
    assert result.estimate == pytest.approx([6, 14 / 3 - 6])


# Copies


def replicates(data, statistic, **options):
    return lo.bootstrap(data, statistic, n_resamples=30, rng=1, **options).replicates


def aligned_mean(z):
    return z.loc[z.index, "x"].sum() / len(z)


FRAME = pd.DataFrame({"x": X, "y": Y, "g": np.repeat(range(6), [2, 3, 4, 5, 7, 9])})
SCHEMES = [None, lo.Clusters("g"), lo.Strata(np.arange(30) // 15), lo.MovingBlocks(3), lo.Threshold(1)]


def test_the_se_of_a_function_that_aligns_by_the_index_is_the_mean_s():
    data = pd.DataFrame({"x": VALUES})
    by_call, by_formula = (lo.bootstrap(data, each, n_resamples=999, rng=1).se for each in (aligned_mean, "mean"))
    assert by_call == pytest.approx(by_formula)
    assert by_call == pytest.approx(VALUES.std() / 6**0.5, rel=4 / (2 * 999) ** 0.5)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(30),
        pd.Index([f"row {number}" for number in range(30)]),
        pd.date_range("2020", periods=30, tz="UTC"),
        pd.MultiIndex.from_product([range(5), list("abcdef")]),
    ],
    ids=["range", "text", "dates", "levels"],
)
def test_each_copy_of_a_row_has_its_own_index(scheme, index):
    data = FRAME.set_axis(index)
    expected = replicates(data, lambda z: z.x.to_numpy().mean(), scheme=scheme)
    assert replicates(data, aligned_mean, scheme=scheme) == pytest.approx(expected)


def test_series_align_alone_in_pairs_and_as_independent_samples():
    def mean(s):
        return s[s.index].sum() / len(s)

    x, y = FRAME.x, FRAME.y
    assert replicates(x, mean) == pytest.approx(replicates(X, "mean"))
    paired = replicates((x, y), lambda a, b: mean(a * b.sort_values()), paired=True)
    assert paired == pytest.approx(replicates(FRAME, "mean(x * y)"))
    independent = replicates((x, y[:9]), lambda a, b: mean(a) - mean(b))
    assert independent == pytest.approx(replicates((X, Y[:9]), "mean(x) - mean(y)"))


def test_an_index_of_clusters_keeps_their_copies_apart():
    scheme = lo.Clusters(FRAME.g)
    by_index = replicates(FRAME.set_index("g").x, lambda s: s.groupby(level=0).mean().mean(), scheme=scheme)
    assert by_index == pytest.approx(replicates(FRAME.groupby("g").x.mean(), "mean"))


@pytest.mark.parametrize("scheme", [None, lo.Clusters("g")], ids=repr)
@pytest.mark.parametrize("ids", [range(30), [f"p{number}" for number in range(30)]])
def test_each_copy_of_a_row_has_its_own_id(scheme, ids):
    data = FRAME.assign(id=ids)
    expected = replicates(data, "mean(x)", scheme=scheme)
    assert replicates(data, lambda z: z.groupby("id").x.sum().mean(), scheme=scheme) == pytest.approx(expected)
    assert replicates(data, lambda z: z.merge(z, on="id").x_y.mean(), scheme=scheme) == pytest.approx(expected)


def test_each_copy_of_a_cluster_has_its_own_labels_within_it():
    data = FRAME.assign(room=FRAME.g * 10 + np.arange(30) % 2)
    by_room = replicates(data, lambda z: z.groupby("room").x.mean().mean(), scheme=lo.Clusters("g"))
    assert by_room == pytest.approx(replicates(data.groupby(["g", "room"]).x.mean().groupby("g").mean(), "mean"))


@pytest.mark.parametrize(
    ("labels", "function"),
    [
        (pd.date_range("2020-01-17", periods=30), lambda y, day: y.groupby(pd.DatetimeIndex(day).month).mean().mean()),
        (np.arange(30) % 3, lambda y, g: y.groupby(np.asarray(g)).mean().mean()),
        (np.arange(30), lambda y, row: np.mean(y * X[row])),
        (np.arange(30), lambda y, row: y[np.asarray(row) >= 10].max() if max(row) >= 10 else 0),
    ],
    ids=["months", "groups", "positions", "the same by luck"],
)
def test_labels_that_a_function_reads_stay(labels, function):
    y = pd.Series(np.r_[Y[:29], 2.5], labels)
    rows = np.arange(30.0)
    expected = replicates(rows, lambda r: function(y.iloc[r.astype(int)], y.index[r.astype(int)]))
    assert replicates(y, lambda s: function(s, s.index)) == pytest.approx(expected)
    table = pd.DataFrame({"y": y.to_numpy(), "label": labels})
    assert replicates(table, lambda z: function(z.y, z.label)) == pytest.approx(expected)


def test_new_labels_leave_the_data_alone_and_survive_a_pickle():
    data = FRAME.assign(id=range(30))
    result = lo.bootstrap(data, aligned_mean, n_resamples=9, rng=1)
    assert data.equals(FRAME.assign(id=range(30)))
    assert pickle.loads(pickle.dumps(result)).se == result.se


# Named results


def contrasts(z):
    means = z.groupby("g").y.mean()
    return means.iloc[1:] - means.iloc[0]


RARE_REFERENCE = pd.DataFrame({"g": ["a", *"bc" * 6], "y": X[:13]})


@pytest.mark.parametrize("function", [contrasts, lambda z: {z.g.min(): z.y.mean(), "sd": z.y.std()}])
def test_no_name_has_a_se_if_a_replicate_has_other_names(function):
    with pytest.warns(lo.ResamplingWarning, match="no se"):
        result = lo.jackknife(RARE_REFERENCE, function)
    assert np.isnan(result.se).all()
    assert np.isnan(result.replicates).tolist() == [[True, True]] + [[False, False]] * 12


def test_a_resample_with_other_names_has_no_values():
    lacks_reference = replicates(RARE_REFERENCE, "sum(g == 'a')") == 0
    bound = bind(RARE_REFERENCE, contrasts, "raise")
    values = Bootstrap(bound.statistic, bound.scheme, 30, [seed_from(1)]).replicates.values[:, 0]
    assert lacks_reference.any()
    assert np.isnan(values).tolist() == [lacks_reference.tolist()] * 2
    assert "b" in bound.statistic.unmatched_names


# Narrow floats


P = [0.01, 0.05, 0.05, 0.2, 0.6]


@pytest.mark.parametrize("dtype", ["float32", "float16"])
@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("statistic", ["mean(p == 0.05)", lambda d: np.mean(np.array(d["p"]).astype(float) == 0.05)])
def test_narrow_floats_are_the_decimals_that_were_typed(dtype, table, statistic):
    assert lo.jackknife(table({"p": np.array(P, dtype)}), statistic).estimate == pytest.approx(0.4)


@pytest.mark.parametrize(
    "column",
    [
        np.array([*P, np.nan], "float32"),
        *(pd.Series([*P, None], dtype=dtype) for dtype in ("float32", "Float32", "float32[pyarrow]")),
        pl.Series([*P, None], dtype=pl.Float32),
        pa.array([*P, None], pa.float32()),
    ],
)
@pytest.mark.parametrize("statistic", ["mean(x <= 0.05)", lambda x: np.mean(np.array(x).astype(float) <= 0.05)])
def test_a_column_of_narrow_floats_may_lack_values(column, statistic):
    assert lo.jackknife(column, statistic, nan_policy="omit").estimate == pytest.approx(0.6)


@pytest.mark.parametrize(("dtype", "bits"), [("float16", "uint16"), ("float32", "uint32")])
def test_a_fraction_is_widened_to_its_shortest_decimal_unless_it_is_a_power_of_two(dtype, bits):
    narrow = np.linspace(0, np.iinfo(bits).max, 2**16).astype(bits).view(dtype)
    narrow = narrow[np.isfinite(narrow)]
    stays = (narrow == np.rint(narrow)) | np.isin(np.abs(narrow), 0.5 ** np.arange(150))
    expected = np.where(stays, narrow, narrow.astype(str).astype(float))
    assert np.array_equal(widened(narrow), expected)


def test_a_result_pickles_though_a_group_has_no_se():
    with pytest.warns(lo.ResamplingWarning, match="In the group 'b'"):
        result = lo.jackknife({"y": VALUES, "g": list("aaaaab")}, "mean(y)", by="g")
    assert pickle.loads(pickle.dumps(result)).se == pytest.approx([stats.sem(VALUES[:5]), np.nan], nan_ok=True)
