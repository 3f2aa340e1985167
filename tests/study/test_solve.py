"""`solve` against exact answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from studies import ROOT, command, edit, modified, plan_study, run_study, write_study

from leaveout.errors import InputError
from leaveout.reporting.stored import Results
from leaveout.study.keys import Solve
from leaveout.study.solve.roots import Curve, NoRoot
from leaveout.study.solve.search import SHARES, first_values, from_scale, replicates_at_each, to_scale, values_at
from leaveout.study.solve.solutions import solution_lines


def power(n, effect):
    df = 2 * np.asarray(n) - 2
    critical = stats.t.ppf(0.975, df)
    shift = effect * np.sqrt(np.asarray(n) / 2)
    return np.nan_to_num(stats.nct.sf(critical, df, shift) + np.nan_to_num(stats.nct.cdf(-critical, df, shift)), nan=1)


def search(rate, between, equals, budget, rng):
    """The rounds of `solve`, for a rate that is drawn from its binomial distribution. Gives the root and its MCSE."""
    solve = Solve.model_validate({"for": "x", "between": between, "summary": "rate", "equals": equals})
    counts, hits = {}, {}
    values = first_values(solve)
    for number in range(len(SHARES)):
        count = replicates_at_each(budget, number, len(values))
        for value, probability in zip(values, rate(np.array(values)), strict=True):
            counts[value] = counts.get(value, 0) + count
            hits[value] = hits.get(value, 0) + rng.binomial(count, min(probability, 1))
        tried = sorted(counts)
        n = np.array([counts[value] for value in tried], dtype=float)
        p = np.array([hits[value] for value in tried]) / n
        curve = Curve(
            to_scale(solve, np.array(tried)), p - equals, np.sqrt(p * (1 - p) / (n - 1)), n, equals * (1 - equals)
        )
        if curve.fault():
            break
        values = values_at(solve, curve.next_places())
    root = curve.root()
    if isinstance(root, NoRoot):
        return root
    return from_scale(solve, root.place + root.mcse * np.array([0, -1.96, 1.96]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "between", "equals", "budget"),
    [
        (lambda n: power(n, 0.5), [10, 1000], 0.8, 20_000),
        (lambda n: power(n, 0.5), [10, 1000], 0.8, 2000),
        (lambda n: power(n, 2.0), [2, 100], 0.8, 20_000),
        (lambda effect: power(30, effect), [0.0, 20.0], 0.9, 20_000),
        (lambda n: 1 - power(n, 0.3), [10, 100_000], 0.01, 20_000),
    ],
    ids=["n", "few replicates", "a small n", "a steep step", "a rare event that falls"],
)
def test_the_interval_covers_the_exact_root(rate, between, equals, budget):
    exact = optimize.brentq(lambda x: rate(x) - equals, between[0], min(between[1], 1000))
    found = [search(rate, between, equals, budget, np.random.default_rng(seed)) for seed in range(300)]
    root, low, high = np.array([outcome for outcome in found if not isinstance(outcome, NoRoot)]).T
    assert np.sum((low <= exact) & (exact <= high)) >= 0.9 * len(found)
    assert np.mean((high - low) / 3.92) == pytest.approx(root.std(), rel=0.2)


@pytest.mark.parametrize(
    ("rate", "equals", "fault"),
    [
        (lambda n: power(n, 0.05), 0.8, NoRoot.ABOVE_RANGE),
        (lambda n: power(n, 0.5), 0.06, NoRoot.BELOW_RANGE),
        (lambda n: 0.05 + 0 * n, 0.8, NoRoot.FLAT),
        (lambda n: 0.8 + 0 * n, 0.8, NoRoot.FLAT),
        (lambda n: 0.9 * np.exp(-(np.log(n / 100) ** 2)), 0.5, NoRoot.TURNS),
    ],
)
def test_no_root_is_made_up(rate, equals, fault):
    found = [search(rate, [10, 1000], equals, 20_000, np.random.default_rng(seed)) for seed in range(20)]
    assert all(isinstance(outcome, NoRoot) for outcome in found)
    assert found.count(fault) >= 18


STUDY = """
replicates: 3000
grid: {effect: [0.5]}
solve: {for: n, between: [10, 1000], summary: rejection, equals: 0.8}
generate: {use: f.py:draw, batch: true}
methods: {t: {use: f.py:t, batch: true}}
"""
# The t statistic comes straight from its distribution.
CODE = """
from scipy.special import stdtr
def draw(rng, size, n, effect):
    return rng.normal(effect * np.sqrt(n / 2), 1, size) / np.sqrt(rng.chisquare(2 * n - 2, size) / (2 * n - 2))
def t(data, n, sides=2):
    return {"estimate": data / np.sqrt(n / 2), "pvalue": sides * stdtr(2 * n - 2, -np.abs(data))}
"""


def solved(folder, text, code=CODE):
    plan = run_study(write_study(folder, text, code))
    lines = list(solution_lines(plan.study, Results.in_folder(plan.layout.folder)))
    return pd.read_csv(plan.layout.solutions), lines


def test_each_scenario_and_method_gets_its_own_solution_and_replicates(tmp_path):
    text = STUDY.replace("[0.5]", "[0.3, 0.8]").replace("batch: true}}", "batch: true, vary: {sides: [1, 2]}}}")
    solutions, lines = solved(tmp_path, text)
    assert list(solutions.columns) == ["effect", "sides", "method", "solution", "mcse", "low", "high", "n_used"]
    exact = [138.072, 175.385, 20.033, 25.525]  # from statsmodels' TTestIndPower
    assert (abs(solutions.solution - exact) < 3 * solutions.mcse).all()
    assert solutions.n_used.between(2980, 3000).all()
    table = (tmp_path / "results/study/solutions.md").read_text(encoding="utf-8")
    assert table.splitlines()[2].replace("|", " ").split() == ["effect", "sides", "n"]
    assert "summary" not in table
    assert lines[0].startswith(f"effect=0.3, sides=1: n = {np.ceil(solutions.solution[0]):.0f} (rounded up from")


def test_a_factor_need_not_be_whole(tmp_path):
    text = STUDY.replace("effect: [0.5]", "n: [30]").replace("3000", "20000")
    text = text.replace("for: n, between: [10, 1000]", "for: effect, between: [0, 2]").replace("0.8}", "0.9}")
    solutions, _ = solved(tmp_path, text)
    assert abs(solutions.solution.item() - 0.8512) < 3 * solutions.mcse.item() < 0.05


def test_a_width_that_falls_is_solved_with_the_built_ins(tmp_path):
    text = "replicates: 1000\nconstants: {population: norm}\nstatistics: [mean]\nmethods: {j: jackknife}\n"
    solutions, _ = solved(tmp_path, text + "solve: {for: n, between: [5, 500], summary: width, equals: 0.5}")

    def width(n):
        return 2 * stats.t.ppf(0.975, n - 1) * stats.chi.mean(n - 1) / np.sqrt(n * (n - 1))

    assert abs(solutions.solution[0] - optimize.brentq(lambda n: width(n) - 0.5, 5, 500)) < 3 * solutions.mcse[0] < 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[10, 1000]", "[5, 25]", "rejection is still .* at n = 25, against 0.8. Raise the high end"),
        ("equals: 0.8", "equals: 0.01", "rejection is already .* at n = 10, against 0.01. Lower the low end"),
        ("[0.5]", "[0]", "rejection does not change with n"),
        ("rejection, equals: 0.8}", "s, equals: 0.3}\nsummaries: {s: mean(0.01 < pvalue < 0.2)}", "s turns back"),
    ],
)
def test_without_a_root_the_solution_is_empty_and_the_cause_is_named(tmp_path, old, new, message):
    text = STUDY.replace(old, new)
    if "turns" in message:
        text = text.replace("[0.5]", "[0.3]").replace("3000", "20000")
    solutions, (line,) = solved(tmp_path, text)
    assert solutions[["solution", "mcse", "low", "high"]].isna().all(axis=None)
    assert pd.Series([line]).str.contains(message).all()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[10, 1000]", "[1000, 10]", "first value must be below"),
        ("[10, 1000]", "[0.5, 10], whole: true", "both ends must be whole"),
        ("for: n", "for: effect", "has the name of the factor"),
        ("for: n", "fr: n", "Did you mean 'for'"),
        ("rejection", "rejectoin", "Did you mean 'rejection'"),
        ("3000", "{min: 10, max: 20, mcse: {rejection: 0.1}}", "the count to spend on each solution"),
        ("grid:", "exclude: n < 20\ngrid:", "cannot use n, which is solved for"),
        ("grid:", "common_random_numbers: [n]\ngrid:", "needs independent values of n"),
    ],
)
def test_a_bad_solve_is_refused(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"line \\d: .*{message}"):
        plan_study(write_study(tmp_path, STUDY.replace(old, new), CODE))


@pytest.mark.slow
def test_the_workflow_gives_the_same_answer_goes_on_and_needs_no_state(tmp_path):
    study = write_study(tmp_path, STUDY + "shard: {replicates: 170}", CODE)
    folder = tmp_path / "results/study"
    command(tmp_path, "run", "study.yaml", "--cores", 1, "--", "--until", "estimate")
    printed = command(tmp_path, "run", "study.yaml", "--cores", 2).stdout
    assert "rounded up from" in printed
    assert "Removed 0 shards" in command(tmp_path, "clean", "study.yaml").stdout
    edit(study, "shard: {replicates: 170}", "title: Power")
    fresh = run_study(study, results=tmp_path / "fresh").layout
    for name in ("solutions.csv", "summary.csv"):
        assert (folder / name).read_bytes() == (fresh.folder / name).read_bytes()

    command(tmp_path, "-r", folder / "shards", folder / ".state", program=["rm"])
    command(tmp_path, "run", "study.yaml")
    assert not modified(folder, "shards/*/*")
    assert "rounded up from" in (folder / "report.html").read_text()
    assert "{summary}{solution}" in (folder / "tables/values.tex").read_text()


@pytest.mark.slow
def test_the_bundled_power_analysis_finds_the_exact_sizes(tmp_path):
    solutions = pd.read_csv(run_study(ROOT / "config/examples/power.yaml", results=tmp_path).layout.solutions)
    assert (abs(solutions.solution - [175.385, 63.766, 25.525]) < 3 * solutions.mcse).all()
    assert solutions.mcse[1] <= 0.7


def test_the_values_to_try_keep_their_digits_on_any_scale():
    usual, tiny = (
        first_values(Solve.model_validate({"for": "x", "between": between, "summary": "bias", "equals": 0}))
        for between in ([0.1, 3.0], [1e-16, 3e-15])
    )
    assert np.multiply(tiny, 1e15) == pytest.approx(usual)


def test_a_factor_cannot_have_the_name_of_the_solutions_column(tmp_path):
    with pytest.raises(InputError, match="the factor 'solution' has the name of a column of solutions"):
        plan_study(write_study(tmp_path, STUDY + "cases: [{solution: weak}]", CODE))
