"""Read a formula with `ast`, against a list of what is allowed. Nothing is ever run."""

import ast
import math
import re
import warnings
from collections.abc import Collection, Sequence
from functools import cache, lru_cache

from leaveout.formula.evaluate import reducer_settings
from leaveout.formula.nodes import (
    Apply,
    Column,
    FormulaError,
    Node,
    Number,
    Reduce,
    Text,
    column_names,
    reducer_names,
    substitute,
    walk,
)
from leaveout.formula.operators import FUNCTIONS
from leaveout.formula.reducers import REDUCERS
from leaveout.messages import counted, suggest

MAX_LENGTH = 2000
MAX_DEPTH = 50
MAX_NODES = 5000  # cv(cv(cv(x))) doubles at each level once it is written out

NAMED_STATISTICS = {
    "cv": "sd(x) / mean(x)",
    "log_cv": "log(sd(x) / mean(x))",
    "log_var": "log(var(x))",
    "ratio": "mean(x) / mean(y)",
    "correlation": "corr(x, y)",
}
_SYMBOLS: dict[type, str] = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^",
    ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=",
    ast.And: "and", ast.Or: "or", ast.USub: "negative", ast.Not: "not",
}  # fmt: skip
_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]+)`
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d]\w*)
      | (?P<symbol>\*\*|[<>=!]=|[-+*/^<>(),.])
      | (?P<space>\s+)
      | (?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_ADVICE = {
    "=": "Write == to compare, and give arguments without names.",
    "&": "Write 'and'.",
    "|": "Write 'or'.",
    "!": "Write 'not'.",
    "[": "For a choice, write a == 1 or a == 2. Put a name with spaces or signs in backticks.",
    "`": "Put a name between two backticks.",
}


@lru_cache(maxsize=1024)
def parse(text: str, *, allow_text: bool = False) -> Node:
    """The tree of a formula.

    >>> parse("-x^2") == parse("-(x ** 2)")
    True
    """
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"a formula may have {MAX_LENGTH:,} characters, and this has {len(text):,}.")
    source, leaves = _tokenise(text, allow_text)
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval")
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    except SyntaxError:
        raise FormulaError(
            f"cannot read {text!r}. Check its brackets and operators, and put a name with spaces or signs in backticks."
        ) from None
    return _Builder(text, leaves).build(tree.body, depth=0)


def parse_statistic(text: str, columns: Sequence[str]) -> Node:
    """Like `parse`, but a bare name such as "sd" means that of the first column, or of the first two."""
    name = text.strip()
    if name not in REDUCERS and name not in NAMED_STATISTICS:
        node = parse(text)
        if isinstance(node, Column) and node.name not in columns:
            without_p = [key for key, reducer in REDUCERS.items() if not reducer.takes_p]
            raise FormulaError(f"there is no statistic {name!r}. {suggest(name, [*without_p, *NAMED_STATISTICS])}")
        return node
    if name in REDUCERS and REDUCERS[name].takes_p:
        raise FormulaError(f"{name} needs a proportion: write, say, {name}(x, 0.1).")
    needed = _arity(name)
    if needed > len(columns):
        raise FormulaError(f"{name} needs {counted(needed, 'column')}, and the data have {len(columns)}.")
    return _call(name, tuple(Column(column) for column in columns[:needed]))


def check_statistic(node: Node, columns: Collection[str]) -> None:
    """Refuse a formula that is not one number for a sample with these columns."""
    for name in column_names(node):
        if name not in columns:
            raise FormulaError(f"there is no column {name!r}. {suggest(name, columns)}")
    loose = column_names(node, into_reducers=False)
    if loose:
        raise FormulaError(f"{loose[0]!r} has a value for each row. Reduce it, as in mean({loose[0]}).")
    for part in walk(node):
        if isinstance(part, Reduce):
            reducer_settings(part)  # refuses a bad p


def _too_deep() -> FormulaError:
    return FormulaError(f"a formula may be {MAX_DEPTH} levels deep, and this is deeper.")


def _tokenise(text: str, allow_text: bool) -> tuple[str, list[Node]]:
    """Python source in which each name, number and text is `_0`, `_1`, …, and what those stand for.

    So a column may be called `lambda` or `µ`, and `^` gets a power's precedence.
    """
    words: list[str] = []
    leaves: list[Node] = []
    for token in _TOKEN.finditer(text):
        kind = token.lastgroup
        word = token.group()
        if kind == "other" or (kind == "text" and not allow_text):
            advice = _ADVICE.get(word, "Put a name with spaces or signs in backticks.")
            if kind == "text":
                advice += " To compare text, write a function."
            raise FormulaError(f"{word!r} cannot be used in a formula. {advice}")
        if kind == "symbol" or word in ("and", "or", "not"):
            words.append("**" if word == "^" else word)
        elif kind != "space":
            words.append(f"_{len(leaves)}")
            leaves.append(_leaf(kind, word))
    _require_shallow_brackets(words)
    return " ".join(words), leaves


def _require_shallow_brackets(words: list[str]) -> None:
    depth = 0
    for word in words:
        if word == "(":
            depth += 1
        elif word == ")":
            depth -= 1
        if depth > MAX_DEPTH:
            raise _too_deep()


def _leaf(kind: str | None, word: str) -> Node:
    if kind == "number":
        value = float(word)
        if not math.isfinite(value):
            raise FormulaError(f"the number {word} is too large.")
        return Number(value)
    return Text(word[1:-1]) if kind == "text" else Column(word.strip("`"))


class _Builder:
    """Turns Python's tree of the tokenised source into a formula's."""

    def __init__(self, text: str, leaves: list[Node]) -> None:
        self.text = text
        self.leaves = leaves

    def build(self, tree: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise _too_deep()
        node = self._build(tree, depth + 1)
        if any(count >= MAX_NODES for count, _ in enumerate(walk(node))):
            raise FormulaError("the formula is too large once its named statistics are written out.")
        return node

    def _build(self, tree: ast.expr, depth: int) -> Node:
        def build_all(trees: Sequence[ast.expr]) -> tuple[Node, ...]:
            return tuple(self.build(part, depth) for part in trees)

        match tree:
            case ast.Name():
                return self._leaf(tree)
            case ast.Attribute(ast.Name() as owner, attribute):
                return Column(f"{self._name(owner)}.{self._name(ast.Name(attribute))}")
            case ast.Call(ast.Name() as function, arguments, []):
                return _call(self._name(function), build_all(arguments))
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.build(operand, depth)
            case ast.UnaryOp(operator, operand):
                return Apply(_SYMBOLS[type(operator)], build_all([operand]))
            case ast.BinOp(_, operator):
                return Apply(_SYMBOLS[type(operator)], build_all(_chain(tree)))
            case ast.BoolOp(operator, operands):
                return Apply(_SYMBOLS[type(operator)], build_all(operands))
            case ast.Compare(left, operators, others):
                return _comparisons(operators, build_all([left, *others]))
        raise self._unreadable()

    def _leaf(self, tree: ast.Name) -> Node:
        return self.leaves[int(tree.id[1:])]

    def _name(self, tree: ast.Name) -> str:
        leaf = self._leaf(tree)
        if isinstance(leaf, Column):
            return leaf.name
        raise self._unreadable()

    def _unreadable(self) -> FormulaError:
        return FormulaError(f"cannot read {self.text!r}. Write one expression, such as sd(x) / mean(x).")


def _comparisons(operators: Sequence[ast.cmpop], sides: tuple[Node, ...]) -> Node:
    """`a < b < c` means `a < b and b < c`."""
    tests = [Apply(_SYMBOLS[type(operator)], sides[index : index + 2]) for index, operator in enumerate(operators)]
    return tests[0] if len(tests) == 1 else Apply("and", tuple(tests))


def _chain(tree: ast.BinOp) -> list[ast.expr]:
    """The operands of `a + b + c`, which is long but not deep."""
    operands = [tree.right]
    while isinstance(tree.left, ast.BinOp) and type(tree.left.op) is type(tree.op):
        tree = tree.left
        operands.append(tree.right)
    return [tree.left, *reversed(operands)]


@cache
def _arity(name: str) -> int:
    """How many arguments a reducer, a named statistic or a function takes."""
    if name in REDUCERS:
        reducer = REDUCERS[name]
        return reducer.columns + 1 if reducer.takes_p else reducer.columns
    if name in NAMED_STATISTICS:
        return len(column_names(parse(NAMED_STATISTICS[name])))
    return 1


def _call(name: str, operands: tuple[Node, ...]) -> Node:
    known = [*REDUCERS, *NAMED_STATISTICS, *FUNCTIONS]
    if name not in known:
        raise FormulaError(f"there is no function {name!r}. {suggest(name, known)}")
    if len(operands) != _arity(name):
        raise FormulaError(f"{name} takes {counted(_arity(name), 'argument')}, not {len(operands)}.")
    if name in NAMED_STATISTICS:
        return substitute(parse(NAMED_STATISTICS[name]), dict(zip("xy", operands, strict=False)))
    if name in FUNCTIONS:
        return Apply(name, operands)
    if REDUCERS[name].takes_p and reducer_names(operands[-1]):
        raise FormulaError(f"the p of {name}(x, p) must be a number.")
    return Reduce(name, operands)
