"""The shares of a summary's variation, against exact values and against least squares."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from studies import plan_study, run_study, write_study

import leaveout as lo
from leaveout.errors import InputError

CODE = """
def draw(rng, size, a, b, idle=0): return a + b + rng.normal(0, 5, size)
def plain(data): return {"estimate": data}
def shifted(data): return {"estimate": data + 1}
def bent(data, a, b): return {"estimate": data + a * b}
"""
STUDY = """
replicates: 100
generate: {use: f.py:draw, batch: true}
truth: 0
summaries: [bias, worst: max(estimate), none: 0 * bias]
effects: bias
shard: {scenarios: 1000}
methods:
  plain: {use: f.py:plain, batch: true}
  shifted: {use: f.py:shifted, batch: true}
"""


def effects(folder, text):
    plan = run_study(write_study(folder, text, CODE), until="effects")
    table = pd.read_csv(plan.layout.folder / "effects.csv")
    assert list(table.columns) == ["summary", "term", "share"]
    return table.set_index("term").share, lo.load_results(plan.layout.folder).summary.query("summary == 'bias'")


@pytest.mark.slow
def test_an_additive_study_gives_its_known_shares(tmp_path):
    shares, _ = effects(tmp_path, STUDY + f"grid: {{a: [-1, 1], b: [-1, 0, 1], idle: {list(range(50))}}}")
    variances = {"a": 1, "b": 2 / 3, "method": 1 / 4, "monte_carlo": 25 / 100}
    assert list(shares.index[:6]) == ["a", "b", "idle", "method", "a:b", "a:idle"]
    assert shares.sum() == pytest.approx(1)
    for term, share in shares.items():
        # Three standard errors, by the delta method. Without the allowance for chance, b:idle would get 0.038.
        tolerance = 0.054 if term in ("a", "b") else 0.03 if term == "monte_carlo" else 0.016
        assert share == pytest.approx(variances.get(term, 0) / sum(variances.values()), abs=tolerance)
    # The methods share their errors, so chance gives their differences nothing, and nothing is taken off.
    assert shares["idle:method"] == pytest.approx(0, abs=1e-12)


def test_a_factor_with_common_random_numbers_that_does_nothing_gets_exactly_nothing(tmp_path):
    text = STUDY.replace("draw, batch: true", "one") + "grid: {a: [0, 1], idle: [1, 2, 3]}\ncommon_random_numbers: idle"
    write_study(tmp_path, "", CODE + "def one(rng, a, idle): return a + rng.normal()")
    plan = run_study(write_study(tmp_path, text.replace(", batch: true", "")), until="effects")
    shares = pd.read_csv(plan.layout.folder / "effects.csv").set_index("term").share
    assert shares[["idle", "a:idle"]].to_numpy() == pytest.approx(0, abs=1e-12)


def test_unbalanced_shares_are_sequential_sums_of_squares_less_their_noise(tmp_path):
    text = STUDY.replace("shifted", "bent") + "cases: [{a: 0, c: 1}, {a: 1, c: 2}, {a: 3, c: 2}]\n"
    shares, cells = effects(tmp_path, text + "grid: {b: [1, 2, 4]}\nexclude: a + b == 2")
    y = cells.value.to_numpy()
    scenarios = list(zip(cells.a, cells.b, strict=True))
    # The two methods differ by a constant, so their errors are the same.
    noise = np.outer(cells.mcse, cells.mcse) * np.reshape(
        [s == t for s, t in product(scenarios, repeat=2)], (len(y), -1)
    )
    terms = {"cases": "a", "b": "b", "method": "method", "cases:b": "a b", "cases:method": "a method"}
    design = np.ones((len(y), 1))
    total = np.sum((y - y.mean()) ** 2)
    for term, names in (terms | {"b:method": "b method"}).items():
        before = design @ np.linalg.pinv(design)
        design = np.c_[design, pd.get_dummies(cells[names.split()].astype(str).agg(" ".join, axis=1), dtype=float)]
        added = design @ np.linalg.pinv(design) - before
        assert shares[term] == pytest.approx((y @ added @ y - np.trace(added @ noise)) / total, abs=1e-9)
    assert shares["other"] > 0
    assert shares["monte_carlo"] == pytest.approx((np.trace(noise) - noise.sum() / len(y)) / total)


def test_cells_that_do_not_vary_have_no_shares(tmp_path):
    shares, _ = effects(tmp_path, STUDY.replace("effects: bias", "effects: none") + "constants: {a: 0, b: 0}")
    assert list(shares.index) == ["method", "other", "monte_carlo"]
    assert shares.isna().all()


@pytest.mark.parametrize(
    ("summary", "levels", "message"),
    [("bais", 2, "Did you mean 'bias'"), ("worst", 2, "no MCSE"), ("bias", 60, "has room for 3,000")],
)
def test_effects_that_cannot_be_given_are_refused_before_the_run(tmp_path, summary, levels, message):
    text = STUDY.replace("effects: bias", f"effects: {summary}")
    with pytest.raises(InputError, match=f"line 5: .*{message}"):
        plan_study(write_study(tmp_path, text + f"grid: {{a: &l {list(range(levels))}, b: *l}}", CODE))
