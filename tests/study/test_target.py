"""Run until precise enough."""

import pytest
from studies import results_of, run_study, write_study

from leaveout.reporting.stored import Results
from leaveout.runner.run_summary import missed_targets

STUDY = """
replicates: {min: 200, max: 50000, mcse: {bias: 0.01, coverage: 0.005}}
grid: {scale: [0.01, 1, 3], copy: [1, 2, 3, 4]}
constants: {population: "expon(-scale, scale)", n: 5}
statistics: [mean]
methods: {jack: jackknife}
truth: 0
summaries: [bias, coverage]
shard: {replicates: 20000}
"""


def test_targets_are_reached_without_running_far_past_them(tmp_path):
    summary = results_of(tmp_path, STUDY).summary
    targets = summary.summary.map({"bias": 0.01, "coverage": 0.005}).astype(float)
    share = (summary.mcse / targets).groupby(summary.index // 2).max()
    assert share.max() <= 1
    assert share.min() > 0.6


def test_the_result_is_that_of_a_fixed_count_whatever_the_shards(tmp_path):
    text = STUDY.replace(", copy: [1, 2, 3, 4]", "")
    summary, rows = results_of(tmp_path / "a", text)
    grouped, _ = results_of(tmp_path / "b", text.replace("{replicates: 20000}", "{replicates: 3333, scenarios: 2}"))
    assert summary.equals(grouped)
    _, fixed = results_of(tmp_path / "c", text.replace(text.splitlines()[1], f"replicates: {summary.n_used[0]}"))
    assert fixed.estimate[: summary.n_used[0]].equals(rows.estimate[: summary.n_used[0]])


def test_each_method_gets_its_own_count_and_pairs_use_those_in_common(tmp_path):
    text = """
    replicates: {min: 100, max: 3000, mcse: {bias: 0.03}}
    constants: {population: "norm(0, 1)", n: 50}
    methods: {mean: f.py:mean, first: f.py:first, wild: f.py:wild}
    truth: 0
    summaries: [bias, {gap: mean(estimate - first.estimate)}]
    """
    code = "def mean(x): return x.mean()\ndef first(x): return x[0]\ndef wild(x): return 10 * x[0]"
    plan = run_study(write_study(tmp_path, text, code))
    results = Results.in_folder(plan.layout.folder)
    counts = [cell.n_used for cell in results.cells]
    assert counts == [100, 100, counts[2], counts[2], 3000, counts[2]]
    assert counts[2] == pytest.approx(1.3 / 0.03**2, rel=0.4)
    report = "\n".join(missed_targets(plan, results))
    assert "missed in 1 of 3 cells" in report
    assert "method=wild" in report


def test_a_pilot_that_saw_no_event_does_not_pass_for_precise(tmp_path):
    text = STUDY.replace("coverage: 0.005", "coverage: 0.001").replace("[0.01, 1, 3], copy: [1, 2, 3, 4]", "[0.01]")
    summary = results_of(tmp_path, text + "level: 0.999999999").summary
    assert summary.n_used[0] > 10_000


def test_a_rare_event_of_ones_own_does_not_pass_for_precise(tmp_path):
    text = STUDY.replace("[0.01, 1, 3], copy: [1, 2, 3, 4]", "[1]")
    text = text.replace("bias: 0.01, coverage: 0.005", "rare: 0.001")
    plan = run_study(write_study(tmp_path, text.replace("bias, coverage", "rare: mean(estimate > 9)")))
    assert Results.in_folder(plan.layout.folder).cells[0].n_used > 10_000
    plan = run_study(write_study(tmp_path, text.replace("bias, coverage", "rare: 100 * mean(estimate > 9)")))
    lines = missed_targets(plan, Results.in_folder(plan.layout.folder))
    assert "The pilot saw no variation in 1 cell" in " ".join(lines)
