import json
import re

import jsonschema
import pytest
from ruamel.yaml import YAML
from studies import ROOT, command, plan_study, run_study, write_study

import leaveout as lo
from leaveout.errors import InputError
from leaveout.runner.check import MOST_SCENARIOS, try_study
from leaveout.runner.studies import find_study

STUDY = """
replicates: 150
grid: {population: {g: "gamma(2)"}, n: [6, 40], "a=b": ["x, y"]}
statistics: [sd]
methods:
  boot: {use: bootstrap, se_of_se: true, vary: {n_resamples: [50, 2000]}}
  own: f.py:own
"""
CODE = "def own(data, rng): return data[0] + rng.random() + np.random.rand()"


@pytest.mark.slow
def test_init_writes_a_study_that_checks_and_runs_and_overwrites_nothing(tmp_path):
    command(tmp_path, "init", "new")
    folder = tmp_path / "new"
    checked = command(folder, "check", "study.yaml").stdout
    assert not (folder / "results").exists()
    assert "coverage" in command(folder, "run", "study.yaml").stdout
    forecast = float(re.search(r"bias +(\S+)", checked)[1])
    assert forecast == pytest.approx(
        lo.load_results(folder / "results/study").summary.query("summary == 'bias'").mcse.max(), rel=0.3
    )
    provenance = json.loads((folder / "results/study/provenance.json").read_text())
    assert provenance["study"]["text"] == (folder / "study.yaml").read_text()
    assert list(provenance["cpu_seconds"]["methods"]) == ["mean", "trimmed"]

    schema = json.loads((folder / "study.schema.json").read_text())
    for path in ROOT.glob("config/*/*.yaml"):
        jsonschema.validate(YAML(typ="safe").load(path), schema)

    (folder / "study.yaml").unlink()
    (folder / "study.py").write_text("mine")
    assert "nothing was written" in command(tmp_path, "init", "new", code=2).stderr
    assert (folder / "study.py").read_text() == "mine"
    assert not (folder / "study.yaml").exists()


@pytest.mark.parametrize(
    ("draw", "m", "line"),
    [
        ("np.random.default_rng().random(3)", "data[0]", 2),
        ("rng.random(3)", "np.random.default_rng().random()", 3),
        ("rng.random(3) + DRAWN_ONCE", "data[0]", 2),
        ("rng.random(3) + KEPT.setdefault(1, np.random.rand())", "data[0]", 2),
    ],
)
@pytest.mark.slow
def test_check_finds_randomness_that_is_not_seeded(tmp_path, draw, m, line):
    code = f"""
    DRAWN_ONCE = np.random.default_rng().random()
    KEPT = dict()
    def draw(rng): return {draw}
    def m(data): return {m}
    """
    write_study(tmp_path, "replicates: 100\ngenerate: f.py:draw\nmethods: {m: f.py:m}", code)
    assert re.search(f"line {line}: .*not seeded.*`rng`", command(tmp_path, "check", "study.yaml", code=2).stderr)


def test_check_takes_data_of_the_users_own_classes(tmp_path):
    code = """
    import enum
    class Arm(enum.Enum): A = 1
    class Trial:
        def __init__(self, x): self.arm, self.x = Arm.A, x
    def draw(rng): return Trial(rng.random(3))
    def m(data): return data.x[0]
    """
    write_study(tmp_path, "replicates: 100\ngenerate: f.py:draw\nmethods: {m: f.py:m}", code)
    assert "repeatable" in command(tmp_path, "check", "study.yaml").stdout


def test_replay_gives_the_stored_replicate_to_the_bit(tmp_path):
    rows = lo.load_results(run_study(write_study(tmp_path, STUDY, CODE)).layout.folder).replicates
    printed = command(
        tmp_path, "replay", "study.yaml", "--where", "n=40", "--where", "a=b=x, y", "--replicate", 137
    ).stdout
    stored = rows.query("n == 40 and replicate == 137").loc[:, "estimate":"se_of_se_corrected"].stack().dropna()
    assert [float(value) for value in re.findall(r"(?m)^  \w+ +(\S+)$", printed)] == list(stored)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["replay", "study.yaml"], "Add --where n=LABEL, with 6 or 40"),
        (["replay", "study.yaml", "--where", "n=7"], "n has no level '7'"),
        (["replay", "study.yaml", "--where", "n=6", "--method", "bot"], "Did you mean 'boot'"),
        (["run", "stduy.yaml"], "Did you mean 'study.yaml'"),
        (["run", "study.yaml", "--replicates", "few"], "replicates must be a whole number"),
    ],
)
@pytest.mark.slow
def test_a_bad_argument_exits_2_with_one_message(tmp_path, arguments, message):
    write_study(tmp_path, STUDY, CODE)
    assert re.fullmatch(f"Error: .*{message}.*\n", command(tmp_path, *arguments, code=2).stderr)


def test_a_folder_of_results_is_not_taken_for_a_study(tmp_path):
    (tmp_path / "provenance.json").write_text("{}")
    with pytest.raises(InputError, match=f"is a folder of results.*{tmp_path.name}.yaml"):
        find_study(str(tmp_path))


def test_replay_shows_the_methods_although_the_truth_fails(tmp_path):
    text = "replicates: 3\nconstants: {population: norm, n: 2}\nmethods: {a: f.py:a}\ntruth: f.py:truth"
    write_study(tmp_path, text, "def a(data): return 7\ndef truth(data): return 1 / 0")
    done = command(tmp_path, "replay", "study.yaml", code=1)
    assert re.search(r"(?s)truth: failed with ZeroDivisionError.*estimate +7.0", done.stdout)
    assert "in truth" in done.stderr


def test_replay_keeps_the_methods_apart_as_jobs_do(tmp_path):
    (tmp_path / "shared.py").write_text("K = 0")
    (tmp_path / "g.py").write_text("import shared\ndef b(data): return shared.K + data.k")
    code = """
    import shared
    class Data: k = 1
    def draw(): return Data()
    def a(data):
        shared.K = 100
        return 7
    """
    write_study(tmp_path, "replicates: 3\ngenerate: f.py:draw\nmethods: {a: f.py:a, b: g.py:b}", code)
    assert re.findall(r"estimate +(\S+)", command(tmp_path, "replay", "study.yaml").stdout) == ["7.0", "1.0"]


def test_check_accepts_labels_and_effects_of_scenarios_that_it_does_not_try(tmp_path):
    levels = list(range(5, 7 + MOST_SCENARIOS))
    text = f"""
    replicates: 10
    grid: {{n: {levels}}}
    constants: {{population: norm}}
    statistics: [mean]
    methods: {{jackknife: jackknife}}
    summaries: [empirical_se]
    effects: [empirical_se]
    labels: {{n: { {level: f"size {level}" for level in levels} }}}
    """
    assert try_study(plan_study(write_study(tmp_path, text)).study).scenarios == MOST_SCENARIOS
