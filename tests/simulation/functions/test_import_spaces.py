"""Two folders of one study each have a utils.py and a fit.py."""

import sys

import pytest
from studies import command, results_of, write_study

import leaveout as lo

UTILS = "K = {k}\nclass Sample:\n    maker = {k}\n"
FIT = """
import common, utils
def draw(rng):
    import utils as late
    return late.Sample(), common.Shared(), rng.random()
def truth():
    import utils as late
    return late.K
def m(data, truth):
    import utils as late
    own, shared, _ = data
    return {"estimate": utils.K, "late": late.K, "through": common.utils.K, "maker": own.maker, "oracle": truth,
            "is_shared": isinstance(shared, common.Shared)}
def block(data):
    return {"estimate": [utils.K + 10 * own.maker for own in data[0]]}
"""
STUDY = """
replicates: 3
generate: ann/fit.py:draw
truth: fit.py:truth
methods: {ann: ann/fit.py:m, bob: bob/fit.py:m, top: fit.py:m, block: {use: bob/fit.py:block, batch: true}}
summaries: [bias]
"""
COLUMNS = ["estimate", "late", "through", "maker", "oracle", "is_shared"]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "common.py").write_text("import utils\nclass Shared: pass")
    for k, name in enumerate(["ann", "bob", "."], 1):
        (tmp_path / name).mkdir(exist_ok=True)
        (tmp_path / name / "utils.py").write_text(UTILS.format(k=k))
        (tmp_path / name / "fit.py").write_text(FIT)
    return tmp_path


def test_each_function_has_its_own_neighbours_and_a_sample_keeps_its_class(folder):
    table = results_of(folder, STUDY).replicates.set_index("method")
    for method, k in [("ann", 1), ("bob", 2), ("top", 3)]:
        assert table.loc[method, COLUMNS].to_numpy().tolist() == [[k, k, k, 1, 3, 1]] * 3
    assert list(table.estimate["block"]) == [12] * 3
    assert not {"utils", "common", "fit"} & sys.modules.keys()


def test_a_module_that_a_method_never_imports_does_not_hide_the_generators(folder):
    (folder / "bob/plain.py").write_text("def m(data): return data[0].maker")
    table = results_of(
        folder, "replicates: 2\ngenerate: fit.py:draw\ntruth: 0\nmethods: {m: bob/plain.py:m}"
    ).replicates
    assert list(table.estimate) == [3, 3]


@pytest.mark.slow
def test_the_commands_that_call_all_the_functions_in_one_process(folder):
    write_study(folder, STUDY.replace("bob: bob/fit.py:m", "bob: {use: bob/fit.py:m, timeout: 100}"))
    assert "The results are repeatable" in command(folder, "check", "study.yaml").stdout
    command(folder, "run", "study.yaml")
    assert list(lo.load_results(folder / "results/study").summary.value) == [-2, -1, 0, 9]
    assert "All agree" in command(folder, "verify", "study.yaml").stdout


@pytest.mark.slow
def test_a_script_keeps_its_own_module_beside_a_files(folder):
    script = """
import leaveout as lo, utils
def draw(rng): return utils.Sample(), None, rng.random()
study = lo.Study("s", replicates=2, generate=draw, truth=lambda: utils.K, methods={"bob": "bob/fit.py:m"})
print(study.replay(method="bob").result)
"""
    printed = command(folder, "-c", script, program=[sys.executable]).stdout
    assert printed.strip() == str(dict(zip(COLUMNS, [2.0, 2.0, 2.0, 3.0, 3.0, 0.0], strict=True)))
