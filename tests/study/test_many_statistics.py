"""Many statistics share a shard's row groups, and their summaries are jackknifed in batches. No number changes."""

import numpy as np
from studies import run_study, write_study

from leaveout import load_results
from leaveout.reporting.study_summariser import StudySummariser

STUDY = """
replicates: 120
shard: {replicates: 50}
generate: f.py:draw
methods: {m: f.py:method}
truth: 0
summaries:
  - bias
  - empirical_se
  - coverage
  - large: mean(estimate, where=estimate > 0)
  - undefined: mean(estimate) / 0
  - constant: mean(1)
  - scaled: mean(se) - truth
"""
CODE = """
def draw(rng):
    return rng.normal(size=11)

def method(data, replicate):
    if replicate == 57:
        raise ValueError("no fit")
    data[3] = np.nan if replicate % 7 == 0 else data[3]
    data[5] *= 1000 if replicate == 99 else 1
    return {"estimate": data, "se": 1, "place": np.arange(11) + 100 * replicate}
"""


def test_each_statistic_keeps_its_own_values_and_the_summaries_that_it_has_alone(tmp_path, monkeypatch):
    study = write_study(tmp_path, STUDY, CODE)
    together = run_study(study, results=tmp_path / "together", until="checks").layout.folder
    replicates = load_results(together).replicates
    fitted = replicates[replicates.error.isna()]
    assert set(replicates.replicate) - set(fitted.replicate) == {57}
    np.testing.assert_array_equal(fitted.place, fitted.statistic.astype(int) - 1 + 100 * fitted.replicate)

    monkeypatch.setattr(StudySummariser, "batch_size", 1)
    alone = run_study(study, results=tmp_path / "alone", until="checks").layout.folder
    assert "outlier" in (alone / "checks.csv").read_text()
    for name in ("summary.csv", "checks.csv"):
        assert (together / name).read_bytes() == (alone / name).read_bytes()
