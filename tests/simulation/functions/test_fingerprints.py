"""Only what changed runs again, and nothing is ever stale."""

import importlib.util
import shutil
import sys

import pytest
from studies import edit, plan_study, run_study, write_study

from leaveout import fingerprints
from leaveout.runner.stages import steps_of

STUDY = """
seed: 1
replicates: 20
grid: {n: {small: 5, large: 9}}
constants: {shift: 1, unused: 2}
inputs: {cohort: cohort.csv}
generate: f.py:draw
statistics: [mean]
methods:
  a: f.py:a
  b: {use: f.py:b, power: 2}
  jack: jackknife
truth: 0
summaries: [bias]
"""
CODE = """
import helpers
from tools.inner import scale
from math import floor

LIMIT = 3
TABLE = {"k": 1}
HOOKS = []
ONLY_B = [LIMIT, 1]

def register(function):
    HOOKS.append(function)
    return function

@register
def hook(): return 11

def clip(x): return np.minimum(x, LIMIT) * TABLE["k"]

def draw(rng, n, shift): return rng.normal(size=n) + shift

def a(data):
    '''The first.'''
    return clip(data).mean() + helpers.offset() + len(HOOKS)

def b(data, power, cohort):
    import late
    return scale(data**power).mean() + ONLY_B[0]

if __name__ == "__main__":
    print(a(np.ones(3)))
"""
FILES = {
    "helpers.py": "import deeper\ndef offset(): return deeper.VALUE\n",
    "deeper.py": "VALUE = 1\n",
    "late.py": "X = 1\n",
    "spare.py": "X = 1\n",
    "tools/__init__.py": "Y = 1\n",
    "tools/inner.py": "from . import sibling\ndef scale(x): return x\n",
    "tools/sibling.py": "Z = 1\n",
    "cohort.csv": "1\n",
}
ALL = {"samples", "a", "b", "jack"}


def shards(plan):
    """The fingerprints by which finished work is found, and whose each is."""
    parts = [part for part in plan.parts(plan.counts()) if part.method]
    return {part.task.key: part.method.name for part in parts} | {part.scenario.key: "samples" for part in parts}


def reruns(study, file, old, new):
    """Whose shards an edit gives new names."""
    before = shards(plan_study(study))
    edit(study.parent / file, old, new)
    return {who for name, who in shards(plan_study(study)).items() if name not in before}


@pytest.fixture
def study(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    return write_study(tmp_path, STUDY, CODE)


NEW_METHOD = (
    "from scipy import stats\nCUT = 0.1\ndef trim(x): return stats.trim_mean(x, CUT)\ndef c(data): trim(data)\n"
)


@pytest.mark.parametrize(
    ("file", "old", "new", "rerun"),
    [
        ("f.py", "'''The first.'''", "# A comment\n\n", set()),
        ("f.py", "np.minimum(x, LIMIT)", "np.minimum(\n x,LIMIT ,)", set()),
        ("f.py", "np.ones(3)", "np.ones(4)", set()),
        ("f.py", "def draw", NEW_METHOD + "def draw", set()),
        ("f.py", "def draw", "import spare\ndef c(data): return spare.X\ndef draw", set()),
        ("f.py", "import floor", "import floor, ceil", set()),
        ("helpers.py", "\ndef", "\n# Why\ndef", set()),
        ("f.py", "clip(data).mean()", "clip(data).max()", {"a"}),
        ("f.py", "np.minimum", "np.maximum", {"a"}),
        ("f.py", " + ONLY_B[0]", "", {"b"}),
        ("f.py", '{"k": 1}', '{"k": 2}', {"a"}),
        ("f.py", "[LIMIT, 1]", "[LIMIT, 2]", {"b"}),
        ("f.py", "LIMIT = 3", "LIMIT = 4", {"a", "b"}),
        ("f.py", "rng.normal", "rng.exponential", ALL),
        ("helpers.py", "deeper.VALUE", "2 * deeper.VALUE", {"a"}),
        ("deeper.py", "1", "2", {"a"}),
        ("late.py", "1", "2", {"b"}),
        ("tools/inner.py", "return x", "return -x", {"b"}),
        ("tools/sibling.py", "1", "2", set()),
        ("f.py", "def draw", "GRID = np.linspace(0, 1)\ndef c(data): return GRID\ndef draw", set()),
        ("cohort.csv", "1", "2", {"b"}),
        ("study.yaml", "power: 2", "power: 3", {"b"}),
        ("study.yaml", "shift: 1", "shift: 2", ALL),
        ("study.yaml", "seed: 1", "seed: 2", ALL),
        ("study.yaml", "seed: 1", "level: 0.9", {"jack"}),
        ("study.yaml", "[mean]", "[sd]", {"jack"}),
        ("study.yaml", "jack: jackknife", "jack: jackknife\n  boot: bootstrap", {"boot"}),
        ("study.yaml", "unused: 2", "unused: 3", set()),
        ("study.yaml", "small", "tiny", set()),
        ("study.yaml", "truth: 0", "truth: 1", set()),
        ("study.yaml", "[bias]", "[bias, rmse]\ntables: {t: {}}", set()),
    ],
)
def test_an_ordinary_edit_reruns_only_these(study, file, old, new, rerun):
    assert reruns(study, file, old, new) == rerun


@pytest.mark.parametrize(
    ("added", "rerun"),
    [
        ("ALIAS = TABLE\nALIAS['k'] = 5", {"a"}),
        ("if len(HOOKS):\n    LIMIT = 7", {"a", "b"}),
        ("helpers.offset = float", ALL),
        ("TABLE['k'] = 5", {"a"}),
        ("TABLE.update(k=5)", {"a"}),
        ("old = TABLE.pop('k')", {"a"}),
        ("def other(x=TABLE.pop('k')): pass", {"a"}),
        ("class Other:\n    TABLE['k'] = 5", {"a"}),
        ("@register\ndef second_hook(): pass", {"a"}),
        ("for i in range(2):\n    TABLE[i] = i", {"a"}),
        ("def setup():\n    global LIMIT\n    LIMIT = 9\nsetup()", ALL),
        ("np.seterr(under='ignore')", ALL),
    ],
)
def test_a_statement_that_does_something_reruns_at_least_these(study, added, rerun):
    assert reruns(study, "f.py", "def clip", f"{added}\ndef clip") >= rerun


ALONE = """
replicates: 5
constants: {shape: bend}
generate: f.py:draw
methods: {a: {use: f.py:a, model: "y ~ named(x)"}, b: f.py:b}
"""
PLAIN = """
import functools
def draw(rng): return 1
def a(data, model): return 1
def b(data): return 2
"""


EVERYTHING = {"samples", "a", "b"}
ONLY_THESE = [
    ("def tr(x): return EDIT\ndef a(data, model): return fit('y ~ tr(x)')", "f.py", {"a"}),
    ("CUT = EDIT\ndef a(data, model): return data.query('x > @CUT')", "f.py", {"a"}),
    ("def named(x): return EDIT", "f.py", {"a"}),
    ("def bend(x): return EDIT\ndef a(data, model, shape): return fit(f'y ~ {shape}(x)')", "f.py", {"a"}),
    ("def draw(rng, a=0):\n    vars = b = 1\n    return a + b + vars\ndef b(data): return EDIT", "f.py", {"b"}),
    ("def b(data): return [b for b in data] + [a]\ndef a(data, model): return EDIT", "f.py", {"a", "b"}),
    ("class D: pass\ndef draw(): return D()\ndef g(x: D, p): pass\nb = functools.partial(g, p=EDIT)", "f.py", {"b"}),
    ("Z = np.sqrt(2)\ndef draw(): return Z\n@functools.cache\ndef b(data): return Z * EDIT", "f.py", {"b"}),
    ("@functools.lru_cache(maxsize=8)\ndef g(n): return EDIT\ndef b(data): return g(1)", "f.py", {"b"}),
    ("b = lambda data: np.mean(data) + EDIT", "f.py", {"b"}),
    (
        "class Base: pass\nclass A(Base): pass\nclass B(Base): k = EDIT\ndef a(data, model): A()\ndef b(data): B()",
        "f.py",
        {"b"},
    ),
    (
        "import dataclasses\n@dataclasses.dataclass\nclass Fit:\n    x: list = dataclasses.field(default=EDIT)\n"
        "def b(data): return Fit()",
        "f.py",
        {"b"},
    ),
    ("from lib.far import X\ndef b(data): return X", "lib/far.py", {"b"}),
    ("from grids import fit\ndef a(data, model): return fit()", "grids.py", {"a"}),
    ("K = np.loadtxt(__file__.replace('f.py', 'k.txt'))\ndef b(data): return K", "k.txt", {"b"}),
    ("with open(__file__.replace('f.py', 'k.txt')) as k: K = k.read()\ndef b(data): return EDIT", "f.py", {"b"}),
    ("import tempfile\nT = tempfile.mktemp()\ndef b(data): return T", "k.txt", set()),
    ("LOG = open(__file__.replace('f.py', 'k.txt'), 'a')\nLOG.close()", "k.txt", set()),
]
AT_LEAST_THESE = [
    ("import decimal\ncontext = decimal.getcontext()\ncontext.prec = EDIT", "f.py", EVERYTHING),
    ("import reg\n@reg.add\ndef own(): return EDIT\ndef a(data, model): return reg.R", "f.py", {"a"}),
    ("import reg\nold = reg.add(EDIT)\ndef a(data, model): return reg.R", "f.py", {"a"}),
    ("def same(f): return f\n@same\ndef a(data, model): pass\n@same\ndef b(data): return EDIT", "f.py", {"b"}),
    ("from reg import R, add\n@add\ndef own(): return EDIT\ndef a(data, model): return R", "f.py", {"a"}),
    ("from reg import R, add\nold = add(EDIT)\ndef a(data, model): return R", "f.py", {"a"}),
    ("A = np.random.rand(EDIT)\nB = np.random.rand()\ndef b(data): return B", "f.py", {"b"}),
    ("import lib\nfrom lib.far import X\ndef a(data, model): X\ndef b(data): return lib.far.X", "lib/far.py", {"b"}),
    ("from lib import far\ndef b(data): return far.X", "lib/far.py", {"b"}),
    ("class Base: pass\nclass B(Base): k = EDIT\ndef b(data): Base.__subclasses__()", "f.py", {"b"}),
    (
        "R = []\nclass Base:\n    def __init_subclass__(cls): R.append(cls)\nclass B(Base): k = EDIT\ndef b(data): R",
        "f.py",
        {"b"},
    ),
    ("@functools.singledispatch\ndef b(x): pass\n@b.register(int)\ndef _(x): return EDIT", "f.py", {"b"}),
    ("K = np.loadtxt(__file__.replace('f.py', 'k.txt'))\ndef draw(): return K", "k.txt", EVERYTHING),
    ("old = np.seterr(under='ignore' if EDIT > 200 else 'raise')", "f.py", EVERYTHING),
    ("from plugin import other\nimport reg\ndef b(data): return reg.R", "plugin.py", {"b"}),
    ("from plugin import other\nimport reg\ndef a(data, model): other()\ndef b(data): reg.R", "plugin.py", {"b"}),
    ("from strict import other", "strict.py", EVERYTHING),
    ("from strict import other\ndef a(data, model): return other", "strict.py", EVERYTHING),
    ("from fits import fit\nimport util\ndef a(data, model): fit()\ndef b(data): util.timed(1)", "fits.py", {"a"}),
    ("import decimal\nDIGITS = EDIT\ndecimal.getcontext().prec = DIGITS", "f.py", EVERYTHING),
    ("import threading\nL = [threading.Lock(), EDIT]\ndef b(data): return L[1]", "f.py", {"b"}),
    ("F = open(__file__.replace('f.py', 'k.txt'))\ndef b(data): return F.tell()", "k.txt", {"b"}),
    ("import time\nT = time.time() + EDIT\ndef b(data): return T", "f.py", {"b"}),
    ("def make(k): return lambda data: k\nb = make(EDIT)", "f.py", {"b"}),
]


@pytest.mark.parametrize(("code", "file", "rerun"), ONLY_THESE)
def test_an_ordinary_way_to_share_code_reruns_only_these(tmp_path, code, file, rerun):
    assert reruns(shared_code(tmp_path, code), file, "111", "222") == rerun


@pytest.mark.parametrize(("code", "file", "rerun"), AT_LEAST_THESE)
def test_code_that_acts_as_it_loads_reruns_at_least_these(tmp_path, code, file, rerun):
    assert reruns(shared_code(tmp_path, code), file, "111", "222") >= rerun


def shared_code(tmp_path, code):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib" / "far.py").write_text("X = 111")
    (tmp_path / "plugin.py").write_text("from reg import add\n@add\ndef own(): return 111\ndef other(): pass")
    (tmp_path / "strict.py").write_text("import numpy\nnumpy.seterr(under='warn' if 111 else 'raise')\nother = 1")
    (tmp_path / "util.py").write_text("def timed(f): return f")
    (tmp_path / "fits.py").write_text("from util import timed\n@timed\ndef fit(): return 111\nprint(fit())")
    (tmp_path / "k.txt").write_text("111")
    (tmp_path / "reg.py").write_text("R = []\nadd = R.append")
    (tmp_path / "grids.py").write_text("import numpy\nGRID = numpy.arange(111)\ndef fit(): return GRID")
    return write_study(tmp_path, ALONE, PLAIN + code.replace("EDIT", "111"))


@pytest.mark.parametrize("other", ["from math import ceil as f", "def f(x): return 7"])
def test_the_order_of_an_import_counts_where_it_decides_what_a_name_means(tmp_path, other):
    lines = ["from math import floor as f", other]
    plans = [
        plan_study(write_study(tmp_path, ALONE, PLAIN + "\n".join([*own, "def b(data): return f(1.5)"])))
        for own in (lines, lines[::-1])
    ]
    assert "b" in {who for name, who in shards(plans[1]).items() if name not in shards(plans[0])}


def test_a_cache_that_the_first_load_writes_does_not_rerun_the_study(tmp_path):
    code = (
        "import pathlib\nK = pathlib.Path(__file__).with_name('k')\nK.read_text() if K.exists() else K.write_text('1')"
    )
    study = write_study(tmp_path, ALONE, PLAIN + code)
    assert shards(plan_study(study)) == shards(plan_study(study))


def test_an_input_is_followed_through_links(study):
    (study.parent / "sites").mkdir()
    (study.parent / "sites" / "one").symlink_to("../tools")
    (study.parent / "sites" / "round").symlink_to(".")
    (study.parent / "tools" / "a.txt").write_text("1")
    edit(study, "cohort.csv", "sites")
    before = shards(plan_study(study))
    edit(study.parent / "tools" / "a.txt", "1", "2")
    assert {who for name, who in shards(plan_study(study)).items() if name not in before} == {"b"}


def test_a_package_in_an_editable_install_is_the_users_own_code(tmp_path, monkeypatch):
    class Finder:
        @staticmethod
        def find_spec(name, path, target=None):
            return importlib.util.spec_from_file_location(name, package / "__init__.py") if name == "mine" else None

    (package := tmp_path / "elsewhere" / "source").mkdir(parents=True)
    (package / "__init__.py").write_text("from mine.inner import X")
    (package / "inner.py").write_text("X = 1")
    monkeypatch.setattr(sys, "meta_path", [*sys.meta_path, Finder])
    study = write_study(tmp_path / "study", ALONE, PLAIN + "def b(data):\n    import mine")
    before = shards(plan_study(study))
    edit(package / "inner.py", "1", "2")
    assert {who for name, who in shards(plan_study(study)).items() if name not in before} == {"b"}


def test_a_package_installed_again_from_a_folder_is_new_under_its_old_version(tmp_path, monkeypatch):
    (info := tmp_path / "mine-0.1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 0.1\n")
    (info / "direct_url.json").write_text("{}")
    monkeypatch.syspath_prepend(tmp_path)
    builds = set()
    for digest in "12":
        (info / "RECORD").write_text(f"mine.py,sha256={digest},1\n")
        builds.add(fingerprints.build.__wrapped__("mine"))
    fingerprints.providers.cache_clear()
    assert len(builds) == 2


@pytest.mark.parametrize(
    ("keys", "rerun"),
    [
        ("generate: f.py:draw\nmethods: {a: f.py:a, b: f.py:b, c: f.py:c, j: jackknife}", {"b", "c", "j"}),
        ("constants: {population: norm, n: 5}\nmethods: {a: f.py:a}", set()),
        ("constants: {population: t(3), n: 5}\nmethods: {a: f.py:a}", {"samples", "a"}),
    ],
)
def test_a_new_scipy_reruns_only_what_uses_it(tmp_path, monkeypatch, keys, rerun):
    code = "def draw(): pass\ndef a(data): np.ones(1)\ndef b(data): import scipy\ndef c(data): import statsmodels"
    study = write_study(tmp_path, f"replicates: 5\nstatistics: [mean]\n{keys}", code)
    before = shards(plan_study(study))
    (info := tmp_path / "site-packages" / "scipy-99.0.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Name: scipy\nVersion: 99.0\n")
    monkeypatch.syspath_prepend(info.parent)
    caches = [value for value in vars(fingerprints).values() if hasattr(value, "cache_clear")]
    try:
        for cache in caches:
            cache.cache_clear()
        assert {who for name, who in shards(plan_study(study)).items() if name not in before} == rerun
    finally:
        for cache in caches:
            cache.cache_clear()


def test_a_copy_of_the_project_has_the_same_fingerprints(tmp_path):
    code = """
    import pathlib
    HERE = pathlib.Path(__file__).parent
    PLACES = {HERE, HERE.parent, HERE.parent / "data", str(HERE / "k.txt"), f"sh {HERE}/fit.sh"}
    def draw(): return PLACES
    def a(data, model): return HERE
    b = a
    """
    text = ALONE.replace("b: f.py:b", "")
    first, second = (write_study(tmp_path / folder / "study", text, code) for folder in ("one", "far/away"))
    assert shards(plan_study(first)) == shards(plan_study(second))


def test_a_worker_imports_what_a_file_imports_even_if_the_function_does_not_use_it(tmp_path):
    plan = plan_study(write_study(tmp_path, ALONE, PLAIN + "import pandas"))
    assert all("pandas" in part.code.packages for part in plan.parts(plan.counts()))
    assert not any("pandas" in function.packages for function in plan.study.functions)


def test_a_new_level_or_a_higher_count_keeps_the_old_shards(study):
    edit(study, "replicates: 20", "replicates: 2000")
    before = shards(plan_study(study))
    edit(study, "replicates: 2000", "replicates: 3000")
    edit(study, "{small", "{tiny: 3, small")
    after = shards(plan_study(study))
    assert before.keys() < after.keys()
    assert len(after) == 3 * 4


def test_a_function_that_looks_names_up_depends_on_its_whole_file(study):
    edit(study.parent / "f.py", "len(HOOKS)", "globals()['ONLY_B'][0]")
    before = shards(plan_study(study))
    edit(study.parent / "f.py", "[LIMIT, 1]", "[LIMIT, 2]")
    assert {who for name, who in shards(plan_study(study)).items() if name not in before} == {"a", "b"}


@pytest.mark.parametrize(
    ("old", "new", "first"),
    [
        ("small", "tiny", "collect"),
        ("truth: 0", "truth: 1", "collect"),
        ("replicates: 20", "replicates: 10", "collect"),
        ("[bias]", "[rmse]", "summarise"),
        ("seed: 1", "seed: 1\ntables: {summary: {mcse: none}}", "table.summary"),
        ("seed: 1", "seed: 1  # one", "design"),
    ],
)
def test_a_stage_runs_again_from_the_first_that_an_edit_reaches(study, old, new, first):
    before = steps_of(plan_study(study))
    edit(study, old, new)
    changed = [key for key, step in steps_of(plan_study(study)).items() if step.fingerprint != before[key].fingerprint]
    changed.remove("checks")  # they read the whole study, so any edit reaches them
    assert (changed[0], changed[-1]) == (first, "report")


@pytest.mark.parametrize(
    ("file", "added", "rerun"),
    [
        ("simulation/r/session.py", "NEW = 1", set()),
        ("simulation/sessions/session.py", "NEW = 1", set()),
        ("simulation/environments/helper.py", "NEW = 1", set()),
        ("processes/workers.py", "NEW = 1", set()),
        ("__init__.py", "__version__ = '9.0'", set()),
        ("study/collect.py", "NEW = 1", set()),
        ("formula/moments.py", "NEW = 1", {"jack"}),
        ("study/builtin_task.py", "NEW = 1", {"jack"}),
        ("simulation/seeds.py", "NEW = 1", ALL),
        ("simulation/shards.py", "NEW = 1", ALL),
    ],
)
@pytest.mark.slow
def test_an_upgrade_keeps_the_shards_whose_code_it_leaves_alone(study, tmp_path, monkeypatch, file, added, rerun):
    before = shards(plan_study(study))
    upgraded = shutil.copytree(fingerprints.PACKAGE, tmp_path / "upgraded")
    with (upgraded / file).open("a") as source:
        source.write(f"{added}\n")
    with monkeypatch.context() as patched:
        patched.setattr(fingerprints, "PACKAGE", upgraded)
        fingerprints.code_of.cache_clear()
        after = shards(plan_study(study))
    fingerprints.code_of.cache_clear()
    assert {who for name, who in after.items() if name not in before} == rerun


def test_what_an_unfilled_array_happens_to_hold_does_not_count(tmp_path):
    code = """
    import os
    def empty(n): return np.full(n, os.getpid())  # as np.empty may be: the same in two loads by one process
    BUFFER = empty(3)
    def m(data):
        BUFFER[:] = 2
        return BUFFER.sum()
    """
    study = write_study(tmp_path, "replicates: 3\nconstants: {population: norm, n: 2}\nmethods: {m: f.py:m}", code)
    before = run_study(study).fingerprint
    assert plan_study(study).fingerprint == before
    edit(tmp_path / "f.py", "empty(3)", "empty(4)")
    assert plan_study(study).fingerprint != before


@pytest.mark.parametrize("value", ["np.empty(SIZE)", "Levels.empty(SIZE)"])
def test_the_size_of_an_unfilled_array_counts(tmp_path, monkeypatch, value):
    code = f"""
    import os
    class Levels:
        def empty(size): return [0] * size
    SIZE = int(os.environ["BUFFER_SIZE"])
    BUFFER = {value}
    def m(data): return len(BUFFER)
    """
    study = write_study(tmp_path, "replicates: 3\nconstants: {population: norm, n: 2}\nmethods: {m: f.py:m}", code)
    monkeypatch.setenv("BUFFER_SIZE", "3")
    before = plan_study(study).fingerprint
    monkeypatch.setenv("BUFFER_SIZE", "4")
    assert plan_study(study).fingerprint != before
