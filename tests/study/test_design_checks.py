"""What runs, but may be a mistake, is said."""

import pytest
from studies import ROOT, run_study, write_study

from leaveout.reporting.stored import Results
from leaveout.study.checks import likely_mistakes, unused_factors
from leaveout.study.load import load_study

STUDY = """
replicates: 20
grid: {n: [5, 8], sigma: [1, 2]}
generate: f.py:draw
methods: {m: f.py:m}
truth: 0
summaries: [bias, empirical_se]
"""
CODE = """
def draw(rng, n, sigma=1): return rng.normal(0, sigma, n)
def seeded(n, sigma):
    np.random.seed(1)
    return np.random.normal(0, sigma, n)
def m(data): return data.mean()
def first(data): return data[0][0]
def wide(data): return {"low": data[0] - 64, "high": data[0] + 64}
def terms(data): return {"a": {"estimate": data[0]}, "b": {"estimate": data[1]}}
def bounds(data): return {"low": data.min(), "high": data.max()}
def r(data): return {"estimate": data[0], "se": 1, "lower": -1, "upper": 1}
def truth(): return {"a": 0, "B": 1}
"""


@pytest.mark.parametrize(
    ("edits", "expected"),
    [
        ({}, []),
        ({"sigma": "sd"}, ["Nothing uses the factor 'sd'"]),
        ({"sigma": "mu", "truth: 0": "truth: mu"}, []),
        ({"generate: f.py:draw": 'constants: {population: "norm(0, sigma)"}'}, []),
        ({"generate: f.py:draw": "constants: {population: norm}"}, ["Nothing uses the factor 'sigma'"]),
        (
            {"generate: f.py:draw": 'constants: {population: "norm(0, sigma)", sizes: [2]}', ":m}": ":first}"},
            ["Nothing uses the factor 'n'"],
        ),
        ({"f.py:m}": "f.py:wide}", "bias, empirical_se": "coverage, width"}, []),
        ({"f.py:draw": "f.py:seeded"}, ["Every replicate gave the same results. If f.py:seeded"]),
        ({"f.py:m}": "f.py:terms}", "truth: 0": "truth: f.py:truth"}, ["The truth f.py:truth gives no value for 'b'"]),
        ({"f.py:m}": "f.py:m, t: f.py:terms}"}, ["The results of m belong to no statistic"]),
        ({"f.py:m}": "f.py:m, b: f.py:bounds}"}, ["No summary applies to b, which has only truth, low and high"]),
        ({"f.py:m}": "f.py:r}"}, []),
        ({"truth: 0": "truth: 0\nshard: {replicates: 8}"}, []),
    ],
)
def test_a_likely_mistake_is_named(tmp_path, edits, expected):
    text = STUDY
    for old, new in edits.items():
        text = text.replace(old, new)
    plan = run_study(write_study(tmp_path, text, CODE))
    found = likely_mistakes(plan.study, Results.in_folder(plan.layout.folder))
    assert len(found) == len(expected)
    assert all(map(str.startswith, found, expected))


BUNDLED = [
    pytest.param(path, id=path.stem, marks=[pytest.mark.tools] if ".R:" in path.read_text() else [])
    for path in sorted(ROOT.glob("config/*/*.yaml"))
]


@pytest.mark.parametrize("path", BUNDLED)
def test_the_bundled_studies_use_all_their_factors(path):
    assert list(unused_factors(load_study(path))) == []
