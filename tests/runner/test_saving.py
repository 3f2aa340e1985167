import gzip
import pickle

import pytest
from studies import command, plan_study, write_study

from leaveout.errors import InputError
from leaveout.runner.replay import save_sample
from leaveout.simulation.r.values import RValue

STUDY = "replicates: 5\ngenerate: f.py:draw\nmethods: {m: f.py:m}\nsummaries: [empirical_se]"


def plan_with(folder, data):
    code = f"import pandas as pd\ndef draw(rng): return {data}\ndef m(data): raise ValueError('a bug')"
    return plan_study(write_study(folder, STUDY, code))


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ("np.array([0.1, np.nan, 1 / 3])", 'x\n0.1\n""\n0.3333333333333333\n'),
        ("np.eye(2, dtype=int)", "x1,x2\n1,0\n0,1\n"),
        ("np.arange(1), np.arange(2)", "group,x\n1,0\n2,0\n2,1\n"),
        ("{'y': [1, 2], 'truth': 0.5}", "y,truth\n1,0.5\n2,0.5\n"),
        ("pd.DataFrame({'t': ['=1+1']}, pd.Index(['a'], name='id'))", "id,t\na,'=1+1\n"),
    ],
)
def test_data_as_csv(tmp_path, data, expected):
    save_sample(plan_with(tmp_path, data), 0, 1, tmp_path / "d.csv")
    assert (tmp_path / "d.csv").read_text() == expected


@pytest.mark.parametrize(
    ("data", "name", "message"),
    [
        ("np.zeros(2)", "d.txt", "must end in"),
        ("np.zeros((2, 2, 2))", "d.csv", "no table"),
        ("{'x': [1, 2], 'y': [1, 2, 3]}", "d.csv", "do not fit"),
        ("{1, 2}", "d.rds", "type set"),
        ("np.zeros(2)", "f.py/d.csv", "cannot be written"),
    ],
)
def test_what_cannot_be_saved_is_refused(tmp_path, data, name, message):
    with pytest.raises(InputError, match=message):
        save_sample(plan_with(tmp_path, data), 0, 1, tmp_path / name)
    assert not (tmp_path / name).exists()


def test_the_data_are_saved_although_the_method_fails(tmp_path):
    save_sample(plan_with(tmp_path, "rng.random(3)"), 0, 4, tmp_path / "d.rds")
    command(tmp_path, "replay", "study.yaml", "--replicate", 4, "--save", "d.pickle", code=1)
    from_rds = RValue(gzip.decompress((tmp_path / "d.rds").read_bytes())).to_python()
    assert pickle.loads((tmp_path / "d.pickle").read_bytes()).tolist() == from_rds.tolist()


def test_saving_replaces_no_file_but_may_be_repeated(tmp_path):
    (tmp_path / "pop.csv").write_text("x\n1\n")
    code = "def draw(rng, pop): return rng.random(2)\ndef m(data): return 1"
    plan = plan_study(write_study(tmp_path, STUDY + "\ninputs: {pop: pop.csv}", code))
    with pytest.raises(InputError, match=r"pop\.csv: that file exists"):
        save_sample(plan, 0, 1, tmp_path / "pop.csv")
    assert (tmp_path / "pop.csv").read_text() == "x\n1\n"
    for _ in range(2):
        save_sample(plan, 0, 1, tmp_path / "d.csv")
