"""`lo.summarise` and the command with `per_replicate`, `where=`, `at` and functions."""

import io

import numpy as np
import pandas as pd
import pytest
from studies import command

import leaveout as lo

FOUND = {"found": "sum(pvalue <= 0.2)", "wrong": "sum(pvalue <= 0.2 and truth == 0)"}
FDR = {"fdr": "mean(wrong / maximum(found, 1))", "share": "mean(found) / m"}


@pytest.fixture
def genes():
    """Two scenarios with different numbers of statistics, in no order."""
    rows = [
        (m, method, replicate, gene) for m in (3, 6) for method in "ab" for replicate in range(30) for gene in range(m)
    ]
    frame = pd.DataFrame(rows, columns=["m", "method", "replicate", "gene"])
    frame["truth"] = 1.0 * (frame.gene < 2)
    frame["pvalue"] = np.random.default_rng(1).uniform(size=len(frame)) ** (1 + 3 * frame.truth)
    return frame.sample(frac=1, random_state=1)


def by_pandas(genes):
    hits = genes.assign(found=genes.pvalue <= 0.2, wrong=(genes.pvalue <= 0.2) & (genes.truth == 0))
    sums = hits.groupby(["m", "method", "replicate"])[["found", "wrong"]].sum().reset_index("m", drop=False)
    values = pd.DataFrame({"m": sums.m, "fdr": sums.wrong / sums.found.clip(lower=1), "share": sums.found / sums.m})
    return values.melt("m", var_name="summary", ignore_index=False).groupby(["m", "method", "summary"]).value


def test_per_replicate_runs_over_the_rows_that_a_replicate_has(genes):
    genes = genes.iloc[20:]
    result = lo.summarise(genes, [FDR, "rejection"], by="m", per_replicate=FOUND, statistic="gene")
    across = result[result.gene.isna()].set_index(["m", "method", "summary"]).sort_index()
    assert across.value.to_numpy() == pytest.approx(by_pandas(genes).mean().to_numpy())
    assert across.mcse.to_numpy() == pytest.approx(by_pandas(genes).sem().to_numpy())
    assert list(result[result.gene.notna()].summary) == ["rejection"] * 18


def test_per_replicate_needs_no_column_of_methods_and_counts_failures():
    frame = {"replicate": [1, 1, 2, 2, 3, 3], "statistic": list("ababab"), "x": [1, 2, 3, None, 5, 9]}
    formulas = {"all": "sum(x)", "only_a": "sum(x, where=statistic == 'a')"}
    result = lo.summarise(frame, {"all": "mean(all)", "a": "mean(only_a)"}, per_replicate=formulas)
    assert result[["value", "n_used", "n_failed"]].to_numpy().tolist() == [[8.5, 2, 1], [3, 3, 0]]


def test_a_value_is_needed_only_where_it_is_used():
    frame = {"chosen": [1, 1, 0, 0, 1, None], "x": [2, 4, None, 7, None, 1]}
    formulas = {
        "given": "mean(x, where=chosen)",
        "overall": "mean(if_else(chosen, x, 0))",
        "joint": "given * mean(chosen)",
    }
    result = lo.summarise(frame, formulas)
    assert result[["value", "n_used", "n_failed"]].to_numpy().tolist() == [[3, 2, 2], [1.5, 4, 2], [1.5, 4, 2]]


def test_conditions_in_a_batch_of_groups_are_those_of_each_group_alone():
    frame = pd.DataFrame({"g": np.repeat(range(6), 20), "x": np.random.default_rng(2).normal(size=120)})
    formula = {"tail": "mean(x, where=x > 0)"}
    alone = pd.concat([lo.summarise(group, formula, by="g") for _, group in frame.groupby("g")], ignore_index=True)
    pd.testing.assert_frame_equal(lo.summarise(frame, formula, by="g"), alone)
    assert list(alone.n_used) == list((frame.x > 0).groupby(frame.g).sum())


def test_at_pairs_the_groups_by_replicate(genes):
    first = genes[genes.gene == 0]
    result = lo.summarise(first, {"change": "mean(pvalue) - at(mean(pvalue), m=3.0)"}, by="m").set_index(
        ["m", "method"]
    )
    p = first[first.method == "b"].pivot(index="replicate", columns="m", values="pvalue")
    assert list(result.loc[6, "b"][["value", "mcse"]]) == pytest.approx([(p[6] - p[3]).mean(), (p[6] - p[3]).sem()])


def test_a_comparison_of_reducers_gets_the_bootstrap():
    x = np.random.default_rng(3).normal(size=400)
    x += 0.025 - x.mean()  # half a standard error above 0, which no single replicate can undo
    (result,) = lo.summarise({"x": x}, {"sign": "mean(x) > 0"}).itertuples()
    assert result.mcse == pytest.approx(np.sqrt(0.69 * 0.31), rel=0.15)


def test_a_share_beyond_ones_own_quantile_does_not_vary_but_the_rest_of_its_formula_does():
    x = np.random.default_rng(5).normal(size=1000)
    formulas = {"share": "mean(x > quantile(x, 0.95))", "sum": "share + mean(x)", "above": "mean(x > mean(x))"}
    result = lo.summarise({"x": x}, formulas)
    assert result.mcse[0] == 0
    assert list(result.mcse[1:]) == pytest.approx(np.sqrt([1 / 1000, (1 / 4 - 1 / (2 * np.pi)) / 1000]), rel=0.15)


def test_the_mcse_of_a_function_is_its_spread():
    frame = pd.DataFrame({"copy": np.repeat(range(40), 100), "x": np.random.default_rng(4).normal(size=4000)})
    result = lo.summarise(frame, {"f": lambda rows: {"mean": rows.x.to_numpy().mean(), "rows": len(rows)}}, by="copy")
    means = result[result.summary == "f[mean]"]
    assert means.value.to_numpy() == pytest.approx(frame.groupby("copy").x.mean())
    assert means.mcse.mean() == pytest.approx(0.1, rel=0.15)
    assert set(result[result.summary == "f[rows]"].mcse) == {0}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"statistic": "statistic"}, "need a column 'statistic'.* statistic= to choose from 'gene'"),
        ({"statistic": "pvalue"}, "hardly recur"),
        ({"by": ()}, "Add 'm' to by="),
        ({"per_replicate": {"pvalue": "sum(pvalue)"}}, "a column has that name"),
        ({"per_replicate": FOUND | {"found": "sum(p)"}}, "'found' needs 'p'"),
        ({"per_replicate": FOUND | {"found": "pvalue"}}, "Reduce it"),
        ({"per_replicate": {"found": "sum(pvalue, where=statistic != 'x')"}}, "no statistic 'x'"),
        ({"per_replicate": ["found"]}, "must be {name: formula}"),
        ({"summaries": {"x": "at(mean(found), m=4)"}}, "m has no level '4'"),
        ({"summaries": {"x": "at(mean(found), truth=1)"}}, "Add it to by="),
        ({"summaries": {"x": "f.py:x"}}, "pass the function itself"),
    ],
)
def test_bad_arguments_are_refused(genes, change, message):
    arguments = {"summaries": FDR, "by": "m", "per_replicate": FOUND, "statistic": "gene"} | change
    with pytest.raises(ValueError, match=message):
        lo.summarise(genes, **arguments)


@pytest.mark.slow
def test_the_command_gives_the_numbers_of_the_library(genes, tmp_path):
    genes.to_csv(tmp_path / "genes.csv", index=False)
    (tmp_path / "f.py").write_text("def most(frame):\n    return frame.found.quantile(0.9)\n")
    formulas = FDR | {"change": "fdr - at(fdr, m=3)", "hit": "mean(pvalue, where=pvalue < 0.5)"}
    flags = [f"--per-replicate={name}={formula}" for name, formula in FOUND.items()]
    flags += [f"--summary={name}={formula}" for name, formula in (formulas | {"most": "f.py:most"}).items()]
    done = command(tmp_path, "summarise", "genes.csv", "--by=m", "--statistic=gene", "--format=csv", *flags)
    formulas["most"] = lambda frame: frame.found.quantile(0.9)
    expected = lo.summarise(genes, formulas, by="m", per_replicate=FOUND, statistic="gene")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(done.stdout)), expected.astype({"gene": float}))


def test_groups_follow_a_categoricals_order_and_other_columns_their_appearance():
    index = pd.MultiIndex.from_product(
        [["south", "north"], [1, 2], ["b", "a"]], names=["site", "replicate", "statistic"]
    )
    frame = index.to_frame(index=False).assign(estimate=np.arange(8.0)).astype({"statistic": "category"})
    summaries = {"m": "mean(estimate)", "t": "mean(total)"}
    result = lo.summarise(frame, summaries, by="site", per_replicate={"total": "sum(estimate)"})
    assert result["site"].tolist() == ["south"] * 3 + ["north"] * 3
    assert result["value"].tolist() == [3, 2, 1, 11, 6, 5]


@pytest.mark.parametrize(("offset", "first"), [(0, 0), (1e9, 0), (0, 1e12)])
@pytest.mark.parametrize("groups", [1, 6])
def test_the_mcse_of_a_mean_is_the_jackknifes(offset, first, groups):
    values = offset + np.random.default_rng(1).normal(size=(groups, 30))
    values[:, 0] += first
    frame = pd.DataFrame({"group": np.repeat(np.arange(groups), 30), "x": values.ravel(), "same": 0.1})
    result = lo.summarise(frame, {"m": "mean(x)", "same": "mean(same)"}, by="group")
    left_out = [[np.delete(row - offset, i).mean() for i in range(30)] for row in values]
    assert result["mcse"][::2].tolist() == pytest.approx(np.sqrt(29 * np.var(left_out, axis=1)), rel=1e-12)
    assert result["mcse"][::2].tolist() == pytest.approx([lo.jackknife(row, "mean").se for row in values], rel=1e-15)
    assert result[["value", "mcse"]][1::2].to_numpy().tolist() == [[0.1, 0]] * groups
