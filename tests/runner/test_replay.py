"""`replay` shows what the run saw, whatever the processor, and at any value of a solved factor."""

import json
import platform
import re
import shutil

import pytest
from studies import command, edit, plan_study, run_study, write_study

import leaveout as lo
from leaveout.runner.replay import replayed_lines
from leaveout.simulation.functions.modules import isolated
from leaveout.simulation.processor import this_processor

STUDY = "replicates: 4\nshard: {replicates: 2}\ngenerate: f.py:draw\nmethods: {m: f.py:m}\n"


def estimate_in(printed):
    return float(re.search(r"estimate +(\S+)", printed)[1])


@pytest.mark.parametrize("kind", ["np.array([{}])", "Sample([{}])"])
def test_the_stored_sample_and_setup_are_used_while_they_are_there(tmp_path, monkeypatch, kind):
    """A variable with a computed name stands for the processor: it changes the sample, and no fingerprint."""
    code = f"""
    import os
    class Sample(list): pass
    def shift(): return 10 * float(os.environ["drift".upper()])
    def draw(rng): return {kind.format('rng.random() + float(os.environ["drift".upper()])')}
    def m(data, shift): return data[0] + shift
    """
    study = write_study(tmp_path, STUDY + "setup: {shift: f.py:shift}", code)

    def replayed():
        with isolated():
            return estimate_in("\n".join(replayed_lines(plan_study(study), 0, [0], 4)))

    monkeypatch.setenv("DRIFT", "0")
    layout = run_study(study).layout
    stored = lo.load_results(layout.folder).replicates.estimate[3]
    monkeypatch.setenv("DRIFT", "1")
    assert replayed() == stored
    shutil.rmtree(layout.shards / "samples")
    assert replayed() == pytest.approx(stored + 11)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64" or "openblas" not in this_processor(), reason="names its kernels")
def test_shards_from_two_kernels_are_reported_and_replayed(tmp_path):
    code = """
    def draw(rng): return rng.multivariate_normal(np.zeros(30), 0.5 + 0.5 * np.eye(30))
    def m(data): return data[0]
    """
    study = write_study(tmp_path, STUDY, code)
    assert "processor" not in command(tmp_path, "run", study, env={"OPENBLAS_CORETYPE": "Nehalem"}).stdout
    edit(study, "replicates: 4", "replicates: 6")
    printed = command(tmp_path, "run", study).stdout
    processors = json.loads((tmp_path / "results/study/provenance.json").read_text())["processors"]
    assert set(processors) == {this_processor(), f"{this_processor().rpartition(' ')[0]} Nehalem"}
    assert "\n  ".join(["study: its shards come from 2 kinds of processor", *processors]) in printed
    assert "Nehalem" in (tmp_path / "results/study/report.html").read_text()

    replayed = command(tmp_path, "replay", study, "--replicate", 2)
    assert estimate_in(replayed.stdout) == lo.load_results(tmp_path / "results/study").replicates.estimate[1]
    assert "another kind of processor" in replayed.stderr


@pytest.mark.slow
def test_any_value_of_a_solved_factor_can_be_replayed(tmp_path):
    text = """
    replicates: 600
    grid: {shift: [1, 2]}
    solve: {for: n, between: [2, 90], summary: empirical_se, equals: 0.2}
    generate: f.py:draw
    methods: {m: f.py:m}
    summaries: [empirical_se]
    """
    study = write_study(tmp_path, text, "def draw(rng, n, shift): return rng.normal(shift, 1, n)\nm = np.mean")
    rows = lo.load_results(run_study(study).layout.folder, numeric=True).replicates
    first_round = {int(scenario.labels["n"]) for scenario in plan_study(study).study.scenarios}
    row = rows[(rows["shift"] == 2) & ~rows.n.isin(first_round)].iloc[2]
    replay = ["replay", study, "--where", "shift=2", "--replicate", row.replicate, "--where"]
    assert estimate_in(command(tmp_path, *replay, f"n={row.n}").stdout) == row.estimate
    assert "--where n=2.5: n takes whole numbers" in command(tmp_path, *replay, "n=2.5", code=2).stderr
