"""A run proves what it reuses, and tests what is new."""

import re

import pytest
from stand_in_slurm import install, state_of
from studies import SNAKEMAKE, command, edit, modified, plan_study, run_study, write_study

import leaveout as lo
from leaveout.errors import InputError
from leaveout.runner import proof, recompute
from leaveout.runner.check import try_study
from leaveout.runner.proof import Proof, each_level_once
from leaveout.runner.recompute import functions_of
from leaveout.runner.schedule import ShardFiles
from leaveout.runner.verify import verify
from leaveout.simulation.tasks import Part

STUDY = """
replicates: 30
grid: {n: [4, 8], spread: [1, 2, 3]}
setup: {centre: f.py:centre}
generate: f.py:draw
truth: f.py:truth
methods:
  mean: f.py:mean
  median: f.py:median
summaries: [bias]
"""
CODE = """
import os

def unseen(name):
    return float(os.environ.get("UNSEEN_" + name.upper(), 0))

def centre():
    return unseen("centre")

def draw(rng, n, spread, centre):
    return rng.normal(centre, spread, n) + unseen("draw")

def truth():
    return unseen("truth")

def mean(data, spread):
    return data.mean() + unseen("mean") * (spread == 3)

def median(data):
    return np.median(data)
"""


def proof_of(study):
    plan = plan_study(study)
    return Proof(plan, ShardFiles.usual(plan.layout).finished(plan.layout))


def prove(study):
    """Run each function's proof here, and return their number."""
    stored = proof_of(study)
    for shard in stored.shards.values():
        job = stored.job(shard, study.parent / "log")
        job.function(*job.arguments)
    return len(stored.shards)


@pytest.fixture
def study(tmp_path):
    path = write_study(tmp_path, STUDY, CODE)
    run_study(path)
    return path


@pytest.mark.parametrize(("function", "name"), [("MEAN", "mean"), ("DRAW", "generate"), ("CENTRE", "centre")])
def test_a_change_that_no_fingerprint_sees_is_named_with_both_values(study, monkeypatch, function, name):
    assert prove(study) == 4
    monkeypatch.setenv(f"UNSEEN_{function}", "5")
    with pytest.raises(InputError, match=rf"(?s)is stored as .*\d.*, and is .*\d.*add --again {name}\."):
        prove(study)


def test_without_samples_the_generator_is_suspected_too(study, monkeypatch):
    for file in study.parent.glob("results/study/shards/*/*.parquet"):
        file.unlink()
    assert prove(study) == 3  # the setup and the methods
    monkeypatch.setenv("UNSEEN_DRAW", "5")
    with pytest.raises(InputError, match="--again mean; or --again generate"):
        prove(study)


def test_another_kind_of_processor_is_passed_over(study, monkeypatch):
    monkeypatch.setenv("UNSEEN_MEAN", "5")
    monkeypatch.setattr(proof, "this_processor", lambda: "another")
    assert prove(study) == 4


def test_each_level_comes_once_and_a_costly_function_gets_one_replicate(study, monkeypatch):
    chosen = list(each_level_once(functions_of(plan_study(study))["generator"]))
    assert [tuple(part.scenario.labels.values()) for part in chosen] == [("4", "1"), ("8", "2"), ("4", "3")]
    monkeypatch.setattr(proof, "_FREE_SECONDS", 0)
    monkeypatch.setattr(proof, "SHARE", 0)
    assert [[part.count for part in shard.parts] for shard in proof_of(study).shards.values()] == [[1]] * 4


def test_times_timeouts_batches_and_failures_raise_no_false_alarm(tmp_path, monkeypatch):
    text = """
    replicates: 120
    shard: {replicates: 70}
    timing: true
    generate: {use: f.py:draw, batch: true}
    methods:
      batched: {use: f.py:batched, batch: true}
      limited: {use: f.py:mixed, timeout: 60}
      both: {use: f.py:both, gives: [a, b]}
    summaries: [{m: mean(estimate)}]
    """
    code = """
    def draw(rng, size): return rng.normal(size=(size, 3))
    def batched(data, rng): return data.mean(axis=1) + rng.normal(size=len(data))
    def mixed(data):
        if data[0] > 0.5: raise ValueError
        return {"estimate": data[0], "kind": "low" if data[1] < 0 else 1}
    def both(data): return {"a": data[0], "b": data[1]} if data[2] > 0 else {"a": data[0]}
    """
    study = write_study(tmp_path, text, code)
    run_study(study, until="report")
    monkeypatch.setattr(proof, "SHARE", 1)
    assert prove(study) == 4
    assert verify(study, tmp_path / "results", 120).differences == []


def test_large_samples_are_computed_a_few_at_a_time(tmp_path, monkeypatch):
    text = "replicates: 30\nconstants: {population: norm, n: 200000}\nmethods: {mean: f.py:mean}"
    task = plan_study(write_study(tmp_path, text, "def mean(data): return data.mean()")).tasks[0].methods[0]
    (whole,) = recompute.compute([Part(task, 2, 45)])
    monkeypatch.setattr(recompute, "_MOST_BYTES", 0)
    (in_pieces,) = recompute.compute([Part(task, 2, 45)])
    assert in_pieces[""].columns["estimate"].tolist() == whole[""].columns["estimate"].tolist()
    assert len(set(whole[""].columns["estimate"])) == 44


def test_verify_records_no_file_that_a_truth_reads(tmp_path):
    code = CODE.replace(
        'return unseen("truth")', 'return float(open(os.environ.get("A" + "B".lower(), __file__)) and 0)'
    )
    study = write_study(tmp_path, STUDY, code)
    run_study(study, until="report")
    (tmp_path / "data").write_text("0")
    before = modified(tmp_path / "results")
    command(tmp_path, "verify", "study.yaml", env={"Ab": str(tmp_path / "data")})
    assert modified(tmp_path / "results") == before


def small_study(folder, draw="rng.normal(size=3)", method="data[0]", generator_keys="", method_keys=""):
    text = f"""
    replicates: 5
    generate: {{use: f.py:draw, {generator_keys}}}
    methods:
      m: {{use: f.py:m, {method_keys}}}
    summaries: [{{m: mean(estimate)}}]
    """
    size = ", size" if "batch" in generator_keys else ""
    return write_study(folder, text, f"def draw(rng{size}): return {draw}\ndef m(data): return {method}")


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"draw": "np.random.seed(1) or np.random.normal(size=3)"}, "same samples again.*`fixed: true`"),
        ({"draw": "np.random.default_rng(1).random((size, 3))", "generator_keys": "batch: true"}, "same samples"),
        ({"draw": "np.random.default_rng().random(3)"}, "line 2: .*`rng`.*`repeatable: false`"),
        ({"method": "np.random.default_rng().random()"}, "line 4: .*`rng`.*`repeatable: false`"),
    ],
)
def test_randomness_that_is_stuck_or_not_seeded_is_refused(tmp_path, parts, message):
    with pytest.raises(InputError, match=message):
        try_study(plan_study(small_study(tmp_path, **parts)).study)


@pytest.mark.parametrize(
    "parts",
    [
        {"draw": "rng.binomial(1, 0.01, 2)"},
        {"draw": "np.arange(3.0)", "generator_keys": "fixed: true"},
        {"draw": "np.random.default_rng().random(3)", "generator_keys": "repeatable: false"},
        {"method": "np.random.default_rng().random()", "method_keys": "repeatable: false"},
        {"method": "data[0] + np.random.default_rng(0).random()"},
    ],
)
def test_chance_the_keys_and_a_methods_own_seed_are_accepted(tmp_path, parts):
    study = small_study(tmp_path, **parts)
    run_study(study, until="report")
    assert try_study(plan_study(study).study).cells
    assert prove(study) >= 1
    assert verify(study, tmp_path / "results", 5).differences == []


def test_only_may_name_a_varied_level(tmp_path):
    keys = """vary: {call: [own, scipy]}, only: 'call != "scipy"'"""
    study = small_study(tmp_path, method_keys=keys)
    edit(tmp_path / "f.py", "m(data)", "m(data, call)")
    assert [method.labels for method in plan_study(study).study.methods] == [{"call": "own"}]


@pytest.mark.slow
def test_a_run_stops_at_a_difference_and_again_simulates_that_function_alone(tmp_path):
    write_study(tmp_path, STUDY, CODE)
    run = ["run", "study.yaml", "--cores", "2"]
    command(tmp_path, *run)
    before = modified(tmp_path / "results/study", "*.*")
    changed = {"UNSEEN_MEAN": "5"}
    assert "--again mean" in command(tmp_path, *run, env=changed, code=2).stderr
    plain = ["--cores", "1", "--config", "studies=study.yaml"]
    assert "--again mean" in command(tmp_path, *plain, program=SNAKEMAKE, env=changed, code=2).stderr
    assert "--again truth" in command(tmp_path, *run, env={"UNSEEN_TRUTH": "1"}, code=2).stderr
    assert "Did you mean 'mean'" in command(tmp_path, *run, "--again", "maen", code=2).stderr
    assert "Nothing to do" in command(tmp_path, *run, "--no-verify", env=changed).stderr
    assert modified(tmp_path / "results/study", "*.parquet").items() <= before.items()
    command(tmp_path, *run, "--again", "mean", env=changed)
    new_shards = modified(tmp_path / "results/study/shards", "*.parquet").keys() - before.keys()
    assert {path.name.partition("-")[0] for path in new_shards} == {"mean"}
    assert lo.load_results(tmp_path / "results/study").summary["value"].max() > 4


@pytest.mark.slow
def test_a_run_from_python_refuses_with_its_own_keywords(study, monkeypatch):
    monkeypatch.chdir(study.parent)
    monkeypatch.setenv("UNSEEN_DRAW", "5")
    with pytest.raises(ValueError, match=r"(?s)again='generate'\..*verify=False"):
        lo.Study.from_file(study).run()
    assert lo.Study.from_file(study).run(again="generate").summary["value"].min() > 3
    edit(study.parent / "f.py", "np.median(data)", "np.random.default_rng().random()")
    with pytest.raises(ValueError, match="repeatable: false"):
        lo.Study.from_file(study).run()


@pytest.mark.slow
def test_on_a_cluster_a_node_decides_what_the_login_node_cannot_prove(study):
    folder = study.parent
    quickly = ["--slurm-init-seconds-before-status-checks", "1", "--seconds-between-status-checks", "1"]
    run = ["run", "study.yaml", "--profile", "slurm", "--", *quickly, "--retries", "0"]
    slurm = install(folder / "slurm")
    assert "--again mean" in command(folder, *run, env=slurm | {"UNSEEN_MEAN": "5"}, code=1).stderr
    assert len(state_of(folder / "slurm")["jobs"]) == 1
    assert not (folder / "results/study/report.html").exists()
    edit(folder / "slurm/sbatch", "exec ", "UNSEEN_MEAN=0 exec ")  # now only the login node differs
    command(folder, *run, env=slurm | {"UNSEEN_MEAN": "5"})
    assert (folder / "results/study/report.html").exists()


def test_a_run_with_nothing_to_do_proves_its_results_without_loading_snakemake(study):
    tracing = {"PYTHONPROFILEIMPORTTIME": "1"}
    run_study(study, until="report")
    said = command(study.parent, "run", study.name, env=tracing).stderr
    assert "Nothing to do" in said
    assert re.search(r"\| +leaveout.runner.proof$", said, re.MULTILINE)
    assert not re.search(r"\| +snakemake$", said, re.MULTILINE)
    for function in ("MEAN", "TRUTH"):
        changed = {f"UNSEEN_{function}": "5"}
        assert "no longer gives" in command(study.parent, "run", study.name, env=changed, code=2).stderr
