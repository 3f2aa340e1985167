"""A replicate's numbers depend on the seed, the scenario's values, its number and who draws them; on nothing else."""

from pathlib import Path

import pandas as pd
import pytest
from studies import edit, modified, results_of, run_study, write_study

from leaveout.errors import UserFunctionError

pytestmark = pytest.mark.filterwarnings("default::leaveout.ResamplingWarning")
STUDY = """
seed: 3
replicates: 130
grid: {population: {g: "gamma(2)", t: "t(5)"}, n: [4, 33]}
statistics: [mean, log_cv]
methods:
  jack: {use: jackknife, se_of_se: true}
  boot: {use: bootstrap, n_resamples: 40, se_of_se: true, interval: bca}
  own: {use: f.py:own, statistics: [mean]}
truth: 0
summaries: [bias, coverage, {s: sd(se_of_se)}, {m: median(estimate)}]
"""
CODE = """
import random
def own(data, rng):
    return data[0] + rng.spawn(1)[0].random() + np.random.rand() + random.random()
def draw(rng, n):
    return rng.gamma(2, size=n + (rng.random() < 0.05)) + np.random.rand()
"""


@pytest.mark.parametrize("generator", ["", "generate: f.py:draw\n"])
def test_shard_sizes_change_no_byte(tmp_path, generator):
    found = set()
    for shard in ["{}", "{replicates: 7, scenarios: 3}", "{replicates: 129}"]:
        results_of(tmp_path, f"{STUDY}{generator}shard: {shard}", CODE)
        found.add((tmp_path / "results/study/summary.csv").read_bytes())
    assert len(found) == 1


@pytest.mark.parametrize(
    ("old", "new", "kept"),
    [
        ("replicates: 130", "replicates: 260", "replicate <= 130"),
        ("[4, 33]", "[5, 4, 33]", "n != 5"),
        ("methods:", "methods:\n  more: {use: bootstrap, n_resamples: 40}", "method != 'more'"),
        ("{g:", "{gamma:", "replicate > 0"),
        ("[4, 33]", "[4.0, 33.0]", "replicate > 0"),
    ],
)
def test_a_change_leaves_all_other_numbers_as_they_were(tmp_path, old, new, kept):
    before = results_of(tmp_path / "a", STUDY, CODE).replicates
    after = results_of(tmp_path / "b", STUDY.replace(old, new), CODE).replicates.query(kept).reset_index(drop=True)
    pd.testing.assert_frame_equal(after.loc[:, "replicate":"high"], before.loc[:, "replicate":"high"], check_exact=True)


@pytest.mark.parametrize("replicates", ["10", "{min: 10, max: 300, mcse: {bias: 0.05}}"])
@pytest.mark.slow
def test_a_new_level_runs_alone_where_scenarios_share_their_shards(tmp_path, replicates):
    text = f"""
    replicates: {replicates}
    grid: {{shift: [0, 1, 2], n: [4, 6]}}
    constants: {{population: norm}}
    methods: {{m: f.py:m}}
    truth: f.py:first
    summaries: [bias]
    shard: {{scenarios: 4}}
    """
    code = """
    def first(data): return data[0]
    def m(data, n, shift):
        with open(__file__ + ".calls", "a") as calls:
            calls.write(str(n))
        return {"estimate": data.mean() + shift, f"only{n}{shift}": 1}
    """
    study = write_study(tmp_path, text, code)
    shards = run_study(study).layout.shards
    for old, new, added in [
        ("[4, 6]", "[3, 4, 6]", {"3"}),
        ("[3, 4, 6]", "[6, 5, 4, 3]", {"5"}),
        ("5, 4", "4, 5", set()),
    ]:
        edit(study, old, new)
        before = modified(shards)
        (calls := tmp_path / "f.py.calls").write_text("")
        layout = run_study(study).layout
        assert set(calls.read_text()) == added
        assert before.items() <= modified(shards).items()
        fresh = run_study(study, results=tmp_path / new).layout
        assert layout.summary.read_bytes() == fresh.summary.read_bytes()
        pd.testing.assert_frame_equal(pd.read_parquet(layout.replicates), pd.read_parquet(fresh.replicates))


def test_swapping_the_values_of_two_labels_in_one_pack_is_collected_again(tmp_path):
    study = write_study(tmp_path, STUDY.replace("[4, 33]", "{low: 33, high: 4}") + "shard: {scenarios: 2}", CODE)
    before = run_study(study, 5)
    edit(study, "{low: 33, high: 4}", "{low: 4, high: 33}")
    after = run_study(study, 5)
    assert after.tasks_by_key.keys() == before.tasks_by_key.keys()
    assert after.fingerprint != before.fingerprint
    assert after.layout.summary.read_bytes() == run_study(study, 5, tmp_path / "fresh").layout.summary.read_bytes()


@pytest.mark.parametrize("setting", ["np.seterr(all='raise')", "warnings.simplefilter('error')"])
def test_what_a_file_sets_for_its_process_holds_for_its_own_functions_alone(tmp_path, setting):
    (tmp_path / "g.py").write_text(
        "import numpy as np\ndef m(data): return {'estimate': data[0], 'log': np.log(data[0])}"
    )
    code = f"""
    import warnings
    {setting}
    def draw(rng): return rng.normal(size=3) / int(rng.random() > 0.1)
    def m(data): return np.log(data[0])
    """
    text = "replicates: 40\ngenerate: f.py:draw\nmethods: {lax: g.py:m, strict: f.py:m}\n"
    whole, cut = (results_of(tmp_path, f"{text}shard: {{replicates: {size}}}", code).replicates for size in (40, 3))
    pd.testing.assert_frame_equal(whole, cut)
    lax, strict = whole[:40], whole[40:]
    assert 0 < lax.error.count() == lax.error.str.startswith("The generator").sum()
    assert strict.error.count() == lax.error.count() + sum(lax.estimate < 0)


@pytest.mark.parametrize(
    "code",
    [
        "os.chdir(os.path.dirname(__file__))\ndef m(data): return os.path.exists('f.py')",
        "def m(data):\n    os.chdir('inner')\n    return os.path.exists('f.py')",
        "def m(data):\n    with tempfile.TemporaryDirectory() as own: os.chdir(own)\n    return 1",
    ],
)
def test_code_may_change_its_folder(tmp_path, monkeypatch, code):
    monkeypatch.chdir(tmp_path)
    text = "replicates: 3\nconstants: {population: norm, n: 2}\nmethods: {m: f.py:m, again: f.py:m}"
    assert list(results_of(Path("inner"), text, f"import os, tempfile\n{code}").replicates.estimate) == [1] * 6
    assert Path.cwd() == tmp_path


COUNTED = """
def m(data, n):
    with open(__file__ + ".calls", "a") as calls:
        calls.write(".")
    return data[0] + 1 / (n - 2)
"""


def test_a_higher_count_keeps_a_shard_that_was_part_filled(tmp_path):
    study = write_study(tmp_path, "replicates: 1\nconstants: {population: norm, n: 3}\nmethods: {m: f.py:m}", COUNTED)
    for count, calls in [(200, 200), (300, 100), (200, 0), (50, 0), (1100, 800), (300, 0)]:
        (log := tmp_path / "f.py.calls").write_text("")
        summary = run_study(study, count).layout.summary
        assert len(log.read_text()) == calls
        assert (
            summary.read_bytes()
            == run_study(study, count, tmp_path / f"fresh{calls}{count}").layout.summary.read_bytes()
        )


def test_a_fixed_count_between_two_runs_to_a_target_loses_no_shard(tmp_path):
    text = "constants: {population: norm, n: 3}\nmethods: {m: f.py:m}\ntruth: 0\nsummaries: [bias]\n"
    study = write_study(tmp_path, text + "replicates: {min: 100, max: 700, mcse: {bias: 0.001}}", COUNTED)
    for count in (None, 300, None):
        run_study(study, count)
    assert len((tmp_path / "f.py.calls").read_text()) == 700


def test_what_a_shared_module_sets_holds_for_each_file_that_imports_it(tmp_path):
    (tmp_path / "common.py").write_text("import numpy\nnumpy.seterr(all='raise')")
    (tmp_path / "g.py").write_text("import common, numpy\ndef m(data): return numpy.geterr()['invalid'] == 'raise'")
    text = "replicates: 3\ngenerate: f.py:draw\nmethods: {m: g.py:m}"
    assert list(results_of(tmp_path, text, "import common\ndef draw(): return {}").replicates.estimate) == [1] * 3


def test_may_fail_reruns_nothing_and_taking_it_away_shows_the_bug_again(tmp_path):
    text = "replicates: 30\nconstants: {population: norm}\ngrid: {n: [3]}\nmethods: {m: {use: f.py:m}}"
    before = run_study(study := write_study(tmp_path, text, COUNTED))
    edit(study, "f.py:m", "f.py:m, may_fail: true")
    assert run_study(study).fingerprint != before.fingerprint
    edit(study, "[3]", "[3, 2]")
    run_study(study)
    assert len((tmp_path / "f.py.calls").read_text()) == 60
    edit(study, ", may_fail: true", "")
    with pytest.raises(UserFunctionError, match=r"(?s)n=2, the method m failed on all.*ZeroDivisionError"):
        run_study(study)


def test_methods_share_their_samples_and_nothing_else(tmp_path):
    text = """
    replicates: 500
    grid: {copy: [1, 2]}
    generate: f.py:draw
    methods: {a: f.py:m, b: f.py:m}
    """
    code = """
    import random
    def draw(rng): return [rng.random(), np.random.rand()]
    def m(data, rng):
        return dict(estimate=data[0], old=data[1], own=rng.random(), np=np.random.rand(), py=random.random())
    """
    rows = results_of(tmp_path, text, code).replicates
    wide = rows.pivot(index="replicate", columns=["copy", "method"], values=["estimate", "old", "own", "np", "py"])
    correlations = wide.corr().abs().to_numpy()
    assert (correlations > 0.999).sum() == 20 + 8  # each with itself, and the data across methods
    assert correlations[correlations < 0.999].max() < 4.5 / 500**0.5
