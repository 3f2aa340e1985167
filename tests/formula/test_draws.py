"""The compiled loop gives the bits of its definition, and only large work loads it."""

import os
import pickle
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import brute
import numpy as np
import pytest

import leaveout as lo
from leaveout.formula import draws
from leaveout.resampling import bootstrap as engine

pytestmark = pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")

_rng = np.random.default_rng(1)
DATA = {"x": _rng.gamma(2, size=301), "y": _rng.integers(2, size=301), "g": _rng.integers(30, size=301)}
DATA["x"][0] = 1e9  # so that some moments cancel, and need their rows


@pytest.fixture
def compiling(monkeypatch):
    """Turns the compiled loop on or off."""
    monkeypatch.setattr(draws.Workload, "expect", lambda self, picks: None)
    return lambda is_on: monkeypatch.setattr(draws.WORKLOAD, "is_large", is_on)


@pytest.mark.parametrize("k", [10, 11, 13, 200, 256, 4999, 40_001, 64_000, 65_536, 100_000])
def test_the_counts_and_the_generators_are_as_by_the_definition(k, compiling):
    compiling(True)
    generators = [np.random.default_rng(seed) for seed in (1, 2)]
    twins = [np.random.default_rng(seed) for seed in (1, 2)]
    for count in (1 + 2000 // k, 7 + 2000 // k, 2 + 2000 // k):
        picks = draws.draw_indices(generators, k, count, are_counted=True)
        listed = draws.draw_integers(twins, k, (count, k))
        assert isinstance(picks, draws.CountedIndices)
        assert np.array_equal(picks.counts, np.apply_along_axis(np.bincount, -1, listed, minlength=k))
        assert np.array_equal(picks.listed, listed)
        assert np.array_equal(picks.of(1).listed, listed[[1]])
        assert [rng.bit_generator.state for rng in generators] == [rng.bit_generator.state for rng in twins]


def everything(formula, **options):
    result = lo.bootstrap(DATA, formula, n_resamples=150, rng=1, **options)
    result = pickle.loads(pickle.dumps(result))
    numbers = [result.replicates, result.interval(), result.interval(method="studentized")]
    if "scheme" not in options:
        numbers.append(result.se_of_se_jab)
    return np.concatenate([np.ravel(values) for values in numbers]).tolist()


CASES = [
    ("sd(x) / mean(y)", {}),
    ("median(x) + auc(y, g)", {}),
    ("ols(g ~ y)", {}),
    ("sd(x) / mean(y)", {"scheme": lo.StationaryBlocks(2.5)}),
    ("mean(x)", {"scheme": lo.Clusters("g")}),
]


@pytest.mark.parametrize(("formula", "options"), CASES)
def test_neither_compiling_nor_threads_change_a_bit(formula, options, compiling, monkeypatch):
    monkeypatch.setattr(engine, "DRAWN_AT_ONCE", 3000)
    compiling(False)
    expected = everything(formula, **options)
    assert everything(formula, workers=3, **options) == expected
    compiling(True)
    assert everything(formula, **options) == expected


def test_threads_share_the_resamples(monkeypatch):
    monkeypatch.setattr(engine, "DRAWN_AT_ONCE", 3000)
    fill = engine.ReplicateValues.fill
    threads = []

    def noting(*arguments):
        threads.append(threading.current_thread())
        fill(*arguments)

    monkeypatch.setattr(engine.ReplicateValues, "fill", noting)
    lo.bootstrap(DATA, "mean(y)", n_resamples=90, rng=1, workers=2)
    assert len(threads) == 10
    assert threading.current_thread() not in threads


@pytest.mark.parametrize("is_on", [False, True])
def test_a_sample_of_several_tiles_is_as_by_recomputation(is_on, compiling):
    compiling(is_on)
    x = np.random.default_rng(1).gamma(2, size=17_001)
    rows = brute.resampled_rows(len(x), n_resamples=130, rng=5)
    means = x[np.array(rows)].mean(axis=-1)
    is_absent = np.array([np.bincount(resample, minlength=len(x)) == 0 for resample in rows])
    result = lo.bootstrap(x, "mean", n_resamples=130, rng=5)
    assert result.replicates == pytest.approx(means, rel=1e-13)
    assert result.se_of_se_jab == pytest.approx(brute.spread([means[lacking].std(ddof=1) for lacking in is_absent.T]))


@pytest.mark.parametrize("is_on", [False, True])
def test_clusters_that_are_summed_first_give_what_their_rows_give(is_on, compiling, monkeypatch):
    monkeypatch.setattr(engine, "DRAWN_AT_ONCE", 70 * 301)
    compiling(is_on)
    options = {"n_resamples": 847, "rng": 1, "scheme": lo.Clusters(DATA["g"])}
    expected = lo.bootstrap(DATA["x"], lambda x: x.std(ddof=1), **options).replicates
    monkeypatch.setattr(engine, "DRAWN_AT_ONCE", 70 * len(np.unique(DATA["g"])))  # 70 resamples at a time again
    assert lo.bootstrap(DATA["x"], "sd", **options).replicates == pytest.approx(expected, rel=1e-11)


SMALL_WORK = """
import sys, numpy as np, leaveout as lo
from leaveout.formula import draws
x = np.random.default_rng(1).normal(size=500)
small = lo.bootstrap(x, "sd", rng=1).interval()
assert "numba" not in sys.modules
"""


def test_small_work_does_not_import_numba():
    subprocess.run([sys.executable, "-c", SMALL_WORK], check=True)


@pytest.mark.slow
def test_large_work_is_compiled_where_no_folder_can_hold_the_cache(tmp_path):
    package = tmp_path / "leaveout"
    shutil.copytree(Path(lo.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    blocked = package / "formula" / "__pycache__"
    blocked.touch()  # a file in a folder's place stops even root
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    code = f"""{SMALL_WORK}
lo.bootstrap(x, "sd", n_resamples=draws.WORTH_COMPILING // 500, rng=1)
assert sys.modules["leaveout.formula.compiled"].__file__.startswith({str(package)!r})
assert lo.bootstrap(x, "sd", rng=1).interval() == small
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path, env=os.environ | folders)
    assert not list(tmp_path.rglob("*.nbi"))


def test_large_work_runs_where_numba_is_turned_off():
    code = f"""{SMALL_WORK}
draws.WORKLOAD.expect(draws.WORTH_COMPILING)
assert lo.bootstrap(x, "sd", rng=1).interval() == small
large = lo.bootstrap(x, "sd", n_resamples=draws.WORTH_COMPILING // 499, rng=1).interval()
assert np.allclose(large, small, rtol=0.01)
"""
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
