"""Results as frames, and the tables and figures that they make."""

import copy
import pickle
import shutil

import matplotlib as mpl
import numpy as np
import pytest
from studies import ROOT, run_study, write_study

import leaveout as lo
from leaveout.reporting.figures.style import save, styled

STUDY = """
title: A <b>title</b>
replicates: 20
grid: {n: [12, 5], shift: [0.10, 1e1], population: [norm, expon]}
statistics: [mean]
truth: 0
methods:
  jack: jackknife
  boot: {use: bootstrap, interval: percentile, vary: {n_resamples: [40, 50]}}
summaries: [{cover: coverage}, bias]
tables:
  main: {rows: [n, shift], columns: [summary, method], where: {population: norm, n_resamples: 40}}
figures:
  pops: {kind: lollipop, y: cover, where: {shift: 0.1, n_resamples: 40}}
  zips: {kind: zip, where: {n: 5, shift: 10, n_resamples: 40}}
"""
TABLE = {"rows": ("n", "shift"), "columns": ["summary", "method"], "where": {"population": "norm", "n_resamples": 40}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return run_study(write_study(tmp_path_factory.mktemp("frames"), STUDY), until="report").layout.folder


def test_numeric_factors_are_numeric_columns(folder):
    for plain, numeric in zip(lo.load_results(folder), lo.load_results(folder, numeric=True), strict=True):
        assert (plain.n.dtype, numeric.n.dtype, numeric.population.dtype) == ("category", np.int64, "category")
        assert list(numeric.n) == list(plain.n)
        assert list(numeric["shift"]) == [float(label) for label in plain["shift"]]
        assert list(numeric.n_resamples.isna()) == list(plain.method == "jack")
        assert list(numeric.n_resamples.dropna()) == list(plain.n_resamples.dropna())


def test_results_are_still_a_named_tuple_of_two(folder):
    results = lo.load_results(folder)
    summary, replicates = results
    assert results._fields == ("summary", "replicates") == tuple(results._asdict())
    assert (results[0] is summary, results.replicates is replicates, len(results)) == (True, True, 2)
    assert repr(lo.StudyResults(1, replicates=2)) == "StudyResults(summary=1, replicates=2)"
    assert lo.StudyResults._make([1, 2])._replace(summary=3) == (3, 2)
    with pytest.raises(ValueError, match="give `where`"):
        results._replace(summary=summary.head()).table()


def test_a_table_is_that_of_the_run(folder):
    table = lo.load_results(folder, numeric=True).table(**TABLE)
    assert table.to_markdown() == (folder / "tables/main.md").read_text(encoding="utf-8")
    assert table.to_latex("tab:study:main") == (folder / "tables/main.tex").read_text(encoding="utf-8")
    stored = (folder / "tables/main.csv").read_text(encoding="utf-8-sig")
    assert table.to_frame().to_csv(index=False).splitlines() == stored.splitlines()
    assert repr(table).startswith("A <b>title</b>")
    assert "A &lt;b&gt;title" in table._repr_html_()


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("pops", {"kind": "lollipop", "y": "cover", "where": {"shift": np.float64(0.1), "n_resamples": 40}}),
        ("zips", {"kind": "zip", "where": {"n": 5, "shift": 10, "n_resamples": [40]}}),
    ],
)
def test_a_figure_is_that_of_the_run_even_when_the_folder_is_gone(folder, tmp_path, name, keys):
    results = lo.load_results(shutil.copytree(folder, tmp_path / "copy"))
    shutil.rmtree(tmp_path / "copy")
    settings = dict(mpl.rcParams.items())
    figure = pickle.loads(pickle.dumps(copy.copy(results))).figure(**keys)
    assert dict(mpl.rcParams.items()) == settings
    with styled():
        save(figure, tmp_path / "figure.png")
    assert (tmp_path / "figure.png").read_bytes() == (folder / f"figures/{name}.png").read_bytes()
    assert figure._repr_png_()[0].startswith(b"\x89PNG")


def test_the_stored_results_of_the_release_make_tables_and_figures():
    results = lo.load_results(ROOT / "tests/stored/format1", numeric=True)
    frame = results.table(rows=["n", "statistic", "method"], where={"summary": "model_se"}).to_frame()
    assert sorted(frame["model_se"]) == sorted(results.summary.query("summary == 'model_se'").value)
    assert "A stored result of format 1" in results._repr_html_()
    assert results.figure(x="n", y="bias").axes


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"row": "n"}, "no key 'row'.*rows"),
        ({"rows": "size"}, "no factor 'size'"),
        ({"where": {"n": 6}}, "n has no level '6'"),
        ({"mcse": True}, "^mcse must be"),
    ],
)
def test_a_bad_key_is_named(folder, keys, message):
    with pytest.raises(ValueError, match=message):
        lo.load_results(folder).table(**keys)
