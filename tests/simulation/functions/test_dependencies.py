"""What a live function's fingerprint covers. Each notebook here is some cells, run in a `__main__` of its own."""

import json
import sys
import textwrap
from pathlib import Path
from types import ModuleType

import pytest
from studies import command

from leaveout.simulation.functions.fingerprint import Unpicklable, Walk
from leaveout.simulation.functions.pickling import Modules, import_path


@pytest.fixture
def digest(monkeypatch):
    def of_cells(source, settings=()):
        notebook = ModuleType("__main__")
        monkeypatch.setitem(sys.modules, "__main__", notebook)
        exec(
            compile("import functools\nimport numpy as np\n" + textwrap.dedent(source), "cell", "exec"), vars(notebook)
        )
        return Walk(settings, Modules(import_path()), Path.cwd()).from_value(notebook.f, "f").fingerprint

    return of_cells


COUNTS = {
    "a number": ("def f(x): return x + 1", "1", "2"),
    "a number's type": ("def f(x): return x + 1", "1", "1.0"),
    "the sign of zero": ("def f(x): return x * 0.0", "0.0", "-0.0"),
    "an operator": ("def f(x): return x < 1", "<", "<="),
    "a keyword": ("def f(x): return np.std(x, ddof=1)", "ddof", "axis"),
    "the indentation": ("def f(x):\n if x:\n  x += 1\n  x *= 2\n return x", "  x *= 2", " x *= 2"),
    "what a try covers": ("def f(x):\n try:\n  x.a\n  x.b\n except: return", "try:\n  x.a", "x.a\n try:"),
    "a comprehension": ("def f(x): return [v + 1 for v in x]", "1", "2"),
    "a variable": ("CUT = 1\ndef f(x): return x > CUT", "1", "2"),
    "a helper's helper": ("def h(): return 1\ndef g(): return h()\ndef f(x): return g()", "1", "2"),
    "a default": ("def f(x, k=1): return k", "1", "2"),
    "a keyword's default": ("def f(x, *, k=1): return k", "1", "2"),
    "a closure": ("f = (lambda k: lambda x: k)(1)", "1", "2"),
    "a partial": ("f = functools.partial(np.quantile, q=0.1)", "1", "2"),
    "an object": ("class F:\n def __call__(s, x): return s.k\nf = F()\nf.k = 1", "1", "2"),
    "a bound method": ("class F:\n def m(s, x): return 1\nf = F().m", "1", "2"),
    "a base class": ("class A:\n k = 1\nclass B(A): pass\ndef f(x): return B.k", "1", "2"),
    "a property": ("class A:\n @property\n def k(s): return 1\ndef f(x): return A().k", "1", "2"),
    "a cached property": ("class A:\n @functools.cached_property\n def k(s): return 1\nf = lambda x: A().k", "1", "2"),
    "a class within": ("K = 1\ndef f(x):\n class A:\n  k = K\n return A.k", "1", "2"),
    "an attribute of a function": ("def f(x): return f.k\nf.k = 1", "1", "2"),
    "a cached helper": ("@functools.cache\ndef g(n): return n and g(n - 1)\ndef f(x): return g(x)", "1", "2"),
    "a dispatching helper": (
        "g = functools.singledispatch(abs)\ng.register(str, lambda x: 1)\nf = lambda: g",
        "1",
        "2",
    ),
    "a cell of an array": ("A = np.zeros(5000)\nA[2500] = 1\ndef f(x): return A", "1", "3"),
    "an array's shape": ("A = np.zeros((2, 3))\ndef f(x): return A", "2, 3", "3, 2"),
    "an array of objects": ("A = np.array([1, None])\ndef f(x): return A", "1", "2"),
    "a mask": ("A = np.ma.array([5, 5], mask=[0, 1])\ndef f(x): return A", "0, 1", "1, 0"),
    "a dict's order": ("D = dict(a=0, b=0)\ndef f(x): return list(D)", "a=0, b=0", "b=0, a=0"),
    "a set": ("S = {'a', ('b', 1)}\ndef f(x): return x in S", "1", "2"),
    "a list that holds itself": ("L = [1]\nL.append(L)\ndef f(x): return L", "1", "2"),
    "a DataFrame": ("import pandas as pd\nD = pd.DataFrame({'a': ['u', 'v1']})\nf = lambda x: D", "1", "2"),
    "an index": ("import pandas as pd\nD = pd.Series([5.0], index=[1])\nf = lambda x: D", "1", "2"),
    "categories": ("import pandas as pd\nD = pd.Categorical([1], [1, 2])\nf = lambda x: D", "1, 2", "2, 1"),
    "a distribution": ("from scipy import stats\nD = stats.t(1)\nf = lambda x: D", "1", "2"),
    "a name in a formula": ("def tr(x): return x + 1\ndef f(x): return x.fit('y ~ tr(v)')", "1", "2"),
    "a formula in a variable": ("def tr(x): return 1\nM = 'y ~ tr(v)'\ndef f(x): return x.fit(M)", "1", "2"),
    "a name in a query": ("CUT = 1\ndef f(x): return x.query('v > @CUT')", "1", "2"),
    "a name that is looked up": ("def g(): return 1\ndef f(x): return globals()['g']()", "1", "2"),
}


@pytest.mark.parametrize(("source", "old", "new"), COUNTS.values(), ids=COUNTS)
def test_an_edit_that_can_change_a_number_changes_the_digest(digest, source, old, new):
    assert old in source
    assert digest(source) == digest(source)
    assert digest(source) != digest(source.replace(old, new))


SAME = {
    "comments, docstrings and lines": (
        "def f(x):\n try: return [np.mean(x), None]\n except ValueError: pass",
        '\ndef f(x):\n "Words."\n # why\n try:\n  return [\n   np.mean(x),\n   None]\n except ValueError:\n  pass',
    ),
    "a class's docstring": ("class f:\n k = 1", 'class f:\n "Words."\n k = 1'),
    "an inner class's docstring": ("def f():\n class A:\n  k = 1", 'def f():\n class A:\n  "Words."\n  k = 1'),
    "another function": ("def f(x): return x", "def f(x): return x\ndef g(x): return 2"),
    "a variable named like a parameter": ("x = 1\nf = lambda x: x.fit('y ~ x')", "x = 2\nf = lambda x: x.fit('y ~ x')"),
    "a variable named in a message": (
        "k = 1\nf = lambda x: 'no fit(s) for k'",
        "k = 2\nf = lambda x: 'no fit(s) for k'",
    ),
    "a cache that has been used": ("f = functools.cache(lambda n: n)", "f = functools.cache(lambda n: n)\nf(1)"),
    "the state of the global generators": (
        "from scipy.stats import norm\nfrom random import random\nf = lambda: norm.rvs() + random()",
        "from scipy.stats import norm\nfrom random import random\nf = lambda: norm.rvs() + random()\nf()",
    ),
    "how a DataFrame was built": (
        "import pandas as pd\nD = pd.DataFrame({'a': [1.0], 'b': [2.0]})\nf = lambda: D",
        "import pandas as pd\nD = pd.DataFrame({'a': [1.0]})\nD['b'] = 2.0\nD.describe()\nf = lambda: D",
    ),
}


@pytest.mark.parametrize(("first", "second"), SAME.values(), ids=SAME)
def test_what_can_change_no_number_leaves_the_digest(digest, first, second):
    assert digest(first) == digest(second)


def test_a_formula_among_the_settings_counts_for_what_it_names(digest):
    source = "def tr(x): return x + 1\ndef f(x, model): return x.fit(model)"
    edited = source.replace("1", "2")
    assert digest(source, ["y ~ tr(v)"]) != digest(edited, ["y ~ tr(v)"])
    assert digest(source, ["y ~ v"]) == digest(edited, ["y ~ v"])


@pytest.mark.slow
def test_a_function_under_numba_counts_by_its_code_whether_compiled_or_not(digest):
    source = "import numba\nK = 1\n@numba.njit\ndef g(x): return x + K\ndef f(x): return g(x)"
    assert digest(source) == digest(source + "\nf(1.0)") != digest(source.replace("1", "2"))
    assert digest(source) != digest(source.replace("njit", "njit(fastmath=True)"))


RESTARTED = """
import collections, dataclasses, datetime, enum, functools, json, pathlib, re, typing
import numpy as np, pandas as pd
from leaveout.simulation.functions.pickling import Modules, import_path
from leaveout.simulation.functions.fingerprint import Walk

class Colour(enum.Enum):
    RED = 1

@dataclasses.dataclass(frozen=True)
class Point:
    x: typing.Optional[float] = None
    tags: frozenset = frozenset("abcdef")

values = [
    lambda x: x in {"a", "b", "c", "d", ("e", "f")},
    {Point(1.0), Point(2.0), "a", "b", Colour.RED, frozenset("xyz")},
    collections.namedtuple("Pair", "a b")(1, 2),
    pd.DataFrame({"a": ["x", None], "b": pd.Categorical(["u", "v"]), "c": pd.date_range("2020", periods=2, tz="UTC")}),
    [re.compile("a+"), pathlib.Path("a"), datetime.date(2020, 1, 1), np.float32(1), np.exp, np.vectorize(abs)],
]
modules = Modules(import_path())
print(json.dumps([Walk((), modules, pathlib.Path.cwd()).from_value(value, "v").fingerprint for value in values]))
"""


def test_a_digest_is_the_same_in_another_python_whatever_its_hash_seed(tmp_path):
    runs = [
        json.loads(command(tmp_path, "-c", RESTARTED, program=[sys.executable], env={"PYTHONHASHSEED": seed}).stdout)
        for seed in ("1", "2")
    ]
    assert runs[0] == runs[1]
    assert len(set(runs[0])) == 5


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import threading\nL = [threading.Lock()]\ng = lambda: L\nf = lambda: g()", r"`L` \(through g\).* inside the"),
        ("G = (n for n in [1])\nf = lambda: next(G)", "`G`, which holds a generator"),
        ("import __main__\nf = lambda: __main__.k", "`__main__`, which is the whole notebook"),
    ],
)
def test_what_cannot_be_carried_is_named_with_the_cure(digest, source, message):
    with pytest.raises(Unpicklable, match=message):
        digest(source)
