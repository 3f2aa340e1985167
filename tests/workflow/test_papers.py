"""The bundled studies: through the real workflow, against exact theory, and against repeats under other seeds."""

import re
import runpy

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from studies import ROOT, SNAKEMAKE, command, modified, run_study, write_study

import leaveout as lo

STUDIES = ROOT / "config" / "studies"
EXAMPLES = ROOT / "config" / "examples"
PAPERS = ["park_precision", "boos_variance", "boos_ftest", "aguirre_coverage"]
FOLLOW_UPS = ["jab_resamples", "interval_coverage", "ftest_power", "median_failure", "bias_order", "dependent_data"]
REPLICATIONS = ["morris_survival", "cameron_clusters"]
pytestmark = pytest.mark.filterwarnings("default::leaveout.ResamplingWarning")


def summary_of(tmp_path, name, replicates, *edits):
    text = re.sub(r"(?ms)^tables:.*", "", (STUDIES / f"{name}.yaml").read_text()).replace(
        f"{name}.py", str(STUDIES / f"{name}.py")
    )
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    return lo.load_results(
        run_study(write_study(tmp_path, text + "shard: {replicates: 100000}"), replicates).layout.folder
    ).summary


def assert_near(rows, truth):
    assert len(rows)
    assert (abs(rows.value - truth) < 4 * rows.mcse).all(), rows


@pytest.mark.slow
def test_the_default_target_at_a_small_count(tmp_path):
    flags = ["--cores", 2, "--config", "replicates=50"]
    command(tmp_path, "boos_ftest", *flags, program=SNAKEMAKE)
    assert [path.parent.name for path in tmp_path.glob("results/*/summary.csv")] == ["boos_ftest"]
    printed = command(tmp_path, *flags, program=SNAKEMAKE).stdout
    assert re.search(r"Audit: \d+ of 328 printed numbers agree", printed)
    examples = pd.read_csv(tmp_path / "results/worked_examples/audit.csv")
    assert len(examples) >= 35
    assert set(examples.verdict) == {"agrees"}
    for name in PAPERS:
        assert pd.read_csv(tmp_path / "results" / name / "summary.csv").mcse.notna().all()
    written = modified(tmp_path / "results", "[!lo]*")  # all but the lock and its owner
    written = {path: time for path, time in written.items() if path.suffix != ".done"}  # marks of one run's first jobs
    assert "Nothing to be done" in command(tmp_path, *flags, program=SNAKEMAKE).stderr
    assert modified(tmp_path / "results", "[!lo]*") == written


def test_no_source_knows_a_papers_study():
    source = "".join(path.read_text() for path in (ROOT / "src").rglob("*.py"))
    assert not [name for name in PAPERS + FOLLOW_UPS + REPLICATIONS if name in source]


def test_park_against_normal_theory(tmp_path):
    summary = summary_of(tmp_path, "park_precision", 4000, ("[4, 20, 100, 200]", "[4, 20]")).query(
        "population == 'normal'"
    )
    for n, rows in summary.groupby("n"):
        mean_s = np.sqrt(2 / (n - 1)) * special.gamma(n / 2) / special.gamma((n - 1) / 2)
        sd_s = np.sqrt(1 - mean_s**2)
        exact = {
            "mean jackknife estimate_mean": 0,
            "mean jackknife estimate_sd": 1 / n**0.5,
            "mean jackknife se_mean": mean_s / n**0.5,
            "mean jackknife se_sd": sd_s / n**0.5,
            "mean jackknife se_bias": (mean_s - 1) / n**0.5,
            "mean jackknife se_rmse": np.sqrt(2 * (1 - mean_s) / n),
            "mean bootstrap se_mean": mean_s * (n - 1) ** 0.5 / n,
            "sd jackknife estimate_mean": mean_s,
            "sd bootstrap estimate_sd": sd_s,
        }
        for key, truth in exact.items():
            assert_near(rows[rows[["statistic", "method", "summary"]].astype(str).agg(" ".join, axis=1) == key], truth)


def test_exact_intervals_cover_as_theory_says(tmp_path):
    summary = summary_of(tmp_path, "aguirre_coverage", 1000, ("10, 20, 50, 100, 200, 500", "10")).query(
        "method == 'traditional'"
    )
    assert_near(summary.query("population != 'poisson'"), 0.95)
    y = np.arange(1, 200)
    covers = (stats.chi2.ppf(0.025, 2 * y) <= 80) & (stats.chi2.ppf(0.975, 2 * y + 2) >= 80)
    assert_near(summary.query("population == 'poisson'"), stats.poisson(40).pmf(y) @ covers)


def test_the_f_test_of_normal_means_is_exact(tmp_path):
    summary = summary_of(tmp_path, "boos_ftest", 4000, ("[cv, log_cv]", "[mean]"))
    assert_near(summary.query("family == 'normal'"), 0.05)


def test_bias_order_against_exact_theory(tmp_path):
    summary = summary_of(tmp_path, "bias_order", 50_000, ("4, 5, 6, 8, 10, 15, 20", "4, 6"))
    for n, rows in summary.groupby("n"):
        exact = [
            6 / n + 11 / n**2 + 6 / n**3,
            11 / (n * (n - 1)) + 6 * (2 * n - 1) / (n * (n - 1)) ** 2,
            6 / (n * (n - 1) * (n - 2)),
        ]
        assert_near(rows, exact)


def test_dependent_data_has_the_exact_se_of_its_series(tmp_path):
    edits = (
        ("[200, 800]", "[200]"),
        ("mean(se^2)", "var(estimate)"),
        ("  bootstrap:", "  #"),
        ("threshold: Threshold(cycles=4)", ""),
    )
    assert_near(summary_of(tmp_path, "dependent_data", 2000, *edits).query("summary == 'se_ratio'"), 1)


@pytest.mark.parametrize(
    ("name", "edits", "copies"),
    [
        (
            "park_precision",
            [('{normal: "norm(0, 1)", exp', "{exp"), ("[4, 20, 100, 200]", "[20]\n  copy: COPIES"), ("400", "60")],
            60,
        ),
        ("boos_variance", [("cases:", "grid: {copy: COPIES}\ncases:"), ("\n  - {family: gamma", "\n  # ")], 40),
    ],
)
@pytest.mark.slow
def test_each_mcse_is_the_spread_of_repeats_on_other_streams(tmp_path, name, edits, copies):
    edits = [(old, new.replace("COPIES", str(list(range(copies))))) for old, new in edits]
    summary = summary_of(tmp_path, name, 600, *edits)
    cells = summary.groupby([c for c in summary.columns[:-4] if c != "copy"], observed=True)
    ratio = cells.mcse.agg(lambda mcse: np.sqrt(np.mean(mcse**2))) / cells.value.std()
    assert abs(np.log(ratio)).max() < 4 / np.sqrt(2 * copies)
    assert abs(np.log(ratio).mean()) < 0.12


@pytest.mark.slow
def test_the_papers_at_their_own_counts(tmp_path):
    command(tmp_path, "run")
    audit = pd.concat(map(pd.read_csv, tmp_path.glob("results/[!w]*/audit.csv")))
    differing = audit[audit.verdict == "differs"]
    assert len(audit) == 328
    # An independent simulation found these printed numbers wrong. One or two more may differ by chance.
    is_wrong = (differing.population == "normal") & (differing.source == "Table 2") & (differing.n == 4)
    assert is_wrong.sum() >= 7
    assert {("sese_sd", 0.019), ("skewness_corrected", 0.3)} <= set(
        zip(differing.summary, differing.published, strict=True)
    )
    assert (~is_wrong).sum() <= 2 + 3


@pytest.mark.slow
def test_the_follow_ups_and_the_examples_run(tmp_path):
    command(tmp_path, "run", "follow_ups", "--replicates", 40)
    printed = command(tmp_path, "run", EXAMPLES / "welch.yaml", EXAMPLES / "regression.yaml").stdout
    assert "likelihood: RuntimeError: the fit did not converge" in printed
    for name in [*FOLLOW_UPS, "welch", "regression"]:
        assert list(tmp_path.glob(f"results/{name}/figures/*.pdf"))
    welch = lo.load_results(tmp_path / "results/welch").summary
    assert_near(welch.query("method == 'student' and ratio == 1 and summary == 'rejection'"), 0.05)


@pytest.mark.tools
def test_the_example_with_lme4(tmp_path):
    command(tmp_path, "run", EXAMPLES / "cluster_trial.yaml", "--replicates", 60)
    summary, replicates = lo.load_results(tmp_path / "results/cluster_trial")
    assert_near(summary.query("method == 'cluster_means' and summary == 'relative_se_error'"), 0)
    # In a balanced design, REML gives the analysis of the clusters' means, unless its fit is singular.
    mixed, means = (replicates[replicates.method == name].reset_index() for name in ("mixed", "cluster_means"))
    is_regular = mixed.singular == 0
    assert 0.5 < is_regular.mean() < 1
    np.testing.assert_allclose(mixed.estimate, means.estimate, atol=1e-8)
    np.testing.assert_allclose(mixed.se[is_regular], means.se[is_regular], rtol=1e-3)


@pytest.mark.tools
def test_the_replications_at_their_own_counts(tmp_path):
    command(tmp_path, "run", "replications")
    morris, cameron = (pd.read_csv(tmp_path / "results" / name / "audit.csv") for name in REPLICATIONS)
    assert (len(morris), len(cameron)) == (40, 48)
    # With 32 patterns of signs, the rule for ties decides. One more number of each may differ by chance.
    rests_on_ties = (cameron.G == 5) & (cameron.method == "wild_t")
    assert (morris.verdict == "differs").sum() <= 1
    assert (cameron.verdict[~rests_on_ties] == "differs").sum() <= 1
    assert "Nothing to be done" in command(tmp_path, "replications", "--cores", 1, program=SNAKEMAKE).stderr


def test_camerons_tests_against_statsmodels():
    import statsmodels.api as sm

    study = runpy.run_path(str(STUDIES / "cameron_clusters.py"))
    data = study["draw"](np.random.default_rng(1), 6, "heteroskedastic")
    ours = {name: result["pvalue"] for name, result in study["tests"](data, 6).items()}

    def fit(rows=..., **options):
        return sm.OLS(data["y"][rows], sm.add_constant(data["x"][rows])).fit(**options)

    slope = fit().params[1]
    left_out = np.array([fit(data["g"] != g).params[1] for g in range(6)])
    ses = {"iid": fit().bse[1], "cr3": np.sqrt(5 / 6 * ((left_out - slope) ** 2).sum())}
    ses["crve"] = fit(cov_type="cluster", cov_kwds={"groups": data["g"]}).bse[1]
    expected = {name: 2 * stats.norm.sf(abs(slope - 1) / se) for name, se in ses.items()}
    assert ours == pytest.approx(expected)
