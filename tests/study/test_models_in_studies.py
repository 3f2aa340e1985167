"""Models, weights, strata and p-values in a study give, for each replicate, what the library gives for its data."""

import pytest
from studies import run_study, write_study

import leaveout as lo
from leaveout.errors import InputError, UserFunctionError
from leaveout.simulation.functions.modules import isolated
from leaveout.simulation.functions.protocol import WarningCounts

pytestmark = pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
CODE = """
def survey(rng, slope):
    x = rng.normal(size=24)
    y = slope * x + rng.normal(size=24)
    if rng.random() < 0.3:
        y[0] = np.nan
    return {"x": x, "y": y, "g": list("abc") * 8, "h": np.arange(24) // 12, "psu": np.arange(24) % 4, "w": 1 + x**2}
"""
STUDY = """
replicates: 8
constants: {slope: 0.5, population_size: 10}
generate: f.py:survey
statistics: ["ols(y ~ x + g)", "mean(x)"]
truth: {x: slope}
null_value: {x: 2 * slope}
timing: true
methods:
  m: {use: jackknife, scheme: "Strata(h, clusters=psu, fpc=population_size)", weights: w, pvalue: true}
  only_model: {use: bootstrap, n_resamples: 20, statistics: ["ols(y ~ x + g)"], nan_policy: omit}
summaries: [empirical_se]
"""


def test_a_whole_model_gives_a_statistic_for_each_coefficient(tmp_path):
    plan = run_study(write_study(tmp_path, STUDY, CODE))
    with isolated():
        (samples,) = plan.tasks[0].samples.samples(1, 8, WarningCounts())
    table = lo.load_results(plan.layout.folder).replicates
    assert set(table[table.method == "only_model"].statistic) == {"Intercept", "x", "g[T.b]", "g[T.c]"}
    failures = 0
    for replicate, rows in table[table.method == "m"].groupby("replicate"):
        data = samples.sample(replicate - 1)
        if data["y"][0] != data["y"][0]:
            assert rows.error.str.contains("missing").all()
            assert rows.estimate.isna().all()
            failures += 1
            continue
        result = lo.jackknife(data, ["ols(y ~ x + g)", "mean(x)"], weights="w", scheme=lo.Strata("h", "psu", 10))
        rows = rows.set_index("statistic").loc[result.names]
        assert list(rows.low) == pytest.approx(result.interval()[0])
        assert list(rows.pvalue) == pytest.approx(result.pvalue([0, 1, 0, 0, 0]))
    assert 0 < failures < 8


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("{x: 2 * slope}", "{xx: 1}", "no method gives a statistic 'xx'"),
        ("{x: 2 * slope}", "slop", "'slop' is no numeric factor"),
        ("Strata(h, clusters=psu, fpc=population_size)", "DeleteD(2)", "weights cannot be used with DeleteD"),
        ("clusters=psu", "cluster=psu", "write Strata"),
        ("weights: w", "weights: ww", "no column 'ww'"),
    ],
)
def test_a_fault_is_named(tmp_path, old, new, message):
    with pytest.raises((InputError, UserFunctionError), match=message):
        run_study(write_study(tmp_path, STUDY.replace(old, new), CODE))


WILD = """
replicates: 3
constants: {slope: 0.5}
generate: f.py:survey
statistics: ["ols(y ~ x | g)"]
null_value: slope
methods:
  m: {use: bootstrap, scheme: "Wild([h, psu], rademacher, nested=True)", weights: w, pvalue: true, nan_policy: omit}
"""


def test_the_wild_bootstrap_of_a_model_with_fixed_effects(tmp_path):
    plan = run_study(write_study(tmp_path, WILD, CODE))
    with isolated():
        (samples,) = plan.tasks[0].samples.samples(1, 3, WarningCounts())
    table = lo.load_results(plan.layout.folder).replicates
    assert list(table.statistic) == ["x"] * 3
    scheme = lo.Wild(["h", "psu"], "rademacher", nested=True)
    for position, row in enumerate(table.itertuples()):
        result = lo.bootstrap(
            samples.sample(position), "ols(y ~ x | g)[x]", scheme=scheme, weights="w", nan_policy="omit"
        )
        assert [row.low, row.high, row.pvalue] == pytest.approx([*result.interval(), result.pvalue(0.5)])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("use: bootstrap", "use: jackknife", "Wild is for the bootstrap"),
        ("pvalue: true", "interval: bca", "interval cannot be used with Wild"),
        ("pvalue: true", "simultaneous: true", "simultaneous cannot be used with Wild"),
        ("rademacher", "w", "weights must be .*webb"),
        ("rademacher", "signs=2", r"write Wild\(column\)"),
    ],
)
def test_an_option_that_does_not_suit_wild_is_refused(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        run_study(write_study(tmp_path, WILD.replace(old, new), CODE))
