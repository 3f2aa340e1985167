"""What is done only for long columns gives what its definition does."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import leaveout as lo

N = 36_000


@pytest.fixture(scope="module")
def survey() -> dict[str, np.ndarray]:
    """Four strata of six unequal clusters. The domain `part` = 2 lacks most of the clusters."""
    rng = np.random.default_rng(1)
    cluster = rng.choice(24, N, p=np.arange(1, 25) / 300)
    part = np.where((cluster % 5 == 0) & (rng.random(N) < 0.3), 2, rng.integers(2, size=N))
    weight = rng.uniform(1, 9, N) * (rng.random(N) > 0.05)
    y = rng.normal(size=24)[cluster] + rng.normal(size=N)
    return {"y": y, "x": rng.exponential(size=N), "w": weight, "h": cluster // 6, "c": cluster, "part": part}


def weighted_sd(y: np.ndarray, w: np.ndarray) -> float:
    n = np.count_nonzero(w)
    return np.sqrt(np.cov(y, aweights=w, ddof=0) * n / (n - 1))


DEFINITIONS = {
    "mean(y{})": lambda data, w: np.average(data["y"], weights=w),
    "sum(x{})": lambda data, w: w @ data["x"],
    "ratio(y, x{})": lambda data, w: (w @ data["y"]) / (w @ data["x"]),
    "sd(y{})": lambda data, w: weighted_sd(data["y"], w),
}


@pytest.mark.parametrize("formula", DEFINITIONS)
def test_a_domains_replicates_are_those_of_brute_force(survey, formula):
    design = {"weights": "w", "scheme": lo.Strata("h", "c")}
    by_condition = lo.jackknife(survey, formula.format(", where=part == 2"), **design)
    by_group = lo.jackknife(survey, formula.format(""), by="part", **design)
    replicates = []
    for cluster in range(24):
        factors = np.where(survey["h"] == cluster // 6, 6 / 5, 1) * (survey["c"] != cluster)
        replicates.append(DEFINITIONS[formula](survey, survey["w"] * factors * (survey["part"] == 2)))
    se = np.sqrt(5 * np.reshape(replicates, (4, 6)).var(axis=1).sum())
    position = pd.unique(survey["part"]).tolist().index(2)
    assert by_condition.se == pytest.approx(se, rel=1e-9)
    assert by_group.se[position] == pytest.approx(se, rel=1e-9)
    assert by_condition.df == by_group.df[position] == 5 - 4
    assert pickle.loads(pickle.dumps(by_condition)).interval() == by_condition.interval()


@pytest.mark.filterwarnings("ignore:.*not finite on")  # a few resamples lack the small domain
@pytest.mark.parametrize("formula", ["mean(y{})", "median(y{})"])
def test_domains_get_the_resamples_of_the_whole_survey(survey, formula):
    options = {"weights": "w", "scheme": lo.Strata("h", "c"), "n_resamples": 300, "rng": 1}
    conditions = [formula.format(f", where=part == {part}") for part in pd.unique(survey["part"])]
    by_group = lo.bootstrap(survey, formula.format(""), by="part", **options)
    by_condition = lo.bootstrap(survey, conditions, **options)
    np.testing.assert_allclose(by_group.se, by_condition.se, rtol=1e-9)
    is_whole = pd.unique(survey["part"]) != 2  # the domains that no resample lacks
    np.testing.assert_allclose(*(its.cov[np.ix_(is_whole, is_whole)] for its in (by_group, by_condition)), rtol=1e-9)


def test_a_condition_among_single_rows_leaves_the_others_no_influence(survey):
    inside = survey["y"][survey["part"] == 2]
    expected = np.full(N, inside.mean())
    expected[survey["part"] == 2] = (inside.sum() - inside) / (len(inside) - 1)
    np.testing.assert_allclose(lo.jackknife(survey, "mean(y, where=part == 2)").replicates, expected, rtol=1e-11)


def test_an_undefined_condition_is_refused(survey):
    with pytest.raises(ValueError, match="not finite in rows"):
        lo.jackknife(survey, "mean(x, where=log(y) > 0)")


def test_a_fault_in_a_domain_is_named_by_its_row_in_the_whole_data(survey):
    y = survey["y"].astype(object)
    row = np.flatnonzero(survey["w"])[30_000]
    for value in (np.inf, "n/a"):
        y[row] = value
        with pytest.raises(ValueError, match=rf"row {row}\b"):
            lo.jackknife(survey | {"y": y}, "mean(y)", by="part", weights="w", scheme=lo.Strata("h", "c"))


@pytest.mark.parametrize("rank", [5, 8])
def test_replicate_weights_have_the_df_of_their_rank(survey, rank):
    factors = np.random.default_rng(1).uniform(0.5, 1.5, (rank, 8))[survey["c"] % rank]
    scheme = lo.ReplicateWeights(factors * survey["w"][:, None], scale=1)
    assert lo.jackknife(survey, "mean(y)", weights="w", scheme=scheme).df == rank - 1


def test_one_row_can_raise_the_rank_of_replicate_weights(survey):
    factors = np.random.default_rng(1).uniform(0.5, 1.5, (5, 8))[survey["c"] % 5]
    factors[np.flatnonzero(survey["w"])[7], 0] = 2
    scheme = lo.ReplicateWeights(factors * survey["w"][:, None], scale=1)
    assert lo.jackknife(survey, "mean(y)", weights="w", scheme=scheme).df == 5


TABLES = {
    "Polars": pl.DataFrame,
    "a categorical of Polars": lambda data: pl.DataFrame(data).cast({"user": pl.Categorical}),
    "an enum of Polars": lambda data: pl.DataFrame(data).cast({"user": pl.Enum(sorted({*data["user"]} - {None}))}),
    "pieces of Arrow": lambda data: pa.concat_tables([pa.table(data)[:99], pa.table(data)[99:]]),
    "a dictionary of Arrow": lambda data: pa.table(data | {"user": pa.array(data["user"]).dictionary_encode()}),
}


@pytest.mark.parametrize("kind", TABLES)
def test_long_columns_of_text_give_what_a_list_does(survey, kind):
    users = [f"é{cluster}" if cluster else "" for cluster in survey["c"]]
    data = {"y": survey["y"], "user": users}
    result = lo.jackknife(TABLES[kind](data), "mean", scheme=lo.Clusters("user"))
    assert list(result.influence()["label"]) == list(dict.fromkeys(users))
    assert result.se == lo.jackknife(data, "mean(y)", scheme=lo.Clusters(survey["c"])).se
    assert result.se == lo.jackknife(survey["y"], "mean", scheme=lo.Clusters(TABLES[kind](data)["user"])).se

    users[7] = None
    with pytest.raises(ValueError, match="missing in row 7"):
        lo.jackknife(TABLES[kind](data), "mean(y)", scheme=lo.Clusters("user"))
    tables = TABLES[kind](data), data
    from_table, from_list = (lo.jackknife(its, 'mean(y, where=user == "é3")', nan_policy="omit") for its in tables)
    assert from_table.se == from_list.se
    from_table, from_list = (lo.jackknife(its, "mean(y)", by="user", nan_policy="omit").to_frame() for its in tables)
    if kind == "an enum of Polars":  # whose groups come in its own order
        from_list = from_list.sort_values("user")
    assert list(from_table["user"]) == list(from_list["user"])
    np.testing.assert_array_equal(from_table["se"], from_list["se"])


def test_a_missing_value_in_a_dictionary_of_arrow_stays_missing():
    table = pa.table({"y": [1, 2, 4, 8, 9], "g": pa.array([3.0, None, 3.0, 5.0, 5.0]).dictionary_encode()})
    for data in (table, {"g": table["g"]}):
        assert lo.jackknife(data, "mean(g)", nan_policy="omit").estimate == 4
    for options in ({"by": "g"}, {"weights": table["g"]}):
        with pytest.raises(ValueError, match="missing in row 1"):
            lo.jackknife(table, "mean(y)", **options)
    with pytest.raises(ValueError, match="missing in row 1"):
        lo.Clusters(table["g"])


@pytest.mark.parametrize("dtype", [np.int8, np.int64, np.uint64])
def test_whole_numbers_at_the_ends_of_their_range_are_labels_in_order(dtype):
    limits = np.iinfo(dtype)
    labels = np.tile(np.array([limits.max, 5, limits.min], dtype), 100)
    result = lo.jackknife(np.arange(300.0), "mean", scheme=lo.Clusters(labels))
    assert list(result.influence()["label"]) == [limits.max, 5, limits.min]


def test_short_columns_of_text_do_not_import_arrow():
    program = """
import sys, leaveout as lo, polars as pl
lo.jackknife(pl.DataFrame({"y": [1, 2, 4], "g": ["a", "b", "b"]}), "mean(y)", scheme=lo.Clusters("g"))
sys.exit("pyarrow" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("formula", ["sd(x{})", "corr(x, y{})", "skewness(x{})", "mean(y{})"])
def test_a_large_domain_without_weights_has_the_replicates_of_its_rows_alone(formula):
    x, y = np.random.default_rng(1).gamma(2, size=(2, N))
    is_inside = y > 2
    alone = lo.jackknife({"x": x[is_inside], "y": y[is_inside]}, formula.format(""))
    domain = lo.jackknife({"x": x, "y": y}, formula.format(", where=y > 2"))
    np.testing.assert_allclose(domain.replicates[is_inside], alone.replicates, rtol=1e-10)
    np.testing.assert_allclose(domain.replicates[~is_inside], alone.estimate, rtol=1e-10)
