"""`render --partial`: interim results of a run that goes on, that was killed, or that has not begun."""

import os
import signal
import subprocess

import numpy as np
import pandas as pd
import pytest
from studies import LEAVEOUT, command, edit, plan_study, run_study, wait_for, write_study

import leaveout as lo
from leaveout.errors import InputError
from leaveout.parquet import Reader
from leaveout.runner.interim import render_interim
from leaveout.simulation.functions.modules import isolated
from leaveout.study.study import LoadedStudy

CODE = """
def draw(rng, n):
    return rng.normal(size=n)

def mean(data):
    if data[0] > 1:
        raise ValueError("too large")
    return {"estimate": data.mean(), "se": data.std(ddof=1) / len(data) ** 0.5}

def median(data):
    if data[1] > 1:
        raise ValueError("too large")
    return {"estimate": np.median(data), "se": 0.5, "sign": "up" if data[0] > 0 else "down"}

def first(data):
    return data[0]
"""
STUDY = """
replicates: 40
shard: {replicates: 10, scenarios: 1}
grid: {n: [5, 9]}
generate: f.py:draw
truth: 0
methods: {mean: f.py:mean, median: f.py:median}
summaries:
  - bias
  - gap: mean(estimate - median.estimate)
  - up: mean(sign == "up")
"""


def unfinished(folder, text, *lost, code=CODE):
    """Run a study, and take away its collected results and some shards. Gives its file and all its replicates."""
    file = write_study(folder, text, code)
    layout = run_study(file, until="summarise").layout
    replicates = lo.load_results(layout.folder).replicates
    for path in [layout.replicates, layout.summary, *(path for name in lost for path in layout.shards.glob(name))]:
        path.unlink()
    return file, replicates


def interim(file, *, draws=False, **options):
    """Gives the interim results, and the sentences on what could not be made. Drawing is slow, so it is asked for."""
    with isolated(), pytest.MonkeyPatch.context() as patch:
        if not draws:
            patch.setattr(LoadedStudy, "figures", {})
        scratch = file.parent / f"scratch{len(list(file.parent.iterdir()))}"
        _, waiting = render_interim(file, file.parent / "results", scratch, **options)
    return lo.load_results(file.parent / "results/study/partial"), waiting


def estimates(replicates, n, method, count):
    return replicates[(replicates.n == n) & (replicates.method == method)].estimate.to_numpy()[:count]


def cells(results):
    return results.summary.set_index(["n", "method", "summary"])


def contents(folder):
    files = [path for path in folder.rglob("*") if path.is_file() and "partial" not in path.parts]
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def test_each_cell_uses_its_unbroken_run_and_a_pair_what_both_have(tmp_path):
    file, whole = unfinished(tmp_path, STUDY, "estimates/mean-*.31-40.*", "estimates/median-*.21-30.*")
    summary = cells(interim(file)[0])
    for n in (5, 9):
        means, medians = estimates(whole, n, "mean", 30), estimates(whole, n, "median", 20)
        for key, values in [
            (("mean", "bias"), means),
            (("median", "bias"), medians),
            (("mean", "gap"), means[:20] - medians),
        ]:
            cell = summary.loc[n, *key]
            used = values[~np.isnan(values)]
            assert (cell.n_used, cell.n_failed) == (len(used), len(values) - len(used))
            assert (cell.value, cell.mcse) == pytest.approx((used.mean(), used.std(ddof=1) / len(used) ** 0.5))


def test_common_failures_and_fallbacks_use_the_replicates_that_all_have(tmp_path):
    file, whole = unfinished(tmp_path, STUDY + "failures: common", "estimates/median-*.21-30.*")
    means, medians = estimates(whole, 5, "mean", 20), estimates(whole, 5, "median", 20)
    cell = cells(interim(file)[0]).loc[5, "mean", "bias"]
    both = ~np.isnan(means + medians)
    assert 0 < both.sum() < (~np.isnan(means)).sum()
    assert (cell.value, cell.n_used, cell.n_failed) == pytest.approx((means[both].mean(), both.sum(), 20 - both.sum()))

    edit(file, "failures: common", "")
    edit(file, "mean: f.py:mean", "mean: {use: f.py:mean, fallback: median}")
    cell = cells(interim(file)[0]).loc[5, "mean", "bias"]
    assert cell.value == pytest.approx(np.nanmean(np.where(np.isnan(means), medians, means)))


@pytest.mark.parametrize(
    ("old", "new", "blank"),
    [
        ("", "", {("mean", "gap")}),
        ("truth: 0", "truth: 0\nfailures: common", {("mean", "gap"), ("mean", "bias")}),
        ("mean: f.py:mean", "mean: {use: f.py:mean, fallback: median}", {("mean", "gap"), ("mean", "bias")}),
    ],
)
def test_a_cell_is_blank_until_all_the_methods_that_it_needs_have_begun(tmp_path, old, new, blank):
    file, _ = unfinished(tmp_path, STUDY.replace(old, new), "estimates/median-*.1-10.*")
    results, _ = interim(file)
    empty = results.summary[results.summary.n_used + results.summary.n_failed == 0]
    assert set(zip(empty.method, empty.summary, strict=True)) == blank | {("median", s) for s in ("bias", "gap", "up")}
    assert empty.value.isna().all()
    assert "NA" not in repr(results.table())
    assert (tmp_path / "results/study/partial/checks.csv").read_text().count("design") == 0


def test_a_truth_that_needs_the_data_holds_the_methods_back(tmp_path):
    file, whole = unfinished(tmp_path, STUDY.replace("truth: 0", "truth: f.py:first"), "estimates/truth-*.11-20.*")
    cell = cells(interim(file)[0]).loc[9, "mean", "bias"]
    rows = whole[(whole.n == 9) & (whole.method == "mean")][:10]
    assert (cell.value, cell.n_used + cell.n_failed) == pytest.approx(((rows.estimate - rows.truth).mean(), 10))


def test_the_interim_results_of_all_the_replicates_are_the_final_ones(tmp_path):
    file = write_study(tmp_path, STUDY, CODE)
    final = lo.load_results(run_study(file, 60, until="summarise").layout.folder)
    pd.testing.assert_frame_equal(interim(file, replicates=60)[0].summary, final.summary)
    assert len(interim(file)[0].replicates) == 4 * 40


@pytest.mark.slow
def test_another_cell_and_a_function_use_what_is_finished(tmp_path):
    (tmp_path / "scale.txt").write_text("2")
    os.utime(tmp_path / "scale.txt", (1, 1))
    code = (
        CODE + "def twice(frame):\n    return float(open(__file__[:-4] + 'scale.txt').read()) * frame.estimate.mean()"
    )
    summaries = "  - less: bias - at(bias, n=5)\n  - twice: f.py:twice\n  - rate: mean(up_any)\n"
    text = STUDY + summaries + "per_replicate: {up_any: max(estimate > 0)}"
    file, whole = unfinished(tmp_path, text, "estimates/*.21-30.*", "read/*", "../records/read/*", code=code)
    for shard in tmp_path.glob("results/study/shards/estimates/median-*.1-10.*"):
        if Reader(shard).notes["parts"][0]["task"] == plan_study(file).tasks[0].methods[1].key:
            shard.unlink()
    before = contents(tmp_path / "results")
    summary = cells(interim(file)[0]).value
    assert contents(tmp_path / "results") == before
    small, large = (estimates(whole, n, "mean", 20) for n in (5, 9))
    assert summary[9, "mean", "less"] == pytest.approx(np.nanmean(large) - np.nanmean(small))
    assert summary[9, "mean", "twice"] == pytest.approx(2 * np.nanmean(large))
    assert summary[9, "mean", "rate"] == pytest.approx(np.mean(large[~np.isnan(large)] > 0))
    assert np.isnan([summary[9, "median", "less"], summary[5, "median", "twice"], summary[5, "median", "rate"]]).all()
    assert np.isfinite(summary[9, "median", "bias"])


def test_the_shards_of_other_code_are_not_used(tmp_path):
    file, _ = unfinished(tmp_path, STUDY)
    edit(tmp_path / "f.py", "rng.normal", "rng.logistic")
    results, (note,) = interim(file)
    assert results.replicates.empty
    assert "as it now stands" in note


def test_no_file_of_the_run_changes_even_if_a_truth_reads_one(tmp_path):
    (tmp_path / "truth.txt").write_text("0")
    code = CODE + "def truth():\n    return float(open(__file__[:-4] + 'truth.txt').read())\n"
    file, _ = unfinished(tmp_path, STUDY.replace("truth: 0", "truth: f.py:truth"), "read/*", code=code)
    (record,) = tmp_path.glob("results/study/records/read/*")
    record.unlink()
    before = contents(tmp_path / "results")
    assert interim(file)[0].summary.value.notna().all()
    assert contents(tmp_path / "results") == before


def test_the_users_own_files_in_the_folder_are_kept(tmp_path):
    file = write_study(tmp_path, STUDY, CODE)
    folder = tmp_path / "results/study/partial"
    folder.mkdir(parents=True)
    (folder / "summary.csv").write_text("mine")
    with pytest.raises(InputError, match=r"no record of writing .*summary\.csv"):
        interim(file)
    (folder / "summary.csv").rename(folder / "mine.csv")
    interim(file)
    interim(file)
    assert (folder / "mine.csv").read_text() == "mine"


def test_a_view_of_a_statistic_that_has_not_come_waits(tmp_path):
    code = "def both(data):\n    return {'a': {'estimate': data[0]}, 'b': {'estimate': data[1]}}\n"
    text = """
    replicates: 10
    constants: {population: norm, n: 2}
    truth: {a: 0}
    methods: {both: f.py:both}
    summaries: [bias, empirical_se]
    tables: {of_b: {where: {statistic: b}}, every: {}}
    """
    results, (sentence,) = interim(write_study(tmp_path, text, code))
    assert sentence.startswith("The table of_b cannot be made from the replicates so far")
    assert results.summary.statistic.tolist() == ["a", "a"]
    assert (tmp_path / "results/study/partial/tables/every.md").is_file()


VIEWS = """
figures:
  line: {x: n, y: bias, color: method}
  mean: {y: bias, average: n}
  lollipop: {kind: lollipop, y: bias}
  loop: {kind: nested_loop, x: n, y: bias}
  heat: {kind: heat, x: [n, method], y: bias}
  zip: {kind: zip}
  distribution: {kind: distribution, y: estimate}
  scatter: {kind: scatter, x: estimate, y: se}
effects: [bias]
tables: {bold: {bold: 0, formats: [docx], where: {summary: bias}}}
"""


@pytest.mark.slow
@pytest.mark.parametrize("lost", ["estimates/*", "estimates/median-*", "estimates/*.21-30.*", "one"])
def test_every_kind_of_figure_is_drawn_or_waits_and_every_file_is_marked(tmp_path, lost):
    file, _ = unfinished(tmp_path, STUDY + "common_random_numbers: [n]" + VIEWS, lost)
    if lost == "one":
        next(tmp_path.glob("results/study/shards/estimates/mean-*.1-10.*")).unlink()
    _, waiting = interim(file, draws=True)
    folder = tmp_path / "results/study/partial"
    assert len(list(folder.glob("figures/*.png"))) == 8 - len(waiting) >= (5 if lost == "estimates/*" else 8), waiting
    for path in folder.rglob("*"):
        if path.suffix in (".csv", ".md", ".tex", ".html"):
            assert "interim" in path.read_text(encoding="utf-8").lower(), path


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        "replicates: {mcse: {bias: 0.02}, min: 100, max: 1000}\nconstants: {n: 9}",
        "replicates: 1000\nsolve: {for: n, between: [3, 40], summary: empirical_se, equals: 0.3}",
    ],
)
def test_a_study_whose_counts_are_not_decided_has_interim_results(tmp_path, keys):
    text = f"{keys}\ngenerate: f.py:draw\ntruth: 0\nmethods: {{mean: f.py:mean}}\nsummaries: [bias, empirical_se]"
    file = write_study(tmp_path, text, CODE)
    assert "planned so far" in repr(interim(file, draws=True)[0].table())
    final = lo.load_results(run_study(file, until="summarise").layout.folder)
    pd.testing.assert_frame_equal(interim(file, draws=True)[0].summary, final.summary)


@pytest.mark.slow
def test_a_running_study_and_a_killed_one_have_interim_results_until_the_run_ends(tmp_path):
    code = """
    import os, time

    def waits(data):
        if data[0] == float(open("/".join(["late", "value"])).read()):
            open("waiting", "w").close()
            while not os.path.exists("go"):
                time.sleep(0.05)
        return data[0]
    """
    text = """
    replicates: 40
    shard: {replicates: 10}
    constants: {population: norm, n: 2}
    truth: 0
    methods: {waits: f.py:waits}
    summaries: [bias]
    """
    (tmp_path / "late").mkdir()
    (tmp_path / "late/value").write_text("0")
    file = write_study(tmp_path, text, code)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path)
        whole = lo.load_results(run_study(file, results=tmp_path / "other").layout.folder).replicates.estimate
    (tmp_path / "late/value").write_text(repr(float(whole[24])))
    folder = tmp_path / "results/study"

    def render():
        before = contents(folder)
        printed = command(tmp_path, "render", "study.yaml", "--partial").stdout
        assert "Interim results, from 20 of the 40 replicates" in printed
        assert lo.load_results(folder / "partial").summary.value[0] == pytest.approx(whole[:20].mean())
        assert contents(folder) == before

    with subprocess.Popen([*LEAVEOUT, "run", "study.yaml", "--cores", "2"], cwd=tmp_path) as run:
        try:
            wait_for(lambda: (tmp_path / "waiting").exists() and len(list(folder.glob("shards/estimates/w*"))) == 3)
            render()
        finally:
            os.kill(run.pid, signal.SIGKILL)
    render()
    assert "render --partial" in command(tmp_path, "render", "study.yaml", code=2).stderr
    (tmp_path / "go").touch()
    command(tmp_path, "run", "study.yaml", "--cores", 1)
    assert not (folder / "partial").exists()
    assert lo.load_results(folder).replicates.estimate.equals(whole)


@pytest.mark.slow
def test_a_study_from_python_has_interim_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    constants = {"population": "norm", "n": 2}
    keys = {"constants": constants, "methods": {"first": lambda data: data[0]}, "truth": 0, "summaries": ["bias"]}
    study = lo.Study("s", replicates=40, **keys)
    assert study.render(partial=True).summary.n_used.tolist() == [0]
    few = study.run(replicates=10, cores=1)
    assert not (tmp_path / "results/s/partial").exists()
    results = study.render(partial=True)
    pd.testing.assert_frame_equal(results.summary, few.summary)
    assert "Interim results, from 10 of the 40" in repr(results.table())
