"""Studies with functions in R, run in this process."""

import json
import time

import numpy as np
import pytest
from r_studies import is_running, r_results, write_r_study
from scipy import stats
from studies import edit, plan_study, run_study, wait_for, write_study

from leaveout.errors import EditedDuringRun, InputError, UserFunctionError
from leaveout.reporting.stored import Results
from leaveout.runner.check import try_study
from leaveout.runner.jobs import run_in_this_process
from leaveout.runner.provenance import package_versions
from leaveout.study.load import load_study

pytestmark = pytest.mark.tools

ONE = "replicates: 30\nconstants: {n: 5}\ngenerate: f.R:draw\nmethods: {m: f.R:m}\nsummaries: {mean: mean(estimate)}\n"
DRAW = "draw <- function(n) rnorm(n)\n"


def messages(listed):
    return {message.message: message.count for message in listed}


def test_both_languages_and_the_built_ins_see_the_same_data(tmp_path):
    study = """
    replicates: 40
    constants: {n: 8}
    generate: f.%s:draw
    truth: f.R:centre
    statistics: {mean: mean(y)}
    methods: {r: f.R:m, python: f.py:m, builtin: jackknife}
    """
    r_code = """
    rm(list = ls())
    draw <- function(n) data.frame(y = rexp(n), g = gl(2, n / 2, labels = c("z", "a")))
    centre <- function(data) median(data$y)
    m <- function(data) list(estimate = mean(data$y), se = sd(data$y) / sqrt(8), first = data$y[data$g == "z"][1])
    """
    python_code = """
    import pandas as pd
    def draw(rng, n): return pd.DataFrame({"y": rng.random(n), "g": pd.Categorical(list("zzzzaaaa"), ["z", "a"])})
    def m(data): return {"first": data.y[data.g.cat.codes == 0].iloc[0], "estimate": data.y.median()}
    """
    for suffix in ("R", "py"):
        replicates = r_results(tmp_path / suffix, study % suffix, r_code, python_code).replicates
        r, python, builtin = (replicates[replicates.method == name] for name in ("r", "python", "builtin"))
        assert r["first"].nunique() == 40
        assert r["first"].tolist() == python["first"].tolist()
        np.testing.assert_allclose(r[["estimate", "se"]], builtin[["estimate", "se"]])
        np.testing.assert_allclose(python.estimate, python.truth)


def test_arguments_come_by_name_and_never_by_abbreviation(tmp_path):
    (tmp_path / "table.csv").write_text("x\n42\n")
    study = """
    replicates: 2
    grid: {n: {large: 100000}}
    constants: {sizes: [2, 3]}
    inputs: {table: table.csv}
    generate: {use: f.R:draw, fixed: true}
    statistics: [mean, sd]
    methods: {m: {use: f.R:my.method, trim: 0.25}}
    summaries: {mean: mean(estimate)}
    """
    code = """
    draw <- function() list(fit = lm(mpg ~ wt, mtcars), add = local({ k <- 3; function(x) x + k }))
    my.method <- function(data, statistic, n_label, level, n_resamples = 7, ...) {
      given <- list(...)
      stopifnot(setequal(names(given), c("n", "sizes", "table", "trim")), n_label == "large", level == 0.95)
      stopifnot(given$n * given$n == 1e10, identical(given$sizes, c(2, 3)), read.csv(given$table)$x == 42)
      stopifnot(n_resamples == 7, data$add(1) == 4, nobs(data$fit) == 32)
      match.fun(statistic)(c(1, 3, 5))
    }
    """
    assert r_results(tmp_path, study, code).summary.value.tolist() == [3, 2]
    assert try_study(load_study(tmp_path / "study.yaml")).warnings == []


def test_the_random_numbers_are_uniform_and_unrelated(tmp_path):
    code = "draw <- function() runif(2)\nm <- function(data) c(estimate = data[1], second = data[2], own = runif(1))"
    replicates = r_results(tmp_path, ONE.replace("30", "3000"), code).replicates
    draws = replicates[["estimate", "second", "own"]].to_numpy()
    assert len(np.unique(draws)) == draws.size
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 0.001
    correlations = np.corrcoef(np.hstack([draws[1:], draws[:-1]]).T)
    assert abs(correlations - np.eye(6)).max() < 4 / np.sqrt(3000)


@pytest.mark.parametrize("opening", ["", 'RNGkind("L\'Ecuyer-CMRG", "Box-Muller")'])
def test_no_call_leaves_anything_for_the_next(tmp_path, opening):
    code = f"""
    {opening}
    kinds <- RNGkind()
    offset <- runif(1)
    options(digits = 5)
    draw <- function() rnorm(3)
    m <- function(data) {{
      stopifnot(identical(RNGkind(), kinds), getOption("digits") == 5, is.null(getOption("mine")), file.exists("f.R"))
      first <- rnorm(1)
      RNGkind("Wichmann-Hill", "Box-Muller")
      options(digits = 3, mine = 1)
      setwd("/")
      sum(data) + offset + first + rnorm(1)
    }}
    """
    whole = r_results(tmp_path / "whole", ONE, code).replicates.estimate
    cut = r_results(tmp_path / "cut", ONE + "shard: {replicates: 7}", code).replicates.estimate
    assert whole.nunique() == 30
    assert whole.tolist() == cut.tolist()


def test_conditions(tmp_path, capsys):
    code = """
    m <- function(data) {
      print("printed")
      message("told")
      suppressWarnings(warning("hidden"))
      try(stop("caught"), silent = TRUE)
      warning("always")
      if (data[1] > 0) stop("it is\\npositive")
      data[1]
    }
    first <- function(data) data[1]
    """
    study = write_r_study(tmp_path, ONE.replace("{m: f.R:m}", "{m: f.R:m, first: f.R:first}"), DRAW + code)
    plan = plan_study(study)
    run_in_this_process(plan)
    printed = capsys.readouterr()
    assert (printed.out.count('[1] "printed"'), printed.err.count("told")) == (30, 30)
    results = Results.in_folder(plan.layout.folder)
    positive = (
        r_results(tmp_path, study.read_text(), DRAW + code).replicates.query("method == 'first'").estimate > 0
    ).sum()
    assert messages(results.losses) == {"Error: it is positive": positive}
    assert messages(results.warnings) == {"Warning: always": 30}


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        (
            'm <- function(data) inner(data)\ninner <- function(x) log(x, "a")',
            r'(?s)first 20 replicates.*\n  m\(data = data\)\n  inner\(data\)\n  log\(x, "a"\)\n.*leaveout replay',
        ),
        ("m <- function(data) m(data)", "infinite recursion|C stack"),
        ("m <- function(data) invisible(NULL)", "returned NULL"),
        ("options(warn = 2)\nm <- function(data) log(-1)", "converted from warning"),
        ('m <- function(data) { message("bye"); quit() }', r"(?s)method m crashed on replicate 1\b.*R ended.*bye"),
    ],
)
def test_a_bug_stops_the_run(tmp_path, code, expected):
    with pytest.raises(UserFunctionError, match=expected):
        r_results(tmp_path, ONE, DRAW + code)


def test_running_out_of_memory_is_no_failure_of_the_method(tmp_path):
    with pytest.raises(MemoryError):
        r_results(tmp_path, ONE, DRAW + "m <- function(data) numeric(2^50)")


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("m <- function(data) {\n  1 +* 2\n}", r"f\.R, line 3: unexpected '\*'"),
        ('m <- function(data) 1\n\nstop("no")', r"f\.R, line 4: Error: no"),
        ('m <- function(data) 1\nsource("other.R")', r"other\.R.*2.*unexpected"),
        ("mm <- function(data) 1", "no function 'm'. Did you mean 'mm'"),
        ("library(nowhere)\nm <- function(data) 1", r"needs the R package nowhere.*install\.packages"),
        ("m <- function(data) { require(nowhere); 1 }", "needs the R package nowhere"),
        ("m <- function(data) nowhere::fit(data)", "needs the R package nowhere"),
        ("m <- function(data, nn) 1", "asks for 'nn'.*Did you mean 'n'"),
        ("m <- function(data, rng) 1", "R's own generator is set"),
        ("quit()", "ends R as it loads"),
    ],
)
def test_bad_input_is_refused_before_any_job(tmp_path, code, expected):
    (tmp_path / "other.R").write_text("a <- 1\nb <- )\n")
    with pytest.raises(InputError, match=expected):
        plan_study(write_r_study(tmp_path, ONE, DRAW + code))


def test_an_argument_that_cannot_be_carried_is_refused_before_any_job(tmp_path):
    study = write_r_study(tmp_path, ONE.replace("n: 5", f"n: {2**60}"), DRAW + "m <- function(data) 1")
    with pytest.raises(InputError, match=r"f\.R:draw cannot be given 'n'.*no whole number as large"):
        plan_study(study)


def test_a_late_call_fails_alone_and_its_r_ends(tmp_path):
    code = """
    Sys.sleep(0.6)  # loading does not count
    m <- function(data) {
      if (data[1] > 1) {
        cat(Sys.getpid(), "", file = "late", append = TRUE)
        repeat NULL
      }
      data[1] + runif(1)
    }
    """
    limited = r_results(tmp_path, ONE.replace("m: f.R:m", "m: {use: f.R:m, timeout: 0.5}"), DRAW + code).replicates
    free = r_results(tmp_path / "free", ONE, DRAW + "m <- function(data) ifelse(data[1] > 1, NA, data[1] + runif(1))")
    np.testing.assert_array_equal(limited.estimate, free.replicates.estimate)
    late = (tmp_path / "late").read_text().split()
    assert 0 < len(late) == limited.estimate.isna().sum()
    wait_for(lambda: not any(map(is_running, late)))


def test_provenance_has_the_versions_and_rs_time(tmp_path):
    code = """
    m <- function(data) {
      end <- proc.time()[[1]] + 0.02
      while (proc.time()[[1]] < end) sum(1:1000 + 0)
      MASS::huber(data)$mu
    }
    """
    study = write_r_study(tmp_path, ONE.replace("{m: f.R:m}", "{m: f.R:m, t: {use: f.R:m, timeout: 60}}"), DRAW + code)
    start = time.monotonic()
    provenance = json.loads(run_study(study, until="report").layout.provenance.read_text())
    assert {"R", "MASS (R)"} <= provenance["packages"].keys()
    for seconds in provenance["cpu_seconds"]["methods"].values():
        assert 30 * 0.019 < seconds < time.monotonic() - start


def test_check_catches_what_is_kept_between_calls(tmp_path):
    study = write_r_study(tmp_path, ONE, DRAW + "k <- 0\nm <- function(data) k <<- k + 1")
    with pytest.raises(InputError, match="gave different results"):
        try_study(load_study(study))


@pytest.mark.parametrize("limit", ["", ", timeout: 60"])
def test_a_crash_names_its_place(tmp_path, limit):
    study = ONE.replace("constants: {n: 5}", "grid: {n: [5]}").replace("m: f.R:m", f"m: {{use: f.R:m{limit}}}")
    crash = "k <- 0\n%s <- function(n) if ((k <<- k + 1) == 7) tools::pskill(Sys.getpid(), 9) else 1\n"
    with pytest.raises(UserFunctionError, match=r"(?s)n=5, the method m crashed on replicate 7\b.*--save data\.rds"):
        r_results(tmp_path, study, DRAW + crash % "m")
    with pytest.raises(UserFunctionError, match="The generator crashed on replicate 7 of n=5"):
        r_results(tmp_path, study, crash % "draw" + "m <- identity")


# Setups, several methods from one call, and batches


def test_setups_pass_between_the_languages_and_no_call_changes_them(tmp_path):
    study = """
    replicates: 12
    grid: {n: [4, 6]}
    setup: {design: f.R:make_design, box: f.R:make_box, beta: f.py:make_beta, target: f.R:make_target}
    generate: f.R:draw
    truth: target
    methods: {r: f.R:ols, python: f.py:ols}
    shard: {replicates: 5}
    summaries: [bias]
    """
    r_code = """
    make_design <- function(n) cbind(1, rnorm(n))
    make_box <- function() list2env(list(k = 0))
    make_target <- function(beta) beta
    draw <- function(design, beta) drop(design %*% beta) + rnorm(nrow(design))
    ols <- function(data, design, box) {
      box$k <- box$k + 1
      list(estimate = qr.solve(design, data), corner = design[1, 2], k = box$k)
    }
    """
    python_code = """
    def make_beta(): return np.array([1.0, 2.0])
    def ols(data, design): return {"estimate": np.linalg.lstsq(design, data)[0], "corner": design[0, 1], "k": 1}
    """
    replicates = r_results(tmp_path, study, r_code, python_code).replicates
    r, python = (replicates[replicates.method == name] for name in ("r", "python"))
    np.testing.assert_allclose(r[["estimate", "corner", "k"]], python[["estimate", "corner", "k"]])
    assert r.corner.nunique() == 2
    assert (r.truth == r.statistic.astype(int)).all()
    assert set(r.statistic) == {"1", "2"}


def test_gives_only_timing_and_text(tmp_path):
    study = """
    replicates: 20
    grid: {n: [4, 6]}
    timing: true
    generate: f.R:draw
    methods:
      both: {use: f.R:both, gives: [least, most], only: n > 5}
      slow: f.R:slow
    summaries: {mean: mean(estimate), share: mean(sign == "négatif")}
    """
    code = """
    both <- function(data) list(least = c(estimate = min(data)), most = data.frame(estimate = max(data)))
    slow <- function(data) {
      Sys.sleep(0.02)
      list(estimate = data[1], sign = if (data[1] < 0) "négatif" else NA_character_)
    }
    """
    replicates = r_results(tmp_path, study, DRAW + code).replicates
    least, most, slow = (replicates[replicates.method == name] for name in ("least", "most", "slow"))
    assert set(least.n) == set(most.n) == {6}
    assert (least.estimate.to_numpy() < most.estimate.to_numpy()).all()
    assert (slow.sign == "négatif").tolist() == (slow.estimate < 0).tolist()
    assert slow.seconds.min() >= 0.02 > least.seconds.median() > 0


BATCHES = """
draw <- function(size, n) list(x = matrix(rnorm(size * n), size), y = matrix(runif(size * 2), size))
require_small <- function(x) if (any(x > 2.5)) stop("too large")
single <- function(data) {
  require_small(data$x)
  list(estimate = c(x = mean(data$x), y = mean(data$y)), se = data$y, df = 3)
}
batch <- function(data) {
  require_small(data$x)
  list(estimate = cbind(x = rowMeans(data$x), y = rowMeans(data$y)), se = data$y, df = 3)
}
short <- function(data) mean(data$x)
"""


def test_a_batch_gives_what_single_calls_give(tmp_path):
    study = """
    replicates: 130
    constants: {n: 5}
    generate: {use: f.R:draw, batch: true}
    methods: {single: f.R:single, batch: {use: f.R:batch, batch: true}}
    summaries: {mean: mean(estimate)}
    """
    whole = r_results(tmp_path / "whole", study, BATCHES).replicates
    single, batch = (whole[whole.method == name][["estimate", "se", "df"]] for name in ("single", "batch"))
    assert 0 < single.estimate.isna().sum() < 30
    np.testing.assert_allclose(single, batch)
    assert r_results(tmp_path / "cut", study + "shard: {replicates: 70}", BATCHES).replicates.equals(whole)
    with pytest.raises(InputError, match="one value as 'estimate', for a batch of 100"):
        r_results(tmp_path / "short", study.replace("f.R:batch", "f.R:short"), BATCHES)


# What runs again

FILE = """
library(splines)
source("helpers.R")
WEIGHT <- 2
draw <- function(n) rnorm(n)
a <- function(data) WEIGHT * shared(data)
b <- function(data, kind) do.call(kind, list(data)) %plus% 0.1
by_text <- function(x) x[1]
`%plus%` <- function(x, y) x + y
summary.fit <- function(object) 1
unused.helper <- function() nowhere::f()
if (interactive()) a(draw(3))
"""
TWO = ONE.replace("{m: f.R:m}", "{a: f.R:a, b: {use: f.R:b, kind: by_text}}")


def codes(study):
    return {function.name: function.code for function in load_study(study).functions}


def test_an_edit_changes_only_the_functions_that_it_reaches(tmp_path):
    study = write_r_study(tmp_path, TWO, FILE)
    (tmp_path / "helpers.R").write_text('shared <- function(x) sum(x)\nTABLE <- read.csv(paste0("t", ".csv"))\n')
    (tmp_path / "t.csv").write_text("x\n1\n")
    everything = {"draw", "a", "b"}
    before = codes(study)
    for file, old, new, changed in [
        ("f.R", "WEIGHT * shared(data)", "# why\n  WEIGHT *\n shared( data )", set()),
        ("f.R", "nowhere::f()", "2", set()),
        ("f.R", "draw(3)", "draw(4)", set()),
        ("f.R", "WEIGHT <- 2", "WEIGHT <- 2.0000000000000004", {"a"}),
        ("helpers.R", "sum(x)", "max(x)", {"a"}),
        ("f.R", "x[1]", "x[2]", {"b"}),
        ("f.R", "x + y", "x - y", {"b"}),
        ("f.R", "function(object) 1", "function(object) 2", everything),
        ("f.R", "library(splines)", "library(stats4)", everything),
        ("t.csv", "1", "2", set()),
        ("f.R", "WEIGHT *", "TABLE$x * WEIGHT *", {"a"}),
        ("t.csv", "2", "3", {"a"}),
        ("f.R", "draw <-", "GRID <- seq(0, 1, 0.1)\nnew <- function(data) GRID\ndraw <-", set()),
        ("f.R", "GRID <-", "old <- options(digits = 3)\nGRID <-", everything),
        ("f.R", "do.call(kind,", 'do.call(paste0("by_", "text"),', {"b"}),
        ("study.yaml", "kind: by_text", "kind: 1", set()),
        ("f.R", "x[2]", "x[3]", {"b"}),
        ("f.R", "shared( data )", "get(letters[2])(data)", {"a"}),
        ("f.R", "rnorm(n)", "rexp(n)", {"draw", "a"}),
    ]:
        edit(tmp_path / file, old, new)
        after = codes(study)
        assert {name for name in after if after[name] != before[name]} == changed, new
        before = after


def test_a_new_version_of_a_package_or_of_one_that_it_needs_counts(tmp_path, monkeypatch):
    for package, needs in [("outer", "inner (>= 1.0)"), ("inner", "stats")]:
        (tmp_path / "library" / package).mkdir(parents=True)
        (tmp_path / "library" / package / "DESCRIPTION").write_text(
            f"Package: {package}\nVersion: 1.0\nImports: {needs}\n"
        )
    monkeypatch.setenv("R_LIBS", str(tmp_path / "library"))
    study = write_r_study(tmp_path, ONE, DRAW + "m <- function(data) outer::f(data)")
    before = codes(study)
    edit(tmp_path / "library/inner/DESCRIPTION", "1.0", "1.1")
    after = codes(study)
    assert after["draw"] == before["draw"]
    assert after["m"] != before["m"]
    edit(tmp_path / "library/inner/DESCRIPTION", "Imports", "Built: R 4.2.2; ; 2026-01-01; unix\nImports")
    assert codes(study)["m"] != after["m"]


def test_a_package_whose_presence_is_tested_may_be_missing(tmp_path):
    code = 'm <- function(data) if (requireNamespace("nowhere", quietly = TRUE)) nowhere::f(data) else 7'
    assert r_results(tmp_path, ONE, DRAW + code).summary.value.tolist() == [7]


def test_an_edit_during_the_run_is_refused_unless_it_changes_nothing(tmp_path):
    study = write_r_study(tmp_path, ONE, DRAW + "m <- function(data) sum(data)")
    plan = plan_study(study)
    edit(tmp_path / "f.R", "sum", "max")
    with pytest.raises(EditedDuringRun, match=r"f\.R:m"):
        run_in_this_process(plan)
    edit(tmp_path / "f.R", "max(data)", "sum(data)  # as before")
    run_in_this_process(plan)
    assert plan.layout.summary.exists()


def test_a_cache_that_the_file_writes_as_it_loads_reruns_nothing(tmp_path):
    code = 'if (!file.exists("k.rds")) saveRDS(1, "k.rds")\nk <- readRDS("k.rds")\nm <- function(data) k\n'
    study = write_r_study(tmp_path, ONE, DRAW + code + 'cat(Sys.getpid(), file = "log.txt")')
    assert codes(study) == codes(study)


@pytest.mark.parametrize(
    "code",
    [
        'm <- function(data) scan(paste0("t", ".csv"), quiet = TRUE)',
        'm <- function(data) as.numeric(system("cat t.csv", intern = TRUE))',
        'm <- function(data) { source("params.R", local = TRUE); k }',
        'm <- function(data) as.numeric(Sys.getenv("SHIFT"))',
        'cfg <- source("config.R")$value\nm <- function(data) cfg$k',
        'e <- new.env()\nsource("params.R", local = e)\nm <- function(data) e$k',
        'make <- function(k, ...) function(data) k + sum(...)\nm <- make(0, scan("t.csv", quiet = TRUE))',
        'k <- list(new("externalptr"), scan("t.csv", quiet = TRUE))\nm <- function(data) k[[2]]',
    ],
)
def test_a_function_runs_again_when_what_it_reads_changes(tmp_path, monkeypatch, code):
    for number in (1, 2):
        (tmp_path / "t.csv").write_text(f"{number}\n")
        (tmp_path / "params.R").write_text(f"k <- {number}")
        (tmp_path / "config.R").write_text(f"list(k = {number})")
        monkeypatch.setenv("SHIFT", str(number))
        assert r_results(tmp_path, ONE, DRAW + code).summary.value.tolist() == [number]


def test_a_copy_of_the_project_has_the_same_fingerprints(tmp_path):
    code = """
    PLACES <- c(getwd(), normalizePath(".."), file.path(getwd(), "t.csv"), tempdir())
    START <- Sys.time()
    FIT <- lm(mpg ~ wt, mtcars)
    Box <- setRefClass("Box", fields = list(k = "numeric"))
    m <- function(data) list(PLACES, START, FIT, Box$new(), median)
    """
    first, second = (write_r_study(tmp_path / folder / "study", ONE, DRAW + code) for folder in ("one", "far/away"))
    assert codes(first) == codes(second)


def test_the_provenance_has_both_versions_of_a_package(tmp_path):
    for name, version in [("f", "1.0"), ("g", "2.0")]:
        (tmp_path / name / "mine").mkdir(parents=True)
        (tmp_path / name / "mine" / "DESCRIPTION").write_text(f"Package: mine\nVersion: {version}\n")
        (tmp_path / f"{name}.R").write_text(f'.libPaths("{name}")\n{DRAW}m <- function(data) mine::f(data)')
    study = load_study(write_study(tmp_path, ONE.replace("{m: f.R:m}", "{f: f.R:m, g: g.R:m}")))
    assert package_versions(study)["mine (R)"] == "1.0 and 2.0"


def test_a_package_that_an_renv_project_lacks_names_its_library(tmp_path):
    (tmp_path / "renv.lock").write_text("{}")
    with pytest.raises(InputError, match=r"package nowhere.*renv::restore.*R_LIBS"):
        plan_study(write_r_study(tmp_path, ONE, DRAW + "library(nowhere)\nm <- identity"))


def test_a_method_may_leave_sinks_and_close_all_connections_and_sees_no_arguments(tmp_path):
    code = """
    stopifnot(length(commandArgs(TRUE)) == 0)
    closeAllConnections()
    m <- function(data) {
      stopifnot(sink.number() == 0, sink.number("message") == 2)
      if (data[2] > 1) closeAllConnections()
      sink("log.txt")
      sink(file("messages.txt", "w"), type = "message")
      if (data[1] > 0) stop("positive")
      data[1]
    }
    """
    errors = r_results(tmp_path, ONE, DRAW + code).replicates.error
    assert set(errors.dropna()) == {"Error: positive"}


def test_a_fit_with_only_an_intercept_gives_what_its_data_frame_gives(tmp_path):
    code = """
    fit <- function(y) if (y[1] > 0) lm(y ~ 1) else lm(y ~ seq_along(y))
    m <- function(data) list(estimate = coef(fit(data)), se = sqrt(diag(vcov(fit(data)))))
    frame <- function(data) as.data.frame(m(data))
    """
    rows = r_results(tmp_path, ONE.replace("{m: f.R:m}", "{m: f.R:m, frame: f.R:frame}"), DRAW + code).replicates
    by_list, by_frame = (rows[rows.method == name][["statistic", "estimate", "se"]] for name in ("m", "frame"))
    assert by_list.reset_index(drop=True).equals(by_frame.reset_index(drop=True))


def test_mclapply_is_refused_with_the_generator_that_makes_it_repeatable(tmp_path):
    code = DRAW + "m <- function(data) parallel::mclapply(1:2, function(i) runif(1), mc.cores = 2)[[2]]"
    study = ONE.replace("30", "3")
    with pytest.raises(InputError, match="L'Ecuyer-CMRG"):
        try_study(load_study(write_r_study(tmp_path, study, code)))
    cured = load_study(write_r_study(tmp_path, study, f'RNGkind("L\'Ecuyer-CMRG")\n{code}'))
    assert all(cell.mcse > 0 for cell in try_study(cured).cells)
