"""Users' generators, methods and truths."""

import numpy as np
import pandas as pd
import pytest
from studies import edit, plan_study, results_of, run_study, write_study

import leaveout as lo
from leaveout.errors import InputError, UserFunctionError
from leaveout.reporting.stored import Results

NORMAL = 'replicates: 60\nconstants: {population: "norm(0, 1)", n: 5}\n'
ONE = NORMAL + "methods: {m: f.py:m}\ntruth: 0\n"


def test_a_function_gets_what_it_asks_for(tmp_path):
    (tmp_path / "cohort.csv").write_text("7")
    text = """
    replicates: 2
    level: 0.9
    grid: {size: {small: 3}}
    cases: [{weights: [1, 2]}]
    constants: {shift: 0.5}
    inputs: {cohort: cohort.csv}
    generate: f.py:draw
    methods: {m: {use: f.py:m, trim: 0.25, vary: {power: [2, 3]}}}
    summaries: [empirical_se]
    """
    code = """
    def draw(size, size_label): return [size, size_label]
    def m(sample, weights, shift, cohort, trim, power, level, rng, unset=11):
        assert sample == [3, "small"] and weights == [1, 2] and isinstance(rng, np.random.Generator)
        weights.clear(), sample.clear()
        return {"estimate": shift + int(cohort.read_text()) + trim + level + unset, "p": power}
    """
    rows = results_of(tmp_path, text, code).replicates
    assert list(rows.columns) == ["size", "weights", "power", "method", "replicate", "estimate", "p", "error"]
    assert list(rows.estimate) == [19.65] * 4
    assert list(rows.p) == list(rows.power) == [2, 2, 3, 3]


@pytest.mark.parametrize(
    "expression",
    [
        "np.float32([[1.1, 2], [3, np.nan]])",
        "(np.int8([1, 2]), np.array([True]), np.array(2.5), np.empty(0))",
        "np.array([2**60 + 1])",
        "np.asfortranarray(np.eye(2)[:, ::-1] + [1, 2])",
        "np.ma.array([1.0, 2], mask=[0, 1])",
        "{'a': [1, (2, 'x')], 'b': None}",
        "pd.DataFrame({'g': pd.Categorical(['b', 'a'], ['z', 'b', 'a'], ordered=True), 3: [1, None]}, ['r', 'r'])",
        "pd.Series(pd.to_datetime(['2020-01-01']).tz_localize('UTC'), name='t')",
        "Own(3)",
    ],
)
def test_a_method_gets_the_sample_exactly_as_it_was_generated(tmp_path, expression):
    code = f"""
    import dataclasses, pickle
    import pandas as pd
    @dataclasses.dataclass
    class Own:
        x: int
    def draw(): return {expression}
    def form(x):
        if isinstance(x, pd.DataFrame): return repr((x, x.dtypes.to_dict(), x.index))
        return [form(own) for own in x] if isinstance(x, tuple) else (type(x), repr(x), repr(getattr(x, "strides", 0)))
    def m(data): return form(data) == form(draw())
    """
    text = "replicates: 3\ngenerate: f.py:draw\nmethods: {m: f.py:m}"
    assert list(results_of(tmp_path, text, code).replicates.estimate) == [1, 1, 1]


def test_a_generator_may_use_its_array_again_and_a_method_may_change_its_copy(tmp_path):
    code = """
    BUFFER = np.empty(4)
    def draw(rng): return rng.random(out=BUFFER)
    def m(data, statistic):
        data *= 2
        return data.sum()
    """
    rows = results_of(
        tmp_path, "replicates: 5\ngenerate: f.py:draw\nstatistics: [a, b]\nmethods: {m: f.py:m}", code
    ).replicates
    assert list(rows.estimate[:5]) == list(rows.estimate[5:])
    assert rows.estimate.nunique() == 5


def test_nested_results_fill_statistic_and_a_failure_counts_for_each(tmp_path):
    code = """
    def m(data):
        if data[0] > 1: raise ValueError("no fit")
        return {"slope": {"estimate": data[1], "se": 1}, "sigma": {"estimate": data[2]}}
    """
    text = (
        NORMAL
        + "methods: {m: f.py:m}\ntruth: {slope: 0, sigma: n}\nsummaries: [bias, coverage]\nshard: {replicates: 1}"
    )
    summary, rows = results_of(tmp_path, text, code)
    assert summary[["statistic", "summary"]].to_numpy().tolist() == [
        ["slope", "bias"],
        ["slope", "coverage"],
        ["sigma", "bias"],
    ]
    assert set(summary.n_failed) == {(rows.error == "ValueError: no fit").sum() / 2} != {0}
    assert list(rows.truth) == [0] * 60 + [5] * 60


def test_a_column_on_some_replicates_only_is_kept(tmp_path):
    code = "def m(data): return {'estimate': data[0]} | ({'rare': 1} if data[0] > 1 else {})"
    summary, rows = results_of(tmp_path, ONE + "summaries: [bias, {r: mean(rare)}]\nshard: {replicates: 3}", code)
    assert list(rows.rare.notna()) == list(rows.estimate > 1)
    assert list(summary.n_used) == [60, (rows.estimate > 1).sum()]


def test_an_interval_alone_gives_coverage_and_width(tmp_path):
    code = "def m(data): return dict(low=data[0] - 1, high=data[0] + 1)"
    summary, rows = results_of(tmp_path, ONE + "summaries: [coverage, width]", code)
    assert list(summary.value) == pytest.approx([np.mean((rows.low <= 0) & (rows.high >= 0)), 2])


def test_failures_are_recorded_and_never_drawn_again(tmp_path):
    code = """
    def first(data): return data[0]
    def m(data):
        if data[0] > 1: raise ArithmeticError("too\\nhigh")
        if data[0] < -1: raise SystemExit
        return {"estimate": data[0], "se": np.inf if data[0] > 0 else 1}
    def never(data): raise KeyError(1)
    """
    methods = "methods: {first: f.py:first, m: f.py:m, never: {use: f.py:never, may_fail: true}}\n"
    summary, rows = results_of(tmp_path, NORMAL + methods + "truth: 0\nsummaries: [bias, model_se]", code)
    x = rows.estimate[:60].to_numpy()
    np.testing.assert_array_equal(rows.estimate[60:120], np.where(abs(x) > 1, np.nan, x))
    assert list(summary.n_failed) == [0, sum(abs(x) > 1), sum((x > 0) | (x < -1)), 60, 60]
    failures = {own.message: own.count for own in Results.in_folder(tmp_path / "results/study").failures}
    assert failures == {"ArithmeticError: too high": sum(x > 1), "SystemExit": sum(x < -1), "KeyError: 1": 60}
    (gap,) = Results.in_folder(tmp_path / "results/study").losses[3:]
    infinite = (x > 0) & (x <= 1)
    assert (gap.method, gap.message) == ("m", "No finite value for se")
    assert (gap.count, gap.replicate) == (infinite.sum(), infinite.argmax() + 1)


def test_a_failure_of_the_generator_counts_for_every_method(tmp_path):
    code = "def draw(rng): return rng.random(5) * (1 / int(rng.random() > 0.3))\ndef m(data): return data[0]"
    text = "replicates: 50\ngenerate: f.py:draw\nstatistics: [mean]\nmethods: {m: f.py:m, j: jackknife}"
    summary, rows = results_of(tmp_path, text, code)
    assert set(rows.error.dropna()) == {"The generator failed. ZeroDivisionError: division by zero"}
    assert list(summary.n_failed) == [rows.error.count() / 2] * 3


@pytest.mark.parametrize("shard", [3, 1000])
@pytest.mark.parametrize(
    ("body", "shown"),
    [
        ("data.meen()", 'f.py", line 2, in m.*meen'),
        ("None", "returned None"),
        ("list(data)", "one number"),
        ("{'estimate': 'b'}", "one number"),
        ("{'estimate': data, 'se': data[1:]}", "lengths 4 and 5"),
    ],
)
def test_a_method_that_never_works_stops_the_run(tmp_path, shard, body, shown):
    with pytest.raises(UserFunctionError, match=f"(?s){shown}.*may_fail.*leaveout replay .* --method m --replicate 1"):
        results_of(tmp_path, ONE + f"shard: {{replicates: {shard}}}", f"def m(data): return {body}")


def test_one_success_in_the_first_twenty_is_enough_whatever_the_shards(tmp_path):
    x = results_of(tmp_path, ONE, "def m(data): return data[0]").replicates.estimate
    code = "def m(data): return 1 / int(data[0] == {!r})"
    assert (
        results_of(tmp_path, ONE + "shard: {replicates: 7}", code.format(float(x[19]))).replicates.estimate.count() == 1
    )
    with pytest.raises(UserFunctionError):
        results_of(tmp_path, ONE + "shard: {replicates: 7}", code.format(float(x[20])))


@pytest.mark.parametrize("keys", ["generate: f.py:bad", "generate: f.py:draw\ntruth: f.py:bad"])
def test_a_generator_or_truth_that_never_works_stops_the_run(tmp_path, keys):
    code = "def bad(): return 1 / 0\ndef draw(): return 1\ndef m(data): return 1"
    with pytest.raises(UserFunctionError, match=r"(?s)f\.py:bad failed.*in bad.*ZeroDivisionError"):
        results_of(tmp_path, "replicates: 5\nmethods: {m: f.py:m}\n" + keys, code)


@pytest.mark.parametrize("error", ["MemoryError", "OSError(28, 'No space left on device')"])
def test_the_machines_fault_is_not_taken_for_the_methods(tmp_path, error):
    with pytest.raises((MemoryError, OSError)):
        results_of(tmp_path, ONE, f"def m(data):\n    if data[0] > 1: raise {error}\n    return 1")


def test_a_column_that_only_running_shows_may_not_have_a_constants_name(tmp_path):
    with pytest.raises(InputError, match="line 2: the constant 'n' has the name of a column of m"):
        results_of(tmp_path, ONE, "def m(data): return dict.fromkeys(['estimate', 'n'], 1)")


def test_a_summary_that_no_method_turns_out_to_give_is_an_error(tmp_path):
    with pytest.raises(InputError, match=r"line 5: no method can give the summary model_se.*give estimate"):
        results_of(tmp_path, ONE + "summaries: [model_se]", "def m(data): return data[0]")


def test_the_warnings_of_a_truth_are_counted_too(tmp_path):
    code = "import warnings\ndef m(data): return data[0]\ndef t():\n    warnings.warn('rough')\n    return 0"
    results_of(tmp_path, ONE.replace("truth: 0", "truth: f.py:t"), code)
    (warning,) = Results.in_folder(tmp_path / "results/study").warnings
    assert (warning.method, warning.message, warning.count) == ("(truth)", "UserWarning: rough", 1)


@pytest.mark.parametrize(
    ("code", "variable"),
    [
        ("RNG = np.random.default_rng(1)\ndef m(data): return RNG.normal()", "RNG"),
        ("import random\ndef m(data, dice=[random.Random(1)]): return dice[0].random()", "m"),
        ("RNG = np.random.default_rng(1)\ndef m(data): return RNG.spawn(1)[0].normal()", "RNG"),
        (
            "class M:\n    def __init__(self): self.rng = np.random.RandomState(1)\n"
            "    def draw(self): return self.rng.normal()\nMODEL = M()\ndef m(data): return MODEL.draw()",
            "MODEL",
        ),
    ],
)
def test_a_function_that_draws_from_a_generator_of_its_file_is_refused(tmp_path, code, variable):
    with pytest.raises(InputError, match=f"f.py:m draws from .* in `{variable}`.*parameter `rng`"):
        results_of(tmp_path, ONE, code)
    assert not list(tmp_path.glob("results/study/shards/estimates/*"))


def test_a_generator_that_only_serves_as_the_file_loads_is_allowed(tmp_path):
    code = """
    class Model:
        def __init__(self):
            self.rng = np.random.default_rng(1)
            self.shift = self.rng.normal()
    MODEL = Model()
    def m(data): return MODEL.shift
    """
    assert set(results_of(tmp_path, ONE, code).replicates.estimate) == {np.random.default_rng(1).normal()}


def test_warnings_are_counted_by_message(tmp_path):
    code = "import warnings\ndef m(data):\n    if data[0] > 0: warnings.warn('slow')\n    return data[0]"
    rows = results_of(tmp_path, ONE + "shard: {replicates: 25}", code).replicates
    (warning,) = Results.in_folder(tmp_path / "results/study").warnings
    assert (warning.message, warning.count) == ("UserWarning: slow", sum(rows.estimate > 0))
    assert warning.replicate == rows.replicate[rows.estimate > 0].min()


def test_a_replicate_that_takes_too_long_fails_like_any_other(tmp_path):
    code = """
    def first(data): return data[0]
    def m(data):
        while data[0] > 1.3:
            try: sum(range(10**12))
            except BaseException: pass
        return data[0]
    """
    rows = results_of(
        tmp_path, NORMAL + "methods: {first: f.py:first, m: {use: f.py:m, timeout: 0.5}}", code
    ).replicates
    x = rows.estimate[:60].to_numpy()
    np.testing.assert_array_equal(rows.estimate[60:], np.where(x > 1.3, np.nan, x))
    assert set(rows.error.dropna()) == {"Timeout: over 0.5 seconds"}


@pytest.mark.parametrize(
    ("truth", "expected"),
    [
        ("n / 2", lambda x: [2.5] * 120),
        ("{a: 1, b: f.py:once}", lambda x: [1] * 60 + [5] * 60),
        ("f.py:named", lambda x: [97] * 60 + [98] * 60),
        ("f.py:mapping", lambda x: [1] * 60 + [2] * 60),
        ("f.py:each", lambda x: x + 5),
        ("f.py:each_mapping", lambda x: [*x[:60], *-x[60:]]),
    ],
)
def test_every_kind_of_truth(tmp_path, truth, expected):
    code = """
    def m(data, statistic): return data[0]
    def once(n): return n
    def named(statistic): return ord(statistic)
    def mapping(): return {"a": 1, "b": 2}
    def each(n, data): return data[0] + n
    def each_mapping(data): return {"a": data[0], "b": -data[0]}
    """
    text = NORMAL + f"statistics: [a, b]\nmethods: {{m: f.py:m}}\ntruth: {truth}\nshard: {{replicates: 25}}"
    rows = results_of(tmp_path, text, code).replicates
    assert list(rows.truth) == list(expected(rows.estimate.to_numpy()))


def test_levels_keep_their_order_and_spelling(tmp_path):
    text = """
    replicates: 1e1
    grid: {n: [100, 20, 3], paired: [no, yes], dose: [0.10, 007], note: [NA, =1+1]}
    exclude: n < 10 and paired == "no"
    generate: f.py:draw
    methods: {m: f.py:m}
    """
    summary, rows = results_of(tmp_path, text, "def draw(dose): return dose\ndef m(data): return data")
    expected = {"n": [100, 20, 3], "paired": ["no", "yes"], "dose": ["0.10", "007"], "note": ["NA", "=1+1"]}
    for frame in (summary, rows):
        assert {name: list(frame[name].cat.categories) for name in expected} == expected
        assert list(frame.sort_values("n").n.unique()) == [100, 20, 3]
    assert len(rows) == 10 * 20
    assert list(rows.estimate.unique()) == [0.1, 7]
    assert (tmp_path / "results/study/summary.csv").read_text().splitlines()[2].startswith("100,no,0.10,'=1+1,m,")


def test_a_paired_summary_reads_the_same_replicate_and_the_same_varied_option(tmp_path):
    code = "def a(data, k): return data[k]\ndef b(data, k): return data[k] + k if data[4] < 1 else np.nan"
    methods = "methods:\n  a: {use: f.py:a, vary: {k: [1, 2]}}\n  b: {use: f.py:b, vary: {k: [2, 1]}}\n"
    summary, rows = results_of(tmp_path, NORMAL + methods + "summaries: [{gap: mean(b.estimate - estimate) / k}]", code)
    assert list(summary.value) == pytest.approx([1, 1, 0, 0])
    assert set(summary.n_failed) == {rows.estimate.isna().sum() / 2}


def test_a_study_and_the_library_summarise_alike(tmp_path):
    names = ["bias", "coverage", "relative_se_error", "bias_eliminated_coverage"]
    summary, rows = results_of(
        tmp_path, NORMAL + f"statistics: [mean, sd]\nmethods: {{j: jackknife}}\ntruth: 1\nsummaries: {names}"
    )
    expected = lo.summarise(rows, names, by=["statistic", "method"])
    pd.testing.assert_frame_equal(summary.iloc[:, 3:], expected.iloc[:, 3:], check_exact=True)


def test_two_studies_may_have_helpers_of_one_name(tmp_path):
    for value in (1, 2):
        path = write_study(tmp_path / str(value), ONE, "import helpers\ndef m(data): return helpers.VALUE")
        (path.parent / "helpers.py").write_text(f"VALUE = {value}")
        assert set(lo.load_results(run_study(path).layout.folder).replicates.estimate) == {value}
        edit(path.parent / "helpers.py", str(value), "7")  # in the same second, and of the same size
        assert set(lo.load_results(run_study(path).layout.folder).replicates.estimate) == {7}


@pytest.mark.parametrize(
    "code",
    [
        "def m(x, n, /): return n",
        "def m(*, data, n): return n",
        "def m(*arguments, **settings): return settings['n']",
        "import functools\nm = functools.partial(lambda x, level, n: level + n, level=5, n=0)",
        "import dataclasses\n@dataclasses.dataclass\nclass Fit:\n    estimate: float\ndef m(x): return Fit(5)",
        "import sys\ndef m(x):\n    sys.path.append(__file__[:-4] + 'pkg')\n    import util\n    return util.K",
        "from pkg.inner import m",
    ],
)
def test_any_way_to_write_a_method(tmp_path, code):
    (tmp_path / "pkg").mkdir()
    (tmp_path / "pkg" / "util.py").write_text("K = 5")
    (tmp_path / "pkg" / "inner.py").write_text(
        "from .util import K\nfrom pkg import util\ndef m(x): return K * util.K / 5"
    )
    text = ONE.replace("f.py:m", "pkg/inner.py:m") if "pkg.inner" in code else ONE
    assert set(results_of(tmp_path, text, code).replicates.estimate) == {5}


def test_an_option_never_stands_in_for_a_column(tmp_path):
    methods = "methods:\n  m: {use: f.py:m, low: 0.1, high: 0.9}\n  j: {use: jackknife, se_of_se: false}\n"
    code = "def m(x, low, high): return {'estimate': 0, 'se': 1}"
    summary = results_of(tmp_path, NORMAL + methods + "statistics: [mean]\nsummaries: [width]", code).summary
    assert summary.value[0] == pytest.approx(2 * 1.959964)
    with pytest.raises(InputError, match="no method can give"):
        results_of(tmp_path, NORMAL + methods + "statistics: [mean]\nsummaries: [{s: mean(se_of_se)}]", code)


def test_a_varied_option_serves_the_methods_that_have_it_however_it_is_spelled(tmp_path):
    methods = (
        "methods:\n  a: {use: f.py:m, vary: {k: [0.1, 1]}}\n  b: {use: f.py:m, vary: {k: [0.10, 1.0]}}\n  c: f.py:m\n"
    )
    text = NORMAL + methods + "summaries: [{own: mean(estimate) - k}, {gap: mean(estimate - a.estimate)}]"
    summary = results_of(tmp_path, text, "def m(x, k=5): return k").summary
    assert list(summary.method) == list("aaaabbbb")
    assert list(summary.value) == [0] * 8


def test_a_nested_method_may_fail_with_nan_and_a_nested_truth_goes_by_statistic(tmp_path):
    code = """
    def m(x): return np.nan if x[0] > 1 else {"a": {"estimate": 3}, "b": {"estimate": 3}, "c": {"estimate": 3}}
    def truth(): return {"a": {"estimate": 1}, "b": {"estimate": 2}}
    """
    text = NORMAL + "methods: {m: f.py:m}\ntruth: f.py:truth\nsummaries: [bias]"
    summary, rows = results_of(tmp_path, text, code)
    assert (list(summary.value), len(rows)) == ([2, 1], 3 * 60)
    assert 0 < summary.n_failed[0] < 30
    with pytest.raises(InputError, match=r"line 4: no method gives a statistic 'B'. Did you mean 'b'"):
        results_of(tmp_path, text.replace("f.py:truth", "{a: 1, B: 2}"), code)


def test_what_a_file_draws_as_it_loads_is_the_same_in_every_job(tmp_path):
    code = """
    import random
    BETA = np.random.normal() + random.random()
    def m(x): return BETA
    """
    first, second = (results_of(tmp_path / name, ONE, code).summary.value[0] for name in "ab")
    assert first == second


def test_a_builtin_passes_over_a_truth_that_travels_with_the_data(tmp_path):
    text = "replicates: 30\ngenerate: f.py:draw\ntruth: f.py:mu\nstatistics: [mean(x)]\nmethods: {j: jackknife}"
    code = """
    def draw(rng): return {"mu": (mu := rng.normal()), "x": mu + np.array([0, 1, 2]), "note": "three"}
    def mu(data): return data["mu"]
    """
    rows = results_of(tmp_path, text, code).replicates
    assert list(rows.estimate - rows.truth) == pytest.approx([1] * 30)


def test_a_size_written_with_an_exponent_is_whole(tmp_path):
    text = "replicates: 2\ngrid: {n: [1e2]}\ngenerate: f.py:draw\nmethods: {m: f.py:m}"
    rows = results_of(tmp_path, text, "def draw(n): return np.ones(n)\ndef m(x): return len(x)").replicates
    assert list(rows.estimate) == [100, 100]


@pytest.mark.parametrize(
    ("exclude", "kept"), [("d != e or nu < 5", ["a a .inf", "b b .inf"]), ("d == e or nu > 5", ["a b 3", "b a 3"])]
)
def test_exclude_compares_two_labels_and_an_infinite_level(tmp_path, exclude, kept):
    text = ONE + f"grid: {{d: [a, b], e: [b, a], nu: [3, .inf]}}\nexclude: {exclude}"
    scenarios = plan_study(write_study(tmp_path, text, "def m(x): return 1")).study.scenarios
    assert [" ".join(own.labels.values()) for own in scenarios] == kept


def test_a_summary_may_use_a_factor_that_some_scenarios_lack(tmp_path):
    text = ONE + "grid: {k: [null, 2]}\nsummaries: [{own: mean(estimate) / k}]"
    assert list(results_of(tmp_path, text, "def m(x): return 6").summary.value) == [3]


def test_a_nested_method_may_be_asked_for_some_of_its_statistics(tmp_path):
    text = NORMAL + "methods: {m: {use: f.py:m, statistics: [slope]}}"
    code = "def m(x): return {'level': {'estimate': x[0]}, 'slope': {'estimate': x[1]}}"
    assert list(results_of(tmp_path, text, code).summary.statistic) == ["slope"]
    with pytest.raises(InputError, match=r"line 3: m gives no statistic 'slop'. Did you mean 'slope'"):
        results_of(tmp_path, text.replace("slope", "slop"), code)
