"""Distribution, scatter and heat figures draw the stored numbers; and tables take `digits`."""

import re

import numpy as np
import pytest
from matplotlib.cbook import boxplot_stats
from studies import ROOT, run_study, write_study

import leaveout as lo
from leaveout.reporting.figures.style import lay_out, styled
from leaveout.reporting.keys import Figure, Table
from leaveout.reporting.stored import Results
from leaveout.reporting.tables.layout import format_table, seen
from leaveout.study.figures import draw_figure
from leaveout.study.tables import arranged

CODE = """
def draw(rng, n, sd): return rng.normal(0, sd, n)
def mean(data): return {"estimate": data.mean(), "se": 1 / len(data) ** 0.5, "note": "a"}
def first(data): return {"estimate": np.nan if data[0] > 1 else 1e4 if data[0] < -2 else data[0], "se": 1}
def bound(data): return {"low": data.mean() - 1, "high": np.inf}
"""
STUDY = """
replicates: 200
grid: {sd: [1, 2], n: [3, 9]}
generate: f.py:draw
truth: 0
methods: {mean: f.py:mean, first: {use: f.py:first, fallback: mean}, bound: f.py:bound}
summaries: [coverage, width]
shard: {scenarios: 4}
"""
ONE = {"sd": "1", "n": "3"}


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    return run_study(write_study(tmp_path_factory.mktemp("replicates"), STUDY, CODE))


@pytest.fixture(scope="module")
def estimates(plan):
    """Those of one scenario, after the fallback."""
    replicates = lo.load_results(plan.layout.folder).replicates.query("sd == 1 and n == 3")
    table = replicates.pivot(index="replicate", columns="method", values="estimate")
    return table.assign(first=table["first"].fillna(table["mean"]))


def drawn(plan, **keys):
    with styled():
        canvas = draw_figure(plan.study, Results.in_folder(plan.layout.folder), Figure(**keys))
        lay_out(canvas)
    return canvas


def points(axes, marker):
    return np.concatenate([line.get_xydata() for line in axes.lines if line.get_marker() == marker])


def test_a_box_is_tukeys_and_a_wild_value_is_marked_at_the_edge(plan, estimates):
    canvas = drawn(plan, kind="distribution", y="estimate", where=ONE)
    (axes,) = canvas.axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["mean", "first"]
    whiskers = np.concatenate([np.concatenate(lines.get_segments()) for lines in axes.collections[::2]])
    for place, (box, method) in enumerate(zip(axes.patches, ["mean", "first"], strict=True)):
        (expected,) = boxplot_stats(estimates[method])
        assert sorted(set(box.get_xy()[:, 1])) == pytest.approx([expected["q1"], expected["q3"]])
        ends = whiskers[whiskers[:, 0] == place, 1]
        assert [ends.min(), ends.max()] == pytest.approx([expected["whislo"], expected["whishi"]])
    assert axes.get_ylim()[1] < 10
    assert points(axes, "x").tolist() == [[1, axes.get_ylim()[1]]] * (estimates["first"] == 1e4).sum()
    assert "A cross at the edge" in " ".join(canvas.get_supxlabel().split())


def test_a_scatter_pairs_methods_on_their_replicates(plan, estimates):
    (axes,) = drawn(plan, kind="scatter", x="mean.estimate", y="estimate", where=ONE).axes
    np.testing.assert_array_equal(points(axes, "o"), estimates[["mean", "first"]])


def test_a_log_axis_counts_what_it_cannot_show(plan, estimates):
    canvas = drawn(plan, kind="scatter", x="estimate", y="high", log="x", where=ONE | {"method": "mean"})
    assert f"not drawn: {(estimates['mean'] <= 0).sum()} replicates" in " ".join(canvas.get_supxlabel().split())
    x, y = points(canvas.axes[0], "o").T
    assert y - x == pytest.approx(1.959964 / 3**0.5)


def test_a_heat_map_has_each_value_in_its_place(plan):
    summary = lo.load_results(plan.layout.folder).summary.query("summary == 'coverage'")
    canvas = drawn(plan, kind="heat", y="coverage")
    assert [axes.get_title() for axes in canvas.axes] == ["coverage, mean", "coverage, first", "coverage, bound"]
    for axes, (_, cells) in zip(canvas.axes, summary.groupby("method", observed=True), strict=True):
        shown = {text.get_position(): float(text.get_text().split()[0]) for text in axes.texts}
        in_order = [shown[column, row] for row in range(2) for column in range(2)]
        assert in_order == pytest.approx(list(cells.value), abs=0.0051)
        assert (axes.get_xlabel(), axes.get_ylabel()) == ("n", "sd")


@pytest.mark.parametrize("keys", [{"kind": kind} for kind in ("line", "lollipop", "nested_loop", "heat", "zip")])
def test_infinite_ends_leave_every_axis_finite(plan, keys):
    canvas = drawn(plan, where={"sd": "1"}, **keys)
    assert np.isfinite([[axes.get_xlim(), axes.get_ylim()] for axes in canvas.axes]).all()
    assert re.search("[Ii]nfinite", canvas.get_supxlabel())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "distribution"}, "one column of the replicates under `y`"),
        ({"kind": "distribution", "y": "estimat"}, "Did you mean 'estimate'"),
        ({"kind": "distribution", "y": "note"}, "holds text"),
        ({"kind": "distribution", "y": "se", "average": "n"}, "no use for `average`"),
        ({"kind": "scatter", "y": "se"}, "one column of the replicates under `x`"),
        ({"kind": "scatter", "x": "se", "y": "se"}, "two different columns"),
        ({"kind": "heat", "x": "n", "y": "sd"}, "both its factors under `x`"),
        ({"kind": "heat", "color": "method"}, "no use for color"),
    ],
)
def test_a_figure_that_cannot_be_drawn_says_why(plan, keys, message):
    with pytest.raises(ValueError, match=message):
        drawn(plan, **keys)


def test_digits_set_the_decimals_and_the_note_tells_of_fallbacks(plan):
    results = Results.in_folder(plan.layout.folder)
    sheet = format_table(arranged(plan.study, results, Table(where=ONE, digits={"coverage": 1})), "")
    (coverage, width), _, (_, infinite) = ([seen(entry) for entry in row] for row in sheet.entries)
    assert re.fullmatch(rf"{results.cells[0].value:.1f} \(0\.0[1-9]\)", coverage)
    assert (width, infinite) == ("2.263171468 (0)", "Inf")
    assert "Where first fails, it takes the results of mean." in sheet.note
    assert "none failed" not in sheet.note
    with pytest.raises(ValueError, match="Did you mean 'coverage'"):
        arranged(plan.study, results, Table(digits={"coverge": 1}))


def test_the_study_on_the_page_of_answers_runs(tmp_path):
    page = (ROOT / "docs" / "answers.md").read_text(encoding="utf-8")
    plan = run_study(write_study(tmp_path, re.search(r"```yaml\n(.*?)```", page, re.DOTALL)[1]), 50, until="table")
    assert "Averaged over sd." in plan.layout.table("gains")["md"].read_text(encoding="utf-8")
