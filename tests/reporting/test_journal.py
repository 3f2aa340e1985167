"""Labels in two forms, `style`, `limits`, `bold` and Word."""

import re
import subprocess
import zipfile
from typing import get_args

import docx
import numpy as np
import pytest
from matplotlib.text import Text
from PIL import Image
from reporting.made import AWKWARD, compile_body, complaints, crossed, pdf_text, rendered
from reporting.test_figures import assert_legible
from studies import command, edit, modified, plan_study, results_of, run_study, write_study

import leaveout as lo
from leaveout.errors import InputError
from leaveout.reporting.keys import Figure, Table
from leaveout.reporting.linked_cells import mcses_of_contrasts, shared_mean
from leaveout.reporting.stored import Results
from leaveout.reporting.study_summariser import StudySummariser, stored_analysis
from leaveout.reporting.tables.layout import arrange_table, format_table
from leaveout.reporting.tables.word import write_docx

CODE = """
def draw(rng, n, sd): return rng.normal(0, sd, n)
def interval(estimate, se): return {"estimate": estimate, "se": se}
def mean(data, sd): return interval(data.mean(), sd / len(data) ** 0.5)
def shrunk(data, sd): return interval(0.99 * data.mean(), 0.9 * sd / len(data) ** 0.5)
def median(data, sd): return interval(np.median(data), 1.6 * sd / len(data) ** 0.5)
"""
DESIGN = """
replicates: 150
grid: {sd: [1, 2], n: [3, 5, 9, 15, 25]}
generate: f.py:draw
truth: 0
methods: {mean: f.py:mean, shrunk: f.py:shrunk, median: f.py:median}
summaries: [bias, mse, coverage, {percent: 100 * mean(abs(estimate) > 2 * se)}]
shard: {scenarios: 10}
"""
LOOKS = r"""
labels:
  sd: {text: σ, latex: $\sigma$}
  bias: {text: Bias of θ̂, latex: 'Bias of $\hat\theta$ (\%)'}
  method: {mean: Mean, median: $x$ & y}
  se: Standard error
style: {width: 85, font_size: 8}
tables:
  main:
    caption: {text: All θ, latex: 'All $\theta$'}
    where: {summary: bias}
    bold: 0
    formats: docx
figures:
  main: {x: n, y: bias, panels: sd, style: {formats: [svg, eps, tiff], note: false, dpi: 100}}
"""
KINDS = {
    "line": {"x": "n", "y": "bias", "panels": "sd"},
    "lollipop": {"x": "n", "y": ["bias", "coverage"], "average": "sd"},
    "nested_loop": {"x": ["sd", "n"], "y": "bias"},
    "heat": {"x": ["sd", "n"], "y": "coverage"},
    "zip": {"where": {"n": 5}, "panels": ["sd", "method"]},
    "distribution": {"x": "n", "y": "se", "panels": "sd"},
    "scatter": {"x": "mean.estimate", "y": "estimate", "where": {"n": 5}},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    _, results = rendered(write_study(tmp_path_factory.mktemp("journal"), DESIGN + LOOKS, CODE))
    return results.layout.folder


@pytest.fixture(scope="module")
def results(folder):
    return lo.load_results(folder)


def texts(canvas):
    return [text for text in canvas.findobj(Text) if text.get_visible() and text.get_text()]


def note(canvas):
    return " ".join(canvas.get_supxlabel().split())


# Labels


def test_each_file_takes_its_form_of_a_label(folder):
    latex = (folder / "tables/main.tex").read_text(encoding="utf-8")
    assert r"\caption{{All $\theta$}}" in latex
    assert r"{Bias of $\hat\theta$ (\%)} nearest to 0" in latex
    assert r"\$x\$ \& y" in latex
    for name in ("tables/main.md", "tables/main.csv", "report.html"):
        text = (folder / name).read_text(encoding="utf-8").partition("<pre>")[0]
        assert "σ" in text
        assert not re.search("sigma|theta|[\ufdd0-\ufdd2]", re.sub(r"base64,[^\"]*", "", text))


def test_a_figure_sets_latex_and_leaves_plain_labels_as_text(results):
    shown = {" ".join(text.get_text().split()) for text in texts(results.figure(**KINDS["line"]))}
    assert {r"$\sigma$ = 1", r"Bias of $\hat\theta$ (%)", r"\$x\$ & y"} <= shown


def test_a_views_own_labels_go_first(results):
    table = results.table(where={"summary": "mse"}, labels={"median": "Middle", "sd": "SD"})
    assert list(table.to_frame().columns[[0, 2, 8]]) == ["SD", "Mean", "Middle"]


def test_levels_may_be_called_text_and_latex():
    cells, dimensions = crossed(glove=["latex", "text"])
    table = Table(labels={"glove": {"latex": "A", "text": "B"}})
    assert format_table(arrange_table(table, cells, dimensions), "").rows == [("A",), ("B",)]


def test_a_functions_statistics_can_have_labels(tmp_path):
    text = "replicates: 5\nconstants: {population: norm, n: 3}\nmethods: {m: f.py:m}\nsummaries: [empirical_se]\n"
    code = "def m(x): return {'a': {'estimate': x[0]}, 'b': {'estimate': x[1]}}"
    _, stored = rendered(write_study(tmp_path, text + "labels: {statistic: {a: Slope}}", code))
    assert "Slope" in stored.layout.table("summary")["md"].read_text(encoding="utf-8")
    with pytest.raises(InputError, match="statistic has no level 'c'"):
        rendered(write_study(tmp_path, text + "labels: {statistic: {c: Slope}}", code))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (r"labels: {bias: {text: b, latex: $\nosuch$}}", r"cannot set the LaTeX \$\\nosuch\$ .*Unknown symbol"),
        (r"figures: {a: {labels: {n: {text: n, latex: '\textsc{n}'}}}}", r"figures.a: .* it has no \\textsc"),
        (r"labels: {n: {text: n, latex: $中$}}", "lacks one of its symbols"),
        (r'labels: {n: {text: n, latex: "$\theta$"}}', "single quotes"),
        (r'labels: {n: {text: n, latex: "$\nu$"}}', "single quotes"),
        (r"labels: {n: {text: n, latex: $n}}", "without its partner"),
        (r"tables: {a: {caption: {text: a, latex: 95%}}}", "would start a comment"),
        (r"tables: {a: {caption: {text: a, latx: a}}}", "Did you mean 'latex'"),
        (r"labels: {bias: {latex: $b$}}", "needs both `text` and `latex`"),
        (r"labels: {method: {mean: {latex: $b$}}}", "needs the key 'text'"),
        ("labels: {covrage: C}", "Did you mean 'coverage'"),
        ("style: {font: DejaVu Serf}", "not installed.* Did you mean 'DejaVu Serif'"),
        ("figures: {a: {style: {font: No Such}}}", "figures.a.style.font: .*not installed"),
        ("figures: {a: {style: {widht: 85}}}", "Did you mean 'width'"),
        ("style: {width: 3.3}", "style.width must be greater than or equal to 30"),
        ("style: {formats: [jpg]}", "'tiff'"),
        ("figures: {a: {limits: {y: [1, 0.9]}}}", "two rising numbers"),
        ("figures: {a: {limits: {y: [1]}}}", "two rising numbers"),
        ("figures: {a: {limits: {covrage: [0, 1]}}}", "Did you mean 'coverage'"),
        ("figures: {a: {y: mse, limits: {bias: [0, 1]}}}", "no panel of its own"),
        ("figures: {a: {log: y, limits: {y: [0, 1]}}}", "no place for the limit 0"),
        ("figures: {a: {kind: lollipop, limits: {x: [0, 1]}}}", "axis of values is y"),
        ("tables: {a: {bold: best}}", "'min' or 'max', a number or a mapping"),
        ("tables: {a: {bold: {bais: 0}}}", "Did you mean 'bias'"),
        ("tables: {a: {bold: min, where: {method: mean}}}", "shows only one"),
    ],
)
def test_bad_keys_are_refused_before_any_job(tmp_path, keys, message):
    with pytest.raises(InputError, match=rf"line 8: .*{message}"):
        plan_study(write_study(tmp_path, DESIGN + keys, CODE))


def test_latex_that_only_a_table_shows_may_use_any_command(tmp_path):
    keys = r"labels: {mse: {text: MSE, latex: '\textsc{mse}'}}" + "\nfigures: {a: {y: bias}}"
    assert plan_study(write_study(tmp_path, DESIGN + keys, CODE)).study.spec.labels


# Style


@pytest.mark.slow
@pytest.mark.parametrize("width", [85, 180])
@pytest.mark.parametrize("kind", get_args(Figure.model_fields["kind"].annotation))
def test_each_kind_has_the_width_and_the_size_of_text_that_it_asks_for(results, kind, width):
    canvas = results.figure(kind=kind, **KINDS[kind], style={"width": width, "font_size": 7.5, "dpi": 100})
    assert canvas.get_figwidth() * 25.4 == pytest.approx(width)
    assert {text.get_fontsize() for text in texts(canvas)} == {7.5}
    if kind != "heat":  # its text stands on its panels
        assert_legible(canvas)


def test_every_format_has_the_width(folder):
    main = folder / "figures" / "main"
    patterns = {
        "pdf": rb"/MediaBox \[ 0 0 (\S+)",
        "svg": rb'width="(\S+)pt"',
        "eps": rb"HiResBoundingBox: \S+ \S+ (\S+)",
    }
    for kind, pattern in patterns.items():
        assert float(re.search(pattern, main.with_suffix(f".{kind}").read_bytes())[1]) == pytest.approx(85 / 25.4 * 72)
    with Image.open(main.with_suffix(".png")) as png, Image.open(main.with_suffix(".tiff")) as tiff:
        assert (png.width, tiff.mode, tiff.info["dpi"]) == (335, "RGB", (100, 100))  # 334.6 pixels
        np.testing.assert_array_equal(png.convert("RGB"), tiff)


@pytest.mark.slow
def test_loaded_results_write_the_files_of_the_run(folder, results, tmp_path, monkeypatch):
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "86400")
    canvas = results.figure(**KINDS["line"], style={"note": False, "dpi": 100})
    for kind in ("eps", "pdf", "png", "svg", "tiff"):
        canvas.savefig(tmp_path / f"main.{kind}")
        assert (tmp_path / f"main.{kind}").read_bytes() == (folder / "figures" / f"main.{kind}").read_bytes(), kind
    results.table(caption="All θ", where={"summary": "bias"}, bold=0).to_docx(tmp_path / "main.docx")
    assert (tmp_path / "main.docx").read_bytes() == (folder / "tables" / "main.docx").read_bytes()
    assert {entry.date_time[0] for entry in zipfile.ZipFile(tmp_path / "main.docx").infolist()} == {1980}


def test_a_note_that_is_not_drawn_follows_the_caption(folder, results):
    canvas = results.figure(**KINDS["line"], style={"note": False})
    caption = "study. Bars: ±1.96 Monte Carlo standard errors, from 150 replicates."
    assert (note(canvas), canvas.caption) == ("", caption)
    report = (folder / "report.html").read_text(encoding="utf-8")
    assert f"{caption}</figcaption>" in report
    assert "figures/main.tiff" in report
    assert "from 150 replicates.}" in (folder / "figures" / "main.tex").read_text(encoding="utf-8")


@pytest.mark.slow
def test_an_interim_figure_keeps_the_note_that_says_so(folder):
    command(folder.parents[1], "render", "study.yaml", "--partial")
    assert "nterim" in (folder / "partial/figures/main.svg").read_text(encoding="utf-8")
    assert "nterim" in docx.Document(folder / "partial/tables/main.docx").paragraphs[-1].text


def test_a_figure_has_its_height_and_font(results):
    canvas = results.figure(**KINDS["line"], style={"height": 60, "font": "STIXGeneral"})
    assert canvas.get_size_inches() * 25.4 == pytest.approx([85, 60])
    assert {text.get_fontname() for text in texts(canvas)} == {"STIXGeneral"}


def test_a_figure_that_cannot_fit_says_so(results):
    with pytest.raises(InputError, match=r"at 40 by \d+ mm, .* runs into .* more room"):
        results.figure(kind="heat", x=["sd", "n"], y="bias", where={"method": "mean"}, style={"width": 40})


@pytest.mark.slow
@pytest.mark.parametrize(("panels", "shape"), [(["sd", "n", "method"], (2, 5)), (["n", "sd"], (5, 2))])
def test_zip_panels_follow_their_grid_and_a_row_shares_its_scale(results, panels, shape):
    canvas = results.figure(kind="zip", where={"method": "mean"}, panels=panels, style={"width": 180})
    assert canvas.axes[0].get_gridspec().get_geometry() == shape
    scales = np.reshape([axes.get_xlim() for axes in canvas.axes], (*shape, 2))
    assert (scales == scales[:, :1]).all()
    assert len(set(scales[:, 0, 1])) == shape[0]


@pytest.mark.tools
def test_a_pdf_has_text_of_the_size_and_its_float_compiles(folder, tmp_path):
    page = subprocess.check_output(
        ["pdftohtml", "-xml", "-zoom", "1", "-stdout", folder / "figures/main.pdf"], text=True
    )
    assert set(re.findall(r'<fontspec [^>]*size="(\d+)"', page)) == {"8"}
    log = compile_body(tmp_path, rf"\input{{{folder}/figures/main}}\input{{{folder}/tables/main}}")
    assert not complaints(log)
    assert "Figure 1: study. Bars" in pdf_text(tmp_path / "paper.pdf")


@pytest.mark.slow
def test_formats_are_made_kept_current_and_removed_by_a_run(tmp_path):
    views = "tables: {a: {formats: docx}}\nfigures: {a: {y: bias, style: {formats: svg}}}\nlabels: {n: Size}"
    study = write_study(tmp_path, DESIGN + views, CODE)
    folder = tmp_path / "results" / "study"

    def remade(*arguments):
        before = modified(folder)
        command(tmp_path, *arguments or ["run", "--cores", 1], study)
        files = [path for path, time in modified(folder).items() if before.get(path) != time]
        return {path.name for path in files if path.parent.name in ("figures", "samples") or path.suffix == ".docx"}

    assert {"a.svg", "a.docx", "a.pdf"} <= remade()
    (folder / "figures/a.svg").write_text("edited")
    assert remade() == {"a.svg"}
    edit(study, "Size", "Rows")
    assert remade() == {"a.svg", "a.docx", "a.pdf", "a.png"}

    edit(study, "svg", "eps")
    (folder / "figures/a.eps").write_text("mine")
    assert "no record of writing" in command(tmp_path, "run", study, code=2).stderr
    (folder / "figures/a.eps").unlink()
    assert "a.eps" in remade("render")
    assert sorted(path.name for path in folder.glob("figures/*")) == ["a.eps", "a.pdf", "a.png"]


# Limits


def crosses(axes):
    return np.concatenate([line.get_xydata() for line in axes.lines if line.get_marker() == "x"] or [np.empty((0, 2))])


@pytest.mark.parametrize("kind", ["line", "lollipop", "nested_loop"])
def test_each_value_beyond_the_limits_is_marked_at_the_edge(results, kind):
    canvas = results.figure(kind=kind, x="n", y="coverage", where={"sd": 1}, limits={"y": [0.93, 0.98]})
    (axes,), axis = canvas.axes, int(kind != "lollipop")
    values = results.summary.query("sd == 1 and summary == 'coverage'").value
    assert (axes.get_xlim(), axes.get_ylim())[axis] == (0.93, 0.98)
    assert sorted(crosses(axes)[:, axis]) == [0.93] * (values < 0.93).sum() + [0.98] * (values > 0.98).sum()
    assert {*crosses(axes)[:, axis]} == {0.93, 0.98}
    assert "A cross at the edge" in note(canvas)


def test_limits_may_be_of_x_of_one_summary_and_open(results):
    limits = {"x": [4, None], "coverage": [0, 1]}
    canvas = results.figure(x="n", y=["bias", "coverage"], where={"sd": 1}, limits=limits)
    bias, coverage = canvas.axes
    assert (coverage.get_ylim(), coverage.get_xlim()[0], crosses(bias)[:, 0].tolist()) == ((0, 1), 4, [4] * 3)
    assert bias.get_ylim()[1] < 0.5 < 25 < bias.get_xlim()[1]


def test_replicates_beyond_the_limits_are_marked(results):
    one = {"sd": 1, "n": 5, "method": "mean"}
    estimates = results.replicates.query("sd == 1 and n == 5 and method == 'mean'").estimate
    (axes,) = results.figure(kind="scatter", x="estimate", y="se", where=one, limits={"x": [-0.5, 0.5]}).axes
    assert len(crosses(axes)) == (estimates.abs() > 0.5).sum()
    (axes,) = results.figure(kind="zip", where=one, limits={"x": [-0.01, 0.01], "y": [50, 101]}).axes
    assert len(crosses(axes)) == (estimates.abs() > 1.959964 / 5**0.5 + 0.01).sum()


@pytest.mark.parametrize(("summary", "top"), [("coverage", 1), ("percent", 100)])
def test_bars_on_a_rate_stop_at_its_ends(results, summary, top):
    (axes,) = results.figure(x="n", y=summary, where={"sd": 1, "method": "median"}).axes
    rows = results.summary.query("sd == 1 and method == 'median' and summary == @summary")
    ends = np.c_[rows.value - 1.96 * rows.mcse, rows.value + 1.96 * rows.mcse]
    assert ((ends < 0) | (ends > top)).any()
    np.testing.assert_allclose(np.array(axes.collections[0].get_segments())[:, :, 1], np.clip(ends, 0, top))


# Bold


def bold_rows(table, labels):
    lines = [line.split("|")[1 + labels : -1] for line in table.to_markdown().splitlines() if line.startswith("|")]
    return [["**" in entry for entry in line] for line in lines[2:]]


def brute_bold(strata, aim):
    """Each stratum has a column of terms for each method. A summary is the mean of the strata's means."""
    values = np.mean([terms.mean(axis=0) for terms in strata], axis=0)
    signs = {"min": np.ones(len(values)), "max": -np.ones(len(values))}[aim] if aim in ("min", "max") else None
    signs, losses = (np.sign(values - aim), abs(values - aim)) if signs is None else (signs, signs * values)
    best = losses.argmin()
    gaps = [signs * terms - (signs * terms)[:, [best]] for terms in strata]
    mcses = np.sqrt(sum(gap.var(axis=0, ddof=1) / len(gap) for gap in gaps)) / len(strata)
    return (losses - losses[best] <= 2 * mcses).tolist()


@pytest.mark.parametrize("average", [[], ["sd"]])
@pytest.mark.parametrize(("summary", "aim"), [("mse", "min"), ("mse", "max"), ("bias", 0), ("coverage", 0.951)])
def test_bold_is_the_best_and_those_within_two_paired_mcses(results, summary, aim, average):
    rows = results.replicates
    covers = (rows.estimate.abs() <= 1.959964 * rows.se).astype(float)
    terms = rows.assign(term={"bias": rows.estimate, "mse": rows.estimate**2, "coverage": covers}[summary])
    wide = terms.pivot(index=["sd", "n", "replicate"], columns="method", values="term")
    names = ["n"] if average else ["sd", "n"]
    expected = [
        brute_bold([stratum.to_numpy() for _, stratum in row.groupby("sd", observed=True)], aim)
        for _, row in wide.groupby(names, observed=True)
    ]
    keys = {"where": {"summary": summary}, "average": average, "bold": {summary: aim}}
    assert bold_rows(results.table(rows=names, columns="method", **keys), len(names)) == expected
    assert bold_rows(results.table(rows="method", columns=names, **keys), 1) == np.transpose(expected).tolist()


def test_pairing_tells_apart_methods_whose_own_mcses_overlap(results):
    table = results.table(where={"summary": "mse", "method": ["mean", "shrunk"]}, bold="min")
    frame = table.to_frame()
    assert (frame["Mean"] - frame["shrunk"] < frame["Mean mcse"]).all()
    assert bold_rows(table, 2) == [[False, True]] * 10
    assert "Bold: the best method (lowest mse), and those within two paired" in table.to_markdown()
    assert table.to_latex().count(r"\textbf") == table._repr_html_().count("<b>") == 10


def test_a_function_is_paired_with_methods_that_have_more_replicates(tmp_path):
    text = """
    replicates: {min: 200, max: 400, mcse: {formula: 0.085}}
    constants: {population: norm, n: 2}
    truth: 0
    methods: {narrow: f.py:narrow, wide: f.py:wide}
    summaries: [formula: mean(estimate), function: f.py:average]
    """
    code = "def narrow(x): return x[0]\ndef wide(x): return 1.5 * x[0]\ndef average(rows): return rows.estimate.mean()"
    results = Results.in_folder(run_study(write_study(tmp_path, text, code)).layout.folder)
    assert [block.count for block in results.blocks] == [200, 400]
    summariser = StudySummariser(results, stored_analysis(results))
    for name in ("formula", "function"):
        cells = [cell for cell in results.cells if cell.labels["summary"] == name]
        (of_sum,) = mcses_of_contrasts(summariser, [[cell] for cell in cells], np.ones((1, 2)))
        narrow, wide = (cell.mcse for cell in cells)
        correlation = (of_sum**2 - narrow**2 - wide**2) / (2 * narrow * wide)
        # The means of 200 and of 400 of the same values; 200 resamples give the correlation an se of 0.035.
        assert correlation == pytest.approx(0.5**0.5, abs=0.1)
        assert shared_mean(summariser, cells).mcse == pytest.approx(of_sum / 2)


@pytest.mark.parametrize(("replicates", "summary"), [(400, "mean(estimate)"), (600, "f.py:average")])
def test_bold_allows_for_shared_random_numbers_that_are_out_of_step(tmp_path, replicates, summary):
    sizes = np.arange(20, 26)
    # The mean at one size has all the draws of the mean at a smaller one, though mostly in other replicates.
    exact_mcse = np.sqrt(np.mean(1 / np.maximum.outer(sizes, sizes)) / replicates)
    text = f"""
    replicates: {replicates}
    grid: {{n: {sizes.tolist()}}}
    common_random_numbers: [n]
    constants: {{population: norm}}
    methods: {{mean: f.py:mean}}
    summaries: [average: {summary}]
    """
    code = "def mean(x): return x.mean()\ndef fixed(x, at): return at\ndef average(rows): return rows.estimate.mean()"
    best = results_of(tmp_path, text, code).replicates.estimate.mean()
    near, far = best + 1.6 * exact_mcse, best + 2.5 * exact_mcse
    rivals = f"near: {{use: f.py:fixed, at: {near}}}, far: {{use: f.py:fixed, at: {far}}}"
    results = results_of(tmp_path, text.replace("f.py:mean", f"f.py:mean, {rivals}"), code)
    assert bold_rows(results.table(columns="method", average=["n"], bold="min"), 0) == [[True, True, False]]


def test_the_options_of_one_method_are_rivals_and_an_undefined_value_is_not(tmp_path):
    text = """
    replicates: 30
    grid: {n: [2, 3]}
    constants: {population: norm}
    truth: 0
    methods: {m: {use: f.py:m, may_fail: true, vary: {shift: [0, 1, 2]}}}
    summaries: [bias]
    """
    code = "def m(x, shift): return x[0] + shift if shift else np.nan"
    table = results_of(tmp_path, text, code).table(columns=["n", "shift"], bold="min")
    assert bold_rows(table, 0) == [[False, True, False] * 2]


# Word


def test_word_has_the_tables_entries_and_its_bold(folder, results):
    (table,) = docx.Document(folder / "tables" / "main.docx").tables
    shown = results.table(where={"summary": "bias"}, bold=0)
    cells = [row.cells[2:] for row in table.rows[1:]]
    assert [[any(run.bold for run in cell.paragraphs[0].runs) for cell in row] for row in cells] == bold_rows(shown, 2)
    values = [[float(cell.text.split()[0].replace("−", "-")) for cell in row] for row in cells]
    np.testing.assert_allclose(values, shown.to_frame().iloc[:, 2::3], atol=0.05)
    assert [cell.text for cell in table.rows[0].cells] == ["σ", "n", "Mean", "shrunk", "$x$ & y"]


def test_labels_stay_text_in_word_and_a_wide_table_loses_no_column(tmp_path):
    labels = [*AWKWARD, "</w:t><w:br/>", "{ PAGE }", "中"]
    cells, dimensions = crossed(k=labels, method=labels)
    write_docx(format_table(arrange_table(Table(), cells, dimensions), "a\x00b\uffff <i>"), tmp_path / "a.docx")
    document = docx.Document(tmp_path / "a.docx")
    assert document.paragraphs[0].text == "a b[U+FFFF] <i>"
    assert len(document.tables) > 1
    assert [cell.text for table in document.tables for cell in table.rows[0].cells[1:]] == labels
    assert [cell.text for cell in document.tables[0].columns[0].cells[1:]] == labels
