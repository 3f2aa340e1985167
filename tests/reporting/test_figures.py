import math
import os
import subprocess
import sys
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from reporting.made import AWKWARD, crossed, pdf_text, with_option
from scipy import stats
from studies import run_study, write_study

from leaveout.reporting.figures import zip_plot
from leaveout.reporting.figures.draw import references
from leaveout.reporting.figures.layout import arrange_figure
from leaveout.reporting.figures.line import line_figure
from leaveout.reporting.figures.lollipop import lollipop_figure
from leaveout.reporting.figures.nested_loop import nested_loop_figure
from leaveout.reporting.figures.style import plain, save, styled, wrapped
from leaveout.reporting.keys import Figure
from leaveout.reporting.stored import Results
from leaveout.reporting.summaries.catalogue import Summary
from leaveout.study.figures import draw_figure

KINDS = {"line": line_figure, "lollipop": lollipop_figure, "nested_loop": nested_loop_figure}
LONG = [f"level {i} with a label that is far longer than anyone would expect it to be" for i in range(3)]


@pytest.fixture(autouse=True)
def _styled():
    with styled():
        yield


def draw(cells, dimensions, **keys):
    figure = Figure(**keys)
    return KINDS[figure.kind](
        arrange_figure(figure, cells, dimensions), references(figure, [Summary.named("bias")], 0.9)
    )


def marked(axes):
    return [line for line in axes.lines if line.get_marker() not in ("None", "|")]


def footer(canvas):
    return " ".join(canvas.get_supxlabel().split())


def text_boxes(canvas):
    """Of all the text that is really drawn."""
    boxes, original = [], Text.draw

    def record(text, renderer):
        original(text, renderer)
        if text.get_visible() and text.get_text():
            boxes.append((text.get_text(), text.get_window_extent(renderer).padded(-1)))

    save(canvas)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", record)
        FigureCanvasAgg(canvas).draw()
    return boxes


def assert_legible(canvas):
    boxes = text_boxes(canvas)
    assert not [text for text, box in boxes if not all(canvas.bbox.contains(*corner) for corner in box.corners())]
    assert not [(a, b) for (a, one), (b, other) in combinations(boxes, 2) if one.overlaps(other)]
    assert not [
        text for text, box in boxes for axes in canvas.axes if box.overlaps(axes.bbox) and "no inter" not in text
    ]
    assert min(min(axes.bbox.size) for axes in canvas.axes) / canvas.dpi > 0.6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "levels",
    [
        {},
        {"a": LONG, "b": LONG[:2], "method": LONG[:2], "summary": LONG[:1]},
        {"k": [*AWKWARD, "中\nx"], "method": AWKWARD},
        {"n": [1, 2, 3, 1000, 1001], "method": range(24)},
        {"n": range(300), "method": "ab"},
    ],
)
def test_no_text_is_clipped_or_overlaps(kind, levels):
    assert_legible(draw(*crossed(**levels), kind=kind))


@pytest.mark.parametrize("levels", [{"a": LONG, "b": "xy", "c": range(5)}, {"a": "xy", "b": LONG, "c": [1]}])
def test_nested_labels_do_not_overlap(levels):
    assert_legible(draw(*crossed(**levels, method="ab"), x=["a", "b", "c"]))


@pytest.mark.parametrize(
    ("kind", "scale", "offset"), [("line", 1, 1e6), ("lollipop", 1e-9, 0), ("nested_loop", 1e30, 0)]
)
def test_long_numbers_do_not_meet_other_labels(kind, scale, offset):
    cells, dimensions = crossed(k=LONG, statistic=LONG[:2], summary=LONG[:1])
    cells = [replace(cell, value=offset + scale * cell.value, mcse=scale * cell.mcse) for cell in cells]
    assert_legible(draw(cells, dimensions, kind=kind))


def test_points_and_bars_are_the_values_and_their_monte_carlo_intervals():
    cells, dimensions = crossed(n=[4, 20, 100], method="ab")
    [axes] = draw(cells, dimensions, x=["n"], reference=2).axes
    for method, line, bars in zip("ab", marked(axes), axes.collections, strict=True):
        own = [cell for cell in cells if cell.labels["method"] == method]
        assert line.get_ydata().tolist() == [cell.value for cell in own]
        assert np.array(bars.get_segments())[:, 0, 0].tolist() == line.get_xdata().tolist()
        ends = [[cell.value - 1.96 * cell.mcse, cell.value + 1.96 * cell.mcse] for cell in own]
        np.testing.assert_allclose(np.array(bars.get_segments())[:, :, 1], ends)
    np.testing.assert_allclose(np.mean([line.get_xdata() for line in marked(axes)], axis=0), [4, 20, 100])
    assert axes.get_ylim()[0] < min(cell.value - 2 * cell.mcse for cell in cells)
    assert axes.get_ylim()[1] > 2


def test_series_differ_without_colour():
    [axes] = draw(*crossed(n=[1, 2], method=range(24))).axes
    assert len({(line.get_marker(), line.get_markerfacecolor() == "white") for line in marked(axes)}) == 24


def test_lines_join_only_the_innermost_factor():
    [axes] = draw(*crossed(family="ab", cv=[1, 2, 5]), x=["family", "cv"]).axes
    assert [len(line.get_xdata()) for line in marked(axes)] == [3, 3]


def test_falling_levels_keep_their_order():
    [axes] = draw(*crossed(n=["1e2", 20, 3])).axes
    assert axes.xaxis_inverted()
    assert [label.get_text() for label in axes.get_xticklabels()] == ["1e2", "20", "3"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_log_axis_drops_no_value_in_silence(kind):
    cells, dimensions = crossed(n=[1, 2, 3, 4])
    values = [0.1, -0.001, 0.0, math.nan]
    cells = [
        replace(cell, value=value, n_failed=7 * (value != value)) for cell, value in zip(cells, values, strict=True)
    ]
    canvas = draw(cells, dimensions, kind=kind, log=["y"])
    [axes], across = canvas.axes, kind == "lollipop"
    np.testing.assert_equal(marked(axes)[0].get_xydata()[:, 1 - across], [0.1, 0.001, math.nan, math.nan])
    assert (axes.get_xlim() if across else axes.get_ylim())[0] < 0.001
    assert {"−", "0", "|bias|"} <= {text for text, _ in text_boxes(canvas)}
    for words in ("negative value", "value of zero", "not drawn: 1 value", "left out: 7 from 1 value"):
        assert words in footer(canvas)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("log", [[], ["y"]])
def test_a_figure_of_undefined_values_says_so(kind, log):
    cells, dimensions = with_option()
    canvas = draw([replace(cell, value=math.nan, mcse=math.nan) for cell in cells], dimensions, kind=kind, log=log)
    save(canvas)
    assert "not drawn: 6 values" in footer(canvas)


def test_stems_run_from_the_reference_to_the_values():
    cells, dimensions = crossed(method="abc")
    [axes] = draw(cells, dimensions, kind="lollipop", reference=0.95).axes
    assert [own[:, 0].tolist() for own in axes.collections[0].get_segments()] == [[0.95, c.value] for c in cells]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["a", "b", "c"]


def test_a_default_figure_marks_what_a_good_method_would_give():
    summaries = [Summary.defined("cover", "coverage"), Summary.named("bias"), Summary.defined("coverage", "mean(se)")]
    assert references(Figure(), summaries, 0.9) == {"cover": 0.9, "bias": 0}
    assert references(Figure(log=["y"]), summaries, 0.9) == {"cover": 0.9}
    assert references(Figure(x=["n"]), summaries, 0.9) == {}


def test_a_nested_loop_steps_through_the_scenarios_in_order():
    cells, dimensions = crossed(a="xy", b=[1, 2, 3])
    [axes] = draw(cells, dimensions, kind="nested_loop", x=["b", "a"]).axes
    assert marked(axes)[0].get_ydata().tolist() == [cells[i].value for i in (0, 3, 1, 4, 2, 5)]
    assert [text.get_text() for text in axes.texts] == ["b: 1, 2, 3", "a: x, y"]
    outer, inner = (np.unique(line.get_ydata()[::2], return_inverse=True)[1].tolist() for line in axes.lines[-2:])
    assert (outer, inner) == ([0, 0, 1, 1, 2, 2], [0, 1, 0, 1, 0, 1])


@pytest.mark.parametrize("method", ["student", "_extremes"])
def test_a_zip_has_the_replicates_intervals_with_the_misses_on_top(awkward, method):
    study, results = awkward
    rows = pd.read_parquet(results.layout.replicates).astype({"n": str})
    rows = rows.query("kind == 'a|b' and n == '5' and method == @method and estimate == estimate")
    margin = stats.t.ppf(0.975, 4) * rows.se
    low, high = (rows.estimate - margin, rows.estimate + margin) if method == "student" else (rows.low, rows.high)
    [axes] = draw_figure(study, results, Figure(kind="zip", where={"kind": "a|b", "n": "5", "method": method})).axes
    ends = np.array(axes.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(np.sort(ends, axis=0), np.sort(np.c_[low, high] - 1, axis=0))
    covered = int(((low <= 1) & (high >= 1)).sum())
    assert ((ends[:, 0] <= 0) & (ends[:, 1] >= 0)).tolist() == [True] * covered + [False] * (len(rows) - covered)
    assert f"coverage {covered / len(rows):.2f}"[:-1] in axes.get_title()
    assert (f"{200 - len(rows)} failed" in axes.get_title()) == (method == "student")


def test_a_zip_says_when_it_draws_only_some_intervals(awkward, monkeypatch):
    monkeypatch.setattr(zip_plot, "MAX_DRAWN", 50)
    study, results = awkward
    canvas = draw_figure(study, results, study.spec.figures["zip"])
    assert len(canvas.axes[0].collections[0].get_segments()) == 50
    assert "draws 50 intervals" in footer(canvas)
    assert_legible(canvas)


def test_a_few_wild_intervals_leave_the_others_room(tmp_path):
    text = "replicates: 200\nconstants: {population: norm, n: 1}\nmethods: {m: f.py:m}\ntruth: 0"
    code = "def m(x): return {'estimate': x[0] * (1e9 if x[0] > 2 else 1), 'se': 1}"
    plan = run_study(write_study(tmp_path, text, code))
    canvas = draw_figure(plan.study, Results.in_folder(plan.layout.folder), Figure(kind="zip"))
    low, high = canvas.axes[0].get_xlim()
    assert -20 < low < -3 < 3 < high < 20
    assert "stops short" in footer(canvas)


def test_a_zip_without_intervals_is_refused(awkward):
    with pytest.raises(ValueError, match="a zip plot needs `truth`"):
        draw_figure(*awkward, Figure(kind="zip", where={"method": "point"}))


def test_a_character_that_the_font_lacks_is_spelled_out():
    assert plain("σ\n中") == "σ [U+4E2D]"
    assert wrapped("W" * 30, 1).replace("\n", "") == "W" * 30


@pytest.mark.tools
def test_labels_stay_text_in_a_pdf(tmp_path):
    save(draw(*crossed(n=[1, 2], method=[*AWKWARD, "_x"])), tmp_path / "figure.pdf")
    text = pdf_text(tmp_path / "figure.pdf")
    assert [label for label in [*AWKWARD, "_x"] if label not in text] == []


AGAIN = """
import sys
from pathlib import Path
from leaveout.study import report, tables
from leaveout.reporting.stored import Results
from leaveout.reporting.layout import Layout
from leaveout.study.load import load_study

study, results = load_study(Path(sys.argv[1])), Results.in_folder(Path(sys.argv[2]))
layout = Layout(Path(sys.argv[2]))
tables.write_table(study, results, "../x", layout.table("../x"))
tables.write_values(study, results, layout.values)
assert "matplotlib" not in sys.modules
from leaveout.study.figures import write_figure
write_figure(study, results, "../x", layout.figure("../x").values())
assert not {"pandas", "scipy", "matplotlib.pyplot"} & set(sys.modules)
write_figure(study, results, "zip", layout.figure("zip").values())
"""


@pytest.mark.slow
def test_another_process_writes_the_same_bytes_with_light_imports(awkward, tmp_path):
    study, results = awkward
    for path in (results.layout.replicates, results.layout.summary):
        (tmp_path / path.name).write_bytes(path.read_bytes())
    (tmp_path / "matplotlibrc").write_text("font.size: 30\nsavefig.dpi: 20\ntext.usetex: True\n")
    environment = os.environ | {"PYTHONHASHSEED": "7", "SOURCE_DATE_EPOCH": "86400"}
    subprocess.run([sys.executable, "-c", AGAIN, study.file, "."], cwd=tmp_path, env=environment, check=True)
    written = [path.relative_to(tmp_path) for path in tmp_path.glob("*/*")]
    assert len(written) == 8
    assert [own for own in written if (tmp_path / own).read_bytes() != (results.layout.folder / own).read_bytes()] == []


@pytest.mark.parametrize(("levels", "methods", "x"), [([10, 20, 50, 1000], 6, ["n"]), ([5, 10], 20, ["n"])])
def test_shifted_series_stay_nearest_their_own_level_and_inside_the_axes(levels, methods, x):
    canvas = draw(*crossed(n=levels, method=range(methods)), x=x)
    save(canvas)
    (axes,) = canvas.axes
    ticks = axes.transData.transform([(n, 0) for n in levels])[:, 0]
    for line in marked(axes):
        places = line.get_transform().transform(line.get_xydata())[:, 0]
        assert list(abs(places[:, None] - ticks).argmin(axis=1)) == list(range(len(levels)))
        assert axes.bbox.x0 + 5 < places.min() < places.max() < axes.bbox.x1 - 5


def test_series_stand_apart_at_a_level_that_has_room():
    (axes,) = draw(*crossed(n=[5, 10, 1000], method=list("ab")), x="n").axes
    first, second = (line.get_xdata() for line in marked(axes))
    assert (second - first)[0] < 2 < 5 < (second - first)[-1]


def test_a_default_axis_turns_logarithmic_for_crowded_levels_and_both_ends_are_labelled():
    assert draw(*crossed(n=[10, 20, 50, 1000])).axes[0].get_xscale() == "log"
    assert draw(*crossed(n=[10, 20, 50, 1000]), x="n").axes[0].get_xscale() == "linear"
    canvas = draw(*crossed(n=100 * 2 ** np.arange(8), g=list("abcd")), x="n", panels="g", log="x")
    labels = [own.get_text() for own in canvas.axes[0].get_xticklabels()]
    assert (labels[0], labels[-1]) == ("100", "12800")
    assert_legible(canvas)


def test_a_method_keeps_its_look_in_a_figure_that_leaves_others_out():
    study = crossed(n=[1, 2], method=list("abc"))
    every, some = (marked(draw(*study, where=where).axes[0])[-1] for where in ({}, {"method": ["a", "c"]}))
    assert (some.get_color(), some.get_marker()) == (every.get_color(), every.get_marker())


def test_each_summary_can_have_its_own_reference():
    study = crossed(n=[1, 2], summary=["bias", "coverage", "width"])
    canvas = draw(*study, x="n", reference={"bias": 0, "coverage": 0.95})
    lines = [[own.get_ydata()[0] for own in axes.lines if own not in marked(axes)] for axes in canvas.axes]
    assert lines == [[0], [0.95], []]
    with pytest.raises(ValueError, match="Did you mean 'bias'"):
        draw(*study, reference={"bais": 0})


def test_lollipops_that_only_colour_tells_apart_get_dashes():
    canvas = draw(*crossed(n=[1, 2], mu=[0, 1], method=list("ab")), kind="lollipop", x="n", color="mu", marker="method")
    looks = {(own.get_linestyle(), own.get_marker()) for own in canvas.legends[0].legend_handles}
    assert len(looks) == 4


def test_the_ticks_of_a_log_axis_over_many_decades_stay_apart():
    cells, dimensions = crossed(n=range(4), g=list("abc"))
    cells = [replace(own, value=10.0 ** (-11 * int(own.labels["n"])), mcse=0) for own in cells]
    assert_legible(draw(cells, dimensions, kind="lollipop", x="n", panels="g", log="y"))
