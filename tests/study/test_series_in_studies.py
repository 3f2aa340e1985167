"""Built-in methods with two-way clusters, automatic blocks and lags give what the library gives for each replicate."""

import numpy as np
import pytest
from studies import plan_study, run_study, write_study

import leaveout as lo
from leaveout.simulation.functions.modules import isolated
from leaveout.simulation.functions.protocol import WarningCounts

CODE = """
def panel(rng):
    return {"firm": np.arange(30) // 5, "year": np.arange(30) % 5, "x": rng.normal(size=30), "w": 1 + rng.random(30)}
"""
SERIES = "constants: {population: 'gamma(2)', n: 60, k: 2}"
PANEL = "generate: f.py:panel"


def study(tmp_path, data, statistics, method):
    text = f"replicates: 6\n{data}\nstatistics: {statistics}\nmethods: {{m: {method}}}\nsummaries: [empirical_se]"
    return write_study(tmp_path, text, CODE)


@pytest.mark.parametrize(
    ("data", "formula", "use", "written", "options"),
    [
        (SERIES, "var(x)", "jackknife", "MovingBlocks()", {"scheme": lo.MovingBlocks()}),
        (SERIES, "var(x)", "bootstrap", "'StationaryBlocks(auto)'", {"scheme": lo.StationaryBlocks()}),
        (SERIES, "corr(x, lag(x, k))", "bootstrap", "'StationaryBlocks(n / 8)'", {"scheme": lo.StationaryBlocks(7.5)}),
        (SERIES, "corr(x, lag(x, k))", "jackknife", "'MovingBlocks(4)'", {"scheme": lo.MovingBlocks(4)}),
        (
            PANEL,
            "sd(x)",
            "jackknife",
            "'TwoWay(firm, year)', weights: w",
            {"scheme": lo.TwoWay("firm", "year"), "weights": "w"},
        ),
    ],
)
def test_no_number_depends_on_the_other_replicates_or_statistics(
    tmp_path, monkeypatch, data, formula, use, written, options
):
    monkeypatch.setattr("leaveout.resampling.api.seed_from", lambda seed: seed)
    formulas = {"a": "mean(x)", "b": formula}
    plan = run_study(study(tmp_path, data, formulas, f"{{use: {use}, scheme: {written}}}"))
    (task,) = plan.tasks[0].methods
    with isolated():
        (samples,) = task.scenario.samples(1, 6, WarningCounts())
    rows = lo.load_results(plan.layout.folder).replicates.to_dict("records")
    assert len(rows) == 12
    for row in rows:
        sample, seed = samples.sample(row["replicate"] - 1), task.streams.seed(row["replicate"])
        result = getattr(lo, use)(sample, formulas[row["statistic"]].replace("k", "2"), rng=seed, **options)
        assert np.array([row["se"], row["low"], row["high"]]) == pytest.approx([result.se, *result.interval()])
        if getattr(options["scheme"], "length", 0) is None:
            assert row["block_length"] == result.block_length


@pytest.mark.parametrize(
    ("data", "statistic", "method", "message"),
    [
        (SERIES, "mean(lag(x))", "{use: bootstrap}", "keeps their order"),
        (SERIES, "mean", "{use: jackknife, scheme: StationaryBlocks()}", "is for the bootstrap"),
        (SERIES, "mean", "{use: jackknife, scheme: MovingBlocks(), se_of_se: true}", "cannot be combined"),
        (SERIES, "mean", "{use: bootstrap, scheme: Simulated(draw)}", "a method of your own"),
        (PANEL, "mean(x)", "{use: bootstrap, scheme: 'TwoWay(firm, year)'}", "is for the jackknife"),
        (PANEL, "mean(x)", "{use: jackknife, scheme: TwoWay(firm)}", r"write TwoWay\(column, column\)"),
    ],
)
def test_a_method_that_cannot_work_is_refused_before_it_runs(tmp_path, data, statistic, method, message):
    with pytest.raises(ValueError, match=message):
        plan_study(study(tmp_path, data, [statistic], method))
