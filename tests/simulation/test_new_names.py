"""A method with new names in every replicate is stopped early. One whose names only vary is not."""

import pytest
from studies import results_of, run_study, write_study

from leaveout.errors import UserFunctionError

STUDY = """
replicates: {replicates}
shard: {{replicates: {shard}}}
generate: f.py:draw
methods: {{m: f.py:m}}
truth: 0
summaries: [bias]
"""
CODE = """
def draw(rng): return rng.normal(size=3)
def m(data, rng):
    with open(__file__ + ".calls", "a") as calls:
        calls.write("x")
    return {returned}
"""
NEW_STATISTIC = "{'mean': {'estimate': data.mean()}, f'at {data[0]}': {'estimate': 1}}"


def calls_in(folder):
    return len((folder / "f.py.calls").read_text())


@pytest.mark.parametrize(
    ("returned", "kind"),
    [
        (NEW_STATISTIC, "statistics"),
        ("{f'at {value}': {'estimate': 1} for value in data} if data[0] > -1 else 1 / 0", "statistics"),
        ("{'estimate': 1, f'at {data[0]}': 1}", "columns"),
    ],
)
@pytest.mark.parametrize("shard", [20, 5000])
def test_new_names_stop_the_first_job(tmp_path, returned, kind, shard):
    study = write_study(tmp_path, STUDY.format(replicates=300, shard=shard), CODE.format(returned=returned))
    with pytest.raises(UserFunctionError, match=rf"method m gives its {kind} new names in every .*'at -?\d\.\d+"):
        run_study(study)
    assert calls_in(tmp_path) <= 200
    assert not list(tmp_path.glob("results/study/shards/estimates/*"))


def test_so_do_they_where_each_job_has_one_replicate(tmp_path):
    study = write_study(tmp_path, STUDY.format(replicates=3, shard=1), CODE.format(returned=NEW_STATISTIC))
    with pytest.raises(UserFunctionError, match="new names in every replicate"):
        run_study(study)


@pytest.mark.parametrize(("chosen", "candidates"), [(1, 40), (3, 60)])
def test_names_that_come_again_are_kept_whatever_the_shards(tmp_path, chosen, candidates):
    returned = f"{{f'x{{j}}': {{'estimate': data[0]}} for j in rng.choice({candidates}, {chosen}, replace=False)}}"
    summaries = set()
    for shard in (10, 5000):
        folder = tmp_path / str(shard)
        study = write_study(folder, STUDY.format(replicates=110, shard=shard), CODE.format(returned=returned))
        summaries.add(run_study(study).layout.summary.read_bytes())
    assert len(summaries) == 1
    assert calls_in(folder) == 110


def test_a_method_with_fixed_names_is_called_once_for_each_replicate(tmp_path):
    returned = "{'estimate': data[0], 'se': 1 if data[1] > 0 else np.nan}"
    results_of(tmp_path, STUDY.format(replicates=250, shard=120), CODE.format(returned=returned))
    assert calls_in(tmp_path) == 250
