"""A bad study is refused when it is planned, with its line and the cure."""

import re
import resource

import pytest
from studies import command, plan_study, run_study, write_study

from leaveout.errors import InputError
from leaveout.runner.stages import steps_of
from leaveout.study.sharding import cut_as_given

GOOD = """\
seed: 1
replicates: 100
grid:
  population: ["norm(0, 1)"]
  n: [5, 10]
statistics: [mean]
methods:
  jack: jackknife
truth: 0
summaries: [bias]
"""
CODE = """
def draw(rng, n): return rng.normal(size=n)
def needs(data, alpha): return data.mean()
def spread(data): return {"estimate": data.mean(), "width": data.std()}
def erring(data): return {"estimate": data.mean(), "error": 1}
"""
CASES = [
    (
        "  jack: jackknife\n",
        "  own: {use: f.py:needs, vary: {alpha: [1, 2]}}\nfigures: {f: {x: n}}\n",
        9,
        "one for each alpha. Show that too, choose one level with `where` or name it",
    ),
    ("replicates:", "replicats:", 2, "no key 'replicats'. Did you mean 'replicates'"),
    ("seed: 1", "seed: 1\nseed: 2", 2, "given twice, first on line 1"),
    ("seed: 1", "seed: -1", 1, "seed must be greater than or equal to 0"),
    ("seed: 1", "level: 95", 1, "level must be less than 1"),
    ("seed: 1", "seed: !!python/name:os.system", 1, "tag .* is not allowed"),
    ("seed: 1", "constants: &a {x: *a}", 1, "holds itself"),
    ("seed: 1", "title: a: b", 1, "not YAML.* quotes"),
    ("  n: [5", "\tn: [5", 5, "not YAML.* tabs"),
    ("[5, 10]", "[5, 10", 5, "not YAML.* brackets"),
    ("replicates: 100\n", "", 1, "needs the key 'replicates'"),
    ("100", "many", 2, "replicates must be a whole number or a mapping"),
    ("100", "0", 2, "replicates must be greater"),
    ("100", "{min: 100, max: 50, mcse: {bias: 0.1}}", 2, "max must be at least min"),
    ("100", "{min: 100, max: 500, mcse: {bais: 0.1}}", 2, "Did you mean 'bias'"),
    ("100", "{min: 100, mx: 500, mcse: {bias: 0.1}}", 2, "Did you mean 'max'"),
    ("100", "1e8\nshard: {}", 3, r"400,000 jobs.*shard: \{replicates: 8000, scenarios: 1\}"),
    ("100", "1e11", 2, "400,000 jobs.*Ask for fewer"),
    ('["norm(0, 1)"]', "[norm(0, 1)]", 4, "splits this at the comma. Put it in quotes"),
    ('["norm(0, 1)"]', "{a: norm(0, 1)}", 4, "splits this at the comma"),
    ("norm(0, 1)", "normal(0, 1)", 4, "Did you mean 'norm'"),
    ("norm(0, 1)", "norm(0, -1)", 4, "out of range"),
    ("norm(0, 1)", "binom(5, 2)", 4, "out of range"),
    ("norm(0, 1)", "gamma(scale=2)", 4, "gamma takes a, loc and scale"),
    ("norm(0, 1)", "norm(mu, 1)", 4, "'mu' is no numeric factor"),
    ('  population: ["norm(0, 1)"]\n', "", 3, "needs `generate.* or population"),
    ("[5, 10]", "10", 5, "grid.n must be a list or a mapping"),
    ("[5, 10]", "[]", 5, "something in it"),
    ("[5, 10]", "[5, 5]", 5, "level 5 twice"),
    ("[5, 10]", "[5, 2.5]", 5, "whole number"),
    ("[5, 10]", "[5, 1]", 8, "at least 2 rows.* n=1"),
    ("n: [5, 10]", "sizes: [5, 10]", 5, "each level must be a list"),
    *[
        ("  n: [5, 10]", f"  n: [5]\n  {name}: [1]", 6, f"factor '{name}' has the name of .* Rename")
        for name in ["estimate", "method", "value", "corrected", "rng", "n_label"]
    ],
    ("truth: 0", "truth: 0\nconstants: {n: 3}", 10, "constant 'n' has the name of the factor on line 5"),
    ("jackknife\n", "{use: jackknife, dist: t}\nconstants: {dist: 3}\n", 9, "an option of the method jack"),
    ("truth: 0", "cases:\n- {a: 1, b: 2}\n- {a: 2}", 11, "every case needs"),
    ("truth: 0", "cases:\n- {a: 1}\n- {a: 1}", 11, "given twice"),
    ("truth: 0", "exclude: n > 0", 9, "drops every scenario"),
    ("truth: 0", "exclude: m > 0", 9, "no factor 'm'"),
    ("truth: 0", "exclude: population > 0", 9, "labels that are no numbers"),
    ("truth: 0", 'exclude: population == "norm"', 9, "has no level 'norm'"),
    ("truth: 0", "exclude: n in [5, 6]", 9, "write a in"),
    ("truth: 0", "truth: (population == 'a') * 2", 9, "write a function"),
    (
        "jack: jackknife\ntruth: 0\nsummaries: [bias]",
        "j-k: jackknife\nsummaries: [s: mean(j-k.se)]",
        9,
        "`j-k.estimate`",
    ),
    ("truth: 0", "inputs: {cohort: nowhere.csv}", 9, "cannot be read"),
    ("truth: 0", "truth: mu", 9, "'mu' is no numeric factor"),
    ("truth: 0", "truth: {man: 0}", 9, "Did you mean 'mean'"),
    ("truth: 0\n", "", 9, "Add `truth:`"),
    ("[mean]", "[maen]", 6, "Did you mean 'mean'"),
    ("[mean]", "[mean(y)]", 6, "no column 'y'"),
    ("statistics: [mean]\n", "", 7, "needs statistics"),
    ("jackknife", "jacknife", 8, "Did you mean 'jackknife'"),
    ("jackknife", "{use: jackknife, se_of_sd: true}", 8, "Did you mean 'se_of_se'"),
    ("jackknife", "{use: jackknife, se_of_se: yes}", 8, "true or false"),
    ("jackknife", "{use: jackknife, statistics: [sd]}", 8, "no statistic 'sd'"),
    ("jackknife", "{use: jackknife, scheme: DeleteD(n)}", 8, "at least 6 rows"),
    ("jackknife", "{use: jackknife, scheme: DeleteD(n / 2)}", 8, "d must be a whole number"),
    ("jackknife", "{use: jackknife, scheme: DeleteD()}", 8, r"write DeleteD\(d\)"),
    ("jackknife", "{use: jackknife, scheme: Blocks(2)}", 8, "Did you mean 'MovingBlocks'"),
    ("jackknife", "{use: jackknife, scheme: DeleteD(2), se_of_se: true}", 8, "cannot be combined"),
    ("jackknife", "\n    use: bootstrap\n    vary:\n      interval:\n      - bca\n      - bc", 13, "interval must be"),
    ("jackknife", "equality_test", 8, "needs groups"),
    ("jackknife", "g.py:draw", 8, "no file g.py"),
    ("jackknife", "f.py:sprea", 8, "Did you mean 'spread'"),
    ("jackknife", "f.py:needs", 8, "asks for 'alpha'"),
    ("jackknife", "{use: f.py:needs, alfa: 1}", 8, "Did you mean 'alpha'"),
    ("[bias]", "[bais]", 10, "Did you mean 'bias'"),
    ("[bias]", "\n- bias\n- own: mean(estimat)", 12, "no method can give.*'estimat'"),
    ("[bias]", "\n- own: mean(se) - estimate", 11, "Reduce it"),
    ("[bias]", "\n- own: mean(other.se)", 11, "no method can give"),
    ("[bias]", "[bias, bias]", 10, "name of its own"),
    ("seed: 1", "tables: {t: {rows: [method], columns: [summary]}}", 1, "one for each n"),
    ("seed: 1", "tables: {t: {rows: [n], colums: [summary]}}", 1, "Did you mean 'columns'"),
    ("seed: 1", "tables: {t: {where: {n: [7]}}}", 1, "n has no level '7'"),
    ("seed: 1", "tables: {values: {}}", 1, "another file has that name"),
    ("seed: 1", "figures: {f: {x: m, y: bias}}", 1, "no factor 'm'"),
    ("truth: 0\nsummaries: [bias]", "figures: {f: {kind: zip}}", 9, "zip plot needs `truth`"),
    ("seed: 1", "published: nowhere.csv", 1, "no file nowhere.csv"),
]


@pytest.mark.parametrize(("old", "new", "line", "message"), CASES)
def test_a_fault_is_named_with_its_line(tmp_path, old, new, line, message):
    assert old in GOOD
    with pytest.raises(InputError, match=f"study.yaml, line {line}: .*{message}"):
        plan_study(write_study(tmp_path, GOOD.replace(old, new), CODE))


@pytest.mark.parametrize(
    ("new", "line", "message"),
    [
        ("f.py:spread\nconstants: {width: 3}", 9, "'width' has the name of a column of jack"),
        ("f.py:erring", 8, "returns 'error'"),
    ],
)
def test_a_column_whose_name_is_taken_is_refused_once_it_is_returned(tmp_path, new, line, message):
    with pytest.raises(InputError, match=f"study.yaml, line {line}: .*{message}"):
        run_study(write_study(tmp_path, GOOD.replace("jackknife", new), CODE))


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("def f(:", "f.py, line 2: SyntaxError"),
        ("x = 1\nimport nowhere", "f.py, line 3: ModuleNotFound"),
        ("exit()", "SystemExit"),
    ],
)
def test_a_file_that_cannot_be_imported_is_named(tmp_path, code, message):
    with pytest.raises(InputError, match=f"line 8: .*{message}"):
        plan_study(write_study(tmp_path, GOOD.replace("jackknife", "f.py:f"), code))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("n,published\n5,0.1", "line 1: there is no column 'replicates'"),
        ("N;Published;Replicates\n5;0.1;100\n7;0.1;100", "line 3: n has no level '7'"),
        ("n,published,replicates\n5,0.1,100\n7,0.1,100", "line 3: n has no level '7'"),
        ("n,published,replicates\n5,0.1,100\n10,high,100", "line 3: column 'published' holds 'high'"),
        ("source,published,replicates\nTable 1,0.1,100", "line 2: .*Add a column 'n'"),
    ],
)
def test_a_fault_in_the_published_file_is_named(tmp_path, rows, message):
    (tmp_path / "p.csv").write_text(rows)
    with pytest.raises(InputError, match=f"p.csv, {message}"):
        plan_study(write_study(tmp_path, GOOD + "published: p.csv"))


def test_a_label_of_two_sizes_is_no_number_in_a_condition(tmp_path):
    text = GOOD.replace("n: [5, 10]", 'n: {"100_200": 5, "200_400": 10}') + "exclude: n > 150000"
    with pytest.raises(InputError, match="n has labels that are no numbers"):
        plan_study(write_study(tmp_path, text))


def test_the_advised_shard_is_accepted(tmp_path):
    text = GOOD.replace("100", "123456789").replace("[5, 10]", "[5, 6, 7]")
    with pytest.raises(InputError) as refused:
        plan_study(write_study(tmp_path, text + "shard: {}"))
    plan = plan_study(write_study(tmp_path, text + re.search("`(shard: .*)`", str(refused.value))[1]))
    assert 2 * len(cut_as_given(plan.parts(plan.counts()), plan.study.spec.shard)) <= 50_000


@pytest.mark.parametrize(("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")])
def test_a_file_saved_on_another_system_is_the_same_study(tmp_path, encoding, end):
    path = write_study(tmp_path, GOOD)
    expected = steps_of(plan_study(path))["summarise"].fingerprint
    path.write_bytes(GOOD.replace("\n", end).encode(encoding))
    assert steps_of(plan_study(path))["summarise"].fingerprint == expected


LAUGHS = "constants:\n  a0: &a0 [x, x]\n" + "".join(f"  a{i}: &a{i} [*a{i - 1}, *a{i - 1}]\n" for i in range(1, 45))
MERGES = "constants:\n  a0: &a0 {x: 1}\n" + "".join(
    f"  a{i}: &a{i} {{<<: [*a{i - 1}, *a{i - 1}]}}\n" for i in range(1, 24)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD + "#" * 1_000_000, "1 MB"),
        (GOOD + LAUGHS, "aliases expand"),
        (GOOD + MERGES, "aliases expand"),
        (GOOD + "constants: " + "[" * 5000, "levels deep"),
        (GOOD.replace("  n:", "".join(f"  f{i}: [1, 2, 3, 4, 5]\n" for i in range(30)) + "  n:"), "may have 100,000"),
        (GOOD.replace("100", "1e300"), "may have 50,000"),
    ],
    ids=["size", "aliases", "merges", "depth", "scenarios", "jobs"],
)
@pytest.mark.slow
def test_a_limit_is_refused_within_little_memory_and_before_any_job(tmp_path, text, message):
    write_study(tmp_path, text)

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))

    done = command(tmp_path, "run", "study.yaml", code=2, preexec_fn=cap, env={"OPENBLAS_NUM_THREADS": "1"})
    assert re.fullmatch(f"Error: study.yaml, line \\d+: .*{message}.*\n", done.stderr)
    assert not (tmp_path / "results").exists()
