from studies import results_of

from leaveout.study import truths

STUDY = """
replicates: 3
constants: {population: norm, n: 2}
setup: {beta: f.py:beta}
truth: beta
methods: {m: f.py:m}
summaries: [bias]
"""
CODE = """
def beta(): return np.arange(30.0)
def m(data): return {"estimate": np.zeros(30)}
"""


def test_a_setup_is_read_once_for_the_truths_of_all_its_statistics(tmp_path, monkeypatch):
    read = []
    setup_truth = truths.setup_truth
    monkeypatch.setattr(truths, "setup_truth", lambda setup: read.append(setup) or setup_truth(setup))
    assert list(results_of(tmp_path, STUDY, CODE).summary.value) == [-number for number in range(30)]
    assert len(read) == 1
