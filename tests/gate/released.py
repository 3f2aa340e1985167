"""Seeded work whose numbers a release has promised, written with nothing but what is public.

`python tests/gate/released.py FOLDER` stores the numbers of the leaveout that it imports. The folder
tests/stored/release_0_1 came from commit f48112a, and is never written again. Where a default has changed since, the
calls here name the method that was then the default.
"""

import json
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import leaveout as lo

ROOT = Path(__file__).parents[2]
REPLICATES = 24
STUDIES = {
    name: ROOT / "config" / folder / f"{name}.yaml"
    for folder, names in {
        "studies": "aguirre_coverage bias_order boos_ftest boos_variance dependent_data ftest_power "
        "interval_coverage jab_resamples median_failure park_precision",
        "examples": "regression welch",
        "template": "study",
    }.items()
    for name in names.split()
}

FORMULAS = [
    *["mean", "sum", "var", "sd", "var_mle", "sd_mle", "cov", "corr", "skewness", "kurtosis", "median", "min", "max"],
    *["cv", "log_cv", "log_var", "ratio", "correlation", "quantile(x, 0.3)", "trimmed_mean(x, 0.1)"],
    "mean(abs(x - mean(x)))",
    "atanh(corr(x, y)) + sqrt(mean(x > 1)) * exp(-mean(y)) ^ 2",
]
OF_TWO_COLUMNS = ["cov", "corr", "ratio", "correlation"]
ONLY_IN_TEXTBOOK = ["sum", "median", "min", "max", "quantile(x, 0.3)", "mean(x) - median(y)"]
INTERVALS = ["bca", "percentile", "basic", "normal", "studentized"]
SUMMARIES = [
    *["bias", "relative_bias", "empirical_se", "mse", "rmse", "model_se", "relative_se_error", "coverage", "width"],
    *["bias_eliminated_coverage", "rejection"],
    {"efficiency": "var(a.estimate) / var(estimate)", "middle": "median(estimate)"},
]

QUEUES = "config/data/queues.csv"
CITIES = "config/data/cities.csv"
SPATIAL = "config/data/spatial.csv"
GRASS = "config/data/centipede_grass.csv"
STORED_REPLICATES = "tests/stored/format1/replicates.parquet"
COMMANDS = {
    "jackknife by group": ["jackknife", QUEUES, "mean", "sd", "--by", "queue"],
    "jackknife normal": ["jackknife", CITIES, "mean(x) / mean(u)", "--interval", "normal", "--center", "estimate"],
    "jackknife delete": ["jackknife", SPATIAL, "median(a)", "--delete", "9", "--subsets", "3000", "--seed", "2"],
    "jackknife cluster": ["jackknife", GRASS, "mean(biomass)", "--cluster", "planting", "--level", "0.9"],
    "jackknife blocks": ["jackknife", SPATIAL, "corr(a, b)", "--blocks", "3", "--no-circular"],
    "jackknife threshold": ["jackknife", SPATIAL, "mean(a)", "--threshold", "1"],
    **{
        f"bootstrap {interval}": ["bootstrap", CITIES, "mean(x) / mean(u)", "--interval", interval, "--seed", "1"]
        for interval in INTERVALS
    },
    "bootstrap by group": ["bootstrap", QUEUES, "sd", "median", "--by", "queue", "--resamples", "999", "--seed", "3"],
    "bootstrap cluster": ["bootstrap", GRASS, "mean(biomass)", "--cluster", "planting", "--seed", "4"],
    "bootstrap blocks": ["bootstrap", SPATIAL, "mean(a)", "--blocks", "4", "--no-circular", "--seed", "5"],
    "bootstrap threshold": ["bootstrap", SPATIAL, "mean(a)", "--threshold", "1", "--seed", "6"],
    "compare": ["compare", GRASS, "cv", "mean", "--by", "planting", "--pooled"],
    "compare corrected": ["compare", QUEUES, "log_var", "--by", "queue", "--center", "corrected", "--pooled"],
    "summarise": ["summarise", STORED_REPLICATES],
    "summarise formula": ["summarise", STORED_REPLICATES, "--summary", "rmse", "--summary", "m=median(estimate)"],
}


def command_output(name):
    interval = ["--interval", "bca"] if name.startswith("bootstrap") and "--interval" not in COMMANDS[name] else []
    command = [sys.executable, "-m", "leaveout", *COMMANDS[name], *interval, "--format", "csv"]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout


def study_summary(name, folder):
    command = [sys.executable, "-m", "leaveout", "run", STUDIES[name], "--replicates", str(REPLICATES), "--cores", "1"]
    subprocess.run(command, cwd=folder, capture_output=True, check=True)
    return Path(folder, "results", name, "summary.csv").read_text(encoding="utf-8")


def table(n):
    rng = np.random.default_rng(n)
    x = rng.gamma(2, size=n)
    return {"x": x, "y": x / 2 + rng.gamma(3, size=n)}


def named(data, statistic):
    """A bare name is refused where it could be of x or of y."""
    is_bare = isinstance(data, dict) and isinstance(statistic, str) and statistic.isidentifier()
    return f"{statistic}(x)" if is_bare and statistic not in OF_TWO_COLUMNS else statistic


def is_plain(data, options):
    return "scheme" not in options and not isinstance(data, tuple)


def jackknife(data, statistic, **options):
    textbook = {"scheme": lo.DeleteD(1)} if statistic in ONLY_IN_TEXTBOOK else {}
    result = lo.jackknife(data, named(data, statistic), rng=7, **textbook | options)
    numbers = [result.estimate, result.bias, result.corrected, result.se, result.replicates[:3]]
    numbers += [result.pseudovalues[:3], result.interval(center="corrected")]
    numbers += [result.interval(0.9, dist="normal", center="estimate")]
    if np.all(result.replicates > 0):
        numbers.append(result.interval(center="corrected", transform="log"))
    if is_plain(data, options):
        numbers += [result.se_of_se, result.second_order, result.second_order_quenouille]
        numbers.append(result.interval(center="second_order"))
    return numbers


def bootstrap(data, statistic, intervals=INTERVALS, n_resamples=199, **options):
    result = lo.bootstrap(data, named(data, statistic), n_resamples=n_resamples, rng=7, **options)
    numbers = [result.estimate, result.bias, result.corrected, result.se, result.replicates[:3], result.replicates[-1]]
    numbers += [result.interval(0.9, method=method) for method in intervals]
    if is_plain(data, options):
        numbers += [result.se_of_se_jab, result.se_of_se_corrected]
    return numbers


def equality_test(statistic, center):
    result = lo.equality_test([table(n)["x"] for n in (9, 14, 20)], statistic, center=center, pooled=True)
    return [result.statistic, result.df, result.pvalue]


def summarise():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"method": ["a", "b"] * 60, "replicate": np.arange(120) // 2, "df": 9})
    frame["estimate"] = rng.normal(0.5, 0.3, 120)
    frame["se"] = rng.gamma(9, 0.03, 120)
    frame.loc[[4, 9], "estimate"] = np.nan
    return [lo.summarise(frame, SUMMARIES, by="method", truth=0.5, level=0.9).iloc[:, 2:].to_numpy()]


def library_cases():
    """Functions without arguments, by name. Each gives a list of numbers and arrays."""
    small = table(30)
    schemes = {
        "clusters": lo.Clusters(np.arange(30) ** 2 % 7),
        "blocks": lo.MovingBlocks(4, circular=False),
        "threshold": lo.Threshold(1),
    }
    subsets = {"all subsets": lo.DeleteD(2), "random subsets": lo.DeleteD(12, n_subsets=300)}
    others = {
        "a callable": (small["x"], lambda x: [x.mean(), x.std()]),
        "a callable of a DataFrame": (pd.DataFrame(small), lambda frame: frame.x.corr(frame.y)),
        "a function of NumPy": (small["x"], np.var),
        "two samples": ((small["x"], table(17)["y"]), "mean(x) - median(y)"),
        "a callable of two samples": ((small["x"], table(17)["y"]), lambda x, y: x.mean() / y.mean()),
    }
    cases = {"summarise": summarise}
    for function in (jackknife, bootstrap):
        kind = function.__name__
        for formula in FORMULAS:
            cases[f"{kind} of {formula}"] = partial(function, small, formula)
        for name, (data, statistic) in others.items():
            cases[f"{kind} of {name}"] = partial(function, data, statistic)
        for name, scheme in (schemes | subsets if function is jackknife else schemes).items():
            for formula in ("mean", "corr", "median"):
                cases[f"{kind} of {formula} with {name}"] = partial(function, small, formula, scheme=scheme)
            cases[f"{kind} of a callable with {name}"] = partial(function, *others["a callable"], scheme=scheme)
        cases[f"{kind} with a gap"] = partial(function, [*small["x"], np.nan], "sd", nan_policy="omit")
    # These sizes take random words of 16 and of 32 bits, and more than one round of draws.
    for n, n_resamples in [(300, 4000), (1500, 999), (5000, 499), (70_000, 39)]:
        for formula in ("mean", "sd", "median"):
            case = partial(bootstrap, table(n), formula, ["bca", "percentile"], n_resamples)
            cases[f"bootstrap of {formula} of {n} rows"] = case
    cases["jackknife of sd of 1500 rows"] = partial(jackknife, table(1500), "sd")
    many = lo.DeleteD(200, n_subsets=50)
    cases["jackknife of 1500 rows with random subsets"] = partial(jackknife, table(1500), "median", scheme=many)
    for statistic in ("mean", "cv", "log_var"):
        for center in ("estimate", "corrected"):
            cases[f"equality of {statistic} by {center}"] = partial(equality_test, statistic, center)
    counts = np.round(small["x"])
    for population in ("normal", "exponential", "poisson"):
        cases[f"exact {population} interval"] = partial(lo.exact_sd_interval, counts, population, 0.9)
    return cases


def library_numbers(case):
    with warnings.catch_warnings(action="ignore", category=lo.ResamplingWarning):
        return np.concatenate([np.ravel(part) for part in case()]).astype(float).tolist()


def store(folder):
    lines = [f"{json.dumps(name)}: {json.dumps(library_numbers(case))}" for name, case in library_cases().items()]
    (folder / "library.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    outputs = {name: command_output(name) for name in COMMANDS}
    (folder / "commands.json").write_text(json.dumps(outputs, indent=0) + "\n")
    for name in STUDIES:
        with tempfile.TemporaryDirectory() as scratch:
            (folder / f"{name}.csv").write_text(study_summary(name, scratch), encoding="utf-8")


if __name__ == "__main__":
    store(Path(sys.argv[1]))
