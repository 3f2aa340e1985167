"""A built-in method gives, for each replicate, what the library gives for its data."""

import warnings

import numpy as np
import pytest
from scipy import stats
from studies import plan_study, run_study, write_study

import leaveout as lo
from leaveout.fingerprints import fingerprint
from leaveout.reporting.stored import Results
from leaveout.simulation.functions.modules import isolated
from leaveout.simulation.functions.protocol import WarningCounts
from leaveout.study.builtin_methods import configure
from leaveout.study.resolve import read_population

pytestmark = pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
CODE = """
import pandas as pd
def schools(rng):
    y = rng.gamma(2, size=12)
    y[rng.integers(12)] = np.nan
    return pd.DataFrame({"school": rng.permutation(list("aaabbbcccddd")), "y": y})
def ragged(rng): return rng.gamma(2, size=rng.integers(5, 8))
"""
GAMMA = 'constants: {population: "gamma(2)", n: 16, p: 0.25}'


def replicates(tmp_path, data, statistic, method):
    summary = "rejection" if "equality" in method else "empirical_se"
    text = f"replicates: 25\n{data}\nstatistics: {{s: '{statistic}'}}\nmethods: {{m: {method}}}\nsummaries: [{summary}]"
    plan = run_study(write_study(tmp_path, text, CODE))
    (task,) = plan.tasks[0].methods
    with isolated():
        (samples,) = task.scenario.samples(1, 25, WarningCounts())
    rows = lo.load_results(plan.layout.folder).replicates.to_dict("records")
    return [(row, samples.sample(i), task.streams.seed(i + 1)) for i, row in enumerate(rows)]


def assert_agrees(row, result, ends, *more):
    expected = {name: getattr(result, name) for name in ("estimate", "bias", "corrected", "se", *more)}
    expected |= dict(zip(("low", "high"), ends, strict=True))
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-9, abs=1e-12)


@pytest.fixture(autouse=True)
def seeds_as_given(monkeypatch):
    monkeypatch.setattr("leaveout.resampling.api.seed_from", lambda seed: seed or np.random.SeedSequence(0))


@pytest.mark.parametrize(
    ("option", "scheme"),
    [
        ("none", None),
        ("DeleteD(round(n^0.25))", lo.DeleteD(2)),
        ("DeleteD(n / 2, n_subsets=50)", lo.DeleteD(8, n_subsets=50)),
        ("MovingBlocks(length=3)", lo.MovingBlocks(3)),
        ("Threshold(1)", lo.Threshold(1)),
    ],
)
def test_jackknife_schemes(tmp_path, option, scheme):
    for row, data, seed in replicates(tmp_path, GAMMA, "trimmed_mean(x, p)", f"{{use: jackknife, scheme: '{option}'}}"):
        try:
            result = lo.jackknife(data, "trimmed_mean(x, 0.25)", scheme=scheme, rng=seed)
        except ValueError as error:
            assert row["error"] == str(error)  # noqa: PT017
        else:
            assert_agrees(row, result, result.interval())


def test_jackknife_options(tmp_path):
    more = ["se_of_se", "second_order", "second_order_quenouille"]
    method = f"{{use: jackknife, dist: normal, center: second_order, transform: log, {': true, '.join(more)}: true}}"
    for row, data, _ in replicates(tmp_path, GAMMA + "\nlevel: 0.8", "sd", method):
        result = lo.jackknife(data, "sd")
        assert_agrees(row, result, result.interval(0.8, dist="normal", center="second_order", transform="log"), *more)


@pytest.mark.parametrize("interval", ["percentile", "basic", "normal", "bca", "studentized"])
def test_bootstrap_intervals(tmp_path, interval):
    method = f"{{use: bootstrap, n_resamples: 10 * n, se_of_se: true, interval: {interval}}}"
    for row, data, seed in replicates(tmp_path, GAMMA, "cv", method):
        result = lo.bootstrap(data, "cv", n_resamples=160, rng=seed)
        assert_agrees(row, result, result.interval(method=interval), "se_of_se", "se_of_se_corrected")


def test_clusters_and_missing_values_in_a_data_frame(tmp_path):
    method = "{use: bootstrap, n_resamples: 50, interval: bca, scheme: Clusters(school), nan_policy: omit}"
    for row, data, seed in replicates(tmp_path, "generate: f.py:schools", "mean(y)", method):
        result = lo.bootstrap(
            data, "mean(y)", n_resamples=50, scheme=lo.Clusters(data.school), nan_policy="omit", rng=seed
        )
        assert_agrees(row, result, result.interval(method="bca"))


@pytest.mark.parametrize(
    ("data", "statistic"),
    [
        ("generate: f.py:ragged", "sd"),
        ('constants: {population: ["norm(0, 1)", "poisson(9)"], sizes: [4, 7]}', "mean(x) - sd(y)"),
    ],
)
def test_other_kinds_of_data(tmp_path, data, statistic):
    for row, sample, _ in replicates(tmp_path, data, statistic, "jackknife"):
        result = lo.jackknife(sample, statistic)
        assert_agrees(row, result, result.interval())


def test_equality_test(tmp_path):
    data = 'constants: {population: "gamma(2)", sizes: [5, 6, 9]}'
    for row, groups, _ in replicates(tmp_path, data, "log_cv", "{use: equality_test, center: corrected}"):
        test = lo.equality_test(groups, "log_cv", center="corrected")
        assert (row["f"], row["pvalue"]) == pytest.approx((test.statistic, test.pvalue))


def test_a_value_that_is_not_finite_fails_that_statistic_alone(tmp_path):
    text = """
    replicates: 200
    constants: {population: "norm(1, 1)", n: 4}
    statistics: [cv, log_cv]
    methods: {jack: jackknife}
    summaries: [model_se]
    """
    summary, rows = lo.load_results(run_study(write_study(tmp_path, text)).layout.folder)
    failed = rows[rows.error.notna()]
    assert set(failed.statistic) == {"log_cv"}
    assert failed.estimate.isna().all()
    assert list(summary.n_failed) == [0, len(failed)]


@pytest.mark.parametrize(
    "text", ["norm", "norm(3, 2)", "expon(1, scale=2)", "uniform(-1, 4)", "gamma(2, loc=1.5)", "binom(5, 0.3)"]
)
def test_a_population_draws_what_scipy_draws(text):
    expected = eval(f"stats.{text}", {"stats": stats}).rvs(size=(3, 4), random_state=np.random.default_rng(1))
    np.testing.assert_array_equal(
        read_population(text, {}).draw(np.random.default_rng(1), (3, 4)), expected, strict=True
    )


@pytest.mark.parametrize("statistic", ["quantile(x, 0.25)", "mean(x > 1)"])
def test_direct_draws(tmp_path, statistic):
    method = "{use: bootstrap, n_resamples: 60, interval: bca, se_of_se: jab, direct: true}"
    for row, data, seed in replicates(tmp_path, GAMMA, statistic, method):
        result = lo.bootstrap(data, statistic, n_resamples=60, rng=seed, direct=True)
        assert_agrees(row, result, result.interval(method="bca"))
        assert row["se_of_se"] == pytest.approx(result.se_of_se_jab, rel=1e-9, abs=1e-12)


def test_a_replicate_with_many_distinct_rows_has_them_drawn_with_a_warning(tmp_path):
    warnings.filterwarnings("always", "direct needs")
    method = "{use: bootstrap, n_resamples: 60, interval: bca, direct: true}"
    for row, data, seed in replicates(tmp_path, GAMMA, "mean", method):
        result = lo.bootstrap(data, "mean", n_resamples=60, rng=seed)
        assert_agrees(row, result, result.interval(method="bca"))
    (warning,) = Results.in_folder(tmp_path / "results/study").warnings
    assert "The rows were drawn instead" in warning.message


@pytest.mark.parametrize(("count", "is_loaded"), [(10, False), (10_000, True)])
def test_workers_load_the_compiled_loop_only_for_a_large_study(tmp_path, count, is_loaded):
    text = f"replicates: {count}\n{GAMMA}\nstatistics: [mean]\nmethods: {{m: {{use: bootstrap}}}}\n"
    text += "summaries: [empirical_se]"
    plans = [plan_study(write_study(tmp_path, text), replicates) for replicates in (None, 5)]
    task, small_task = (plan.tasks[0].methods[0] for plan in plans)
    assert ("leaveout.formula.compiled" in task.procedure.packages) == is_loaded
    assert fingerprint(task.key) == fingerprint(small_task.key)


@pytest.mark.parametrize("use", ["jackknife", "bootstrap, n_resamples: 199, interval: percentile"])
def test_simultaneous_intervals_are_over_all_the_statistics(tmp_path, use):
    text = f"""
    replicates: 4
    generate: f.py:line
    statistics: ['ols(y ~ x)', 'median(y)']
    methods: {{m: {{use: {use}, simultaneous: true, alternative: less, pvalue: true}}}}
    summaries: [empirical_se]
    """
    plan = run_study(write_study(tmp_path, text, "def line(rng): return dict(zip('xy', rng.normal(size=(2, 30))))"))
    (task,) = plan.tasks[0].methods
    with isolated():
        (samples,) = task.scenario.samples(1, 4, WarningCounts())
    for replicate, rows in lo.load_results(plan.layout.folder).replicates.groupby("replicate"):
        data, formulas = samples.sample(replicate - 1), ["ols(y ~ x)", "median(y)"]
        options = {"simultaneous": True, "alternative": "less"}
        if use == "jackknife":
            result = lo.jackknife(data, formulas)
        else:
            result = lo.bootstrap(data, formulas, n_resamples=199, rng=task.streams.seed(replicate))
            options["method"] = "percentile"
        rows = rows.set_index("statistic").loc[result.names]
        np.testing.assert_allclose(rows[["low", "high"]].T, result.interval(**options))
        np.testing.assert_allclose(rows.pvalue, result.pvalue(**options))


def test_clusters_with_an_fpc_and_the_logit(tmp_path):
    method = "{use: jackknife, scheme: 'Clusters(school, fpc=10)', transform: logit, nan_policy: omit}"
    for row, data, _ in replicates(tmp_path, "generate: f.py:schools", "mean(y / (1 + y))", method):
        result = lo.jackknife(data, "mean(y / (1 + y))", scheme=lo.Clusters("school", fpc=10), nan_policy="omit")
        assert_agrees(row, result, result.interval(transform="logit"))


def rows_of(tmp_path, code, statistics, method):
    """The stored rows of each statistic, and the samples that `draw` gave."""
    text = f"replicates: 30\ngenerate: f.py:draw\nstatistics: {statistics}\nmethods: {{m: {method}}}\n"
    plan = run_study(write_study(tmp_path, text + "summaries: [empirical_se]", code))
    (task,) = plan.tasks[0].methods
    with isolated():
        (samples,) = task.scenario.samples(1, 30, WarningCounts())
    rows = lo.load_results(plan.layout.folder).replicates
    return dict(iter(rows.groupby("statistic", observed=True))), [samples.sample(i) for i in range(30)]


def test_too_few_rows_for_one_statistic_do_not_fail_another(tmp_path):
    code = "def draw(rng): return rng.normal(size=rng.integers(2, 8))"
    rows, samples = rows_of(tmp_path, code, "[mean, sd]", "jackknife")
    has_two_rows = [len(x) == 2 for x in samples]
    assert any(has_two_rows)
    assert rows["sd"].se.isna().tolist() == has_two_rows
    np.testing.assert_allclose(rows["mean"].se, [stats.sem(x) for x in samples])


def test_a_statistic_fails_with_its_own_cause(tmp_path):
    """A domain of one row has no se, and one of two rows is missing from many resamples."""
    code = "def draw(rng): return np.repeat([0, 1, 50, 60, 61], [9, 9, rng.choice([1, 9]), 1, rng.choice([1, 9])])"
    statistics = "{lone: 'mean(x, where=x == 50)', rare: 'mean(x, where=x > 55)'}"
    rows, samples = rows_of(tmp_path, code, statistics, "{use: bootstrap, n_resamples: 200}")
    is_lone = np.array([np.sum(x == 50) == 1 for x in samples])
    is_rare = np.array([np.sum(x > 55) == 2 for x in samples])
    assert (is_lone & is_rare).any()
    assert rows["lone"].error[is_lone].str.contains("in one unit").all()
    assert rows["rare"].error[is_rare].str.contains("over 1% of the resamples").all()


@pytest.mark.parametrize("scheme", ["Clusters(fcp=school)", "Strata(clusters=school)", "TwoWay(school, colour=y)"])
def test_a_scheme_with_a_mistaken_argument_is_refused(scheme):
    with pytest.raises(ValueError, match=rf"scheme is wrong: write {scheme.partition('(')[0]}\(column"):
        configure("jackknife", {"scheme": scheme}, {})
