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


def test_a_function_gets_a_whole_number_that_is_too_large_for_a_formula(tmp_path):
    text = f"replicates: 3\nconstants: {{population: norm, n: 2, key: {10**350 + 3}}}\ntruth: 1\nmethods: {{m: f.py:m}}"
    summary = results_of(tmp_path, text, "def m(data, key): return key % 10").summary
    assert summary.set_index("summary").value["bias"] == 2
