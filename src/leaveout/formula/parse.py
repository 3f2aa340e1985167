"""Read a formula with `ast`, against a list of what is allowed. Nothing is ever run."""

import ast
import math
import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache, lru_cache

from leaveout.errors import counted, listed, suggest
from leaveout.formula.arrays import LEAST_LONG
from leaveout.formula.evaluate import reducer_settings
from leaveout.formula.nodes import (
    Apply,
    Column,
    FormulaError,
    Lag,
    Node,
    Number,
    Reduce,
    Text,
    column_names,
    is_whole_model,
    reducer_names,
    reducers_in,
    substitute,
    walk,
    with_children,
    with_where,
)
from leaveout.formula.operators import FUNCTIONS
from leaveout.formula.reducers import MODELS, REDUCERS
from leaveout.formula.regression.terms import read_model
from leaveout.formula.tokens import (
    KEYWORDS,
    Token,
    closing_bracket,
    depths,
    source_of,
    split_at,
    subscript_name,
    tokenise,
)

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
_ADVICE = {
    "=": "Write == to compare, and give arguments without names.",
    "~": "It belongs in a model, as in ols(y ~ x).",
    "&": "Write 'and'.",
    "|": "Write 'or'.",
    "!": "Write 'not'.",
    "[": "For a choice, write a in (1, 2). Put a name with spaces or signs in backticks.",
    "`": "Put a name between two backticks.",
}
_ARITY_ADVICE = {
    "count": " To count some rows, write count(where=x > 0).",
    "max": " For the larger of two values, write maximum(a, b).",
    "min": " For the smaller of two values, write minimum(a, b).",
    "maximum": " For the largest of all rows, write max(x).",
    "minimum": " For the smallest of all rows, write min(x).",
}
_ONLY_FOR_DATA = "{} is for a statistic of data, and cannot be used here."


@lru_cache(maxsize=1024)
def parse(text: str, *, allow_text: bool = False, allow_where: bool = False, of_data: bool = False) -> Node:
    """The tree of a formula. `allow_where` allows `count` too. A statistic `of_data` may have all, and models.

    >>> parse("-x^2") == parse("-(x ** 2)")
    True
    """
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"a formula may have {MAX_LENGTH:,} characters, and this has {len(text):,}.")
    allow_where |= of_data
    source, leaves = _as_python(tokenise(text), allow_text or of_data, allow_where, of_data)
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval")
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    except SyntaxError:
        raise FormulaError(
            f"cannot read {text!r}. Check its brackets and operators, and put a name with spaces or signs in backticks."
        ) from None
    formula = _Builder(text, leaves, allow_where, of_data).build(tree.body, depth=0)
    if not is_whole_model(formula):
        _require_single_numbers(formula)
    return formula


def _require_single_numbers(formula: Node) -> None:
    if any(map(is_whole_model, walk(formula))):
        raise FormulaError("a model has several coefficients. Choose one to compute with, as in ols(y ~ x)[x].")


def is_bare_name(text: str) -> bool:
    """Whether the text is just a statistic's name, such as "sd", which then applies to the data's only columns."""
    return text in REDUCERS or text in NAMED_STATISTICS


def parse_statistic(text: str, columns: Sequence[str], measured: Sequence[str] | None = None) -> Node:
    """Like `parse`, but a bare name such as "sd" or "corr" is that statistic of the `measured` columns.

    There must be just as many of those as it takes. By default they are all the columns.
    """
    name = text.strip()
    if not is_bare_name(name) or (name == "count" and name in columns):
        node = parse(text, of_data=True)
        if type(node) is Column and node.name not in columns:
            without_p = [key for key, reducer in REDUCERS.items() if not (reducer.takes_p or reducer.is_model)]
            raise FormulaError(f"there is no statistic {name!r}. {suggest(name, [*without_p, *NAMED_STATISTICS])}")
        return node
    if name in MODELS:
        raise FormulaError(f"{name} needs a model: write, say, {name}(y ~ x).")
    if name in REDUCERS and REDUCERS[name].takes_p:
        raise FormulaError(f"{name} needs a proportion: write, say, {name}(x, 0.1).")
    measured = columns if measured is None else measured
    needed = _arity(name)
    if needed > len(columns):
        raise FormulaError(f"{name} needs {counted(needed, 'column')}, and the data have {len(columns)}.")
    if needed and needed != len(measured):
        raise _unclear_columns(name, columns, measured)
    return _of_columns(name, *measured[:needed])


@lru_cache(maxsize=1024)
def _of_columns(name: str, *columns: str) -> Node:
    return _call(name, tuple(map(Column, columns)))


def _unclear_columns(name: str, columns: Sequence[str], measured: Sequence[str]) -> FormulaError:
    """The error for a bare name that has too many columns to choose from, or too few."""
    needed = _arity(name)
    if len(measured) > needed:
        problem = f"the data have {len(measured):,}: {listed(map(repr, measured))}"
        example = measured[:needed]
    else:
        others = [column for column in columns if column not in measured]
        problem = f"labels, weights and text do not count, which rules out {listed(map(repr, others))}"
        example = [*measured, *others][:needed]
    arguments = [column if column.isidentifier() and column not in KEYWORDS else f"`{column}`" for column in example]
    return FormulaError(
        f"{name} takes {counted(needed, 'column')}, and {problem}. Say which you mean, as in "
        f"{name}({', '.join(arguments)})."
    )


def check_statistic(node: Node, columns: Collection[str]) -> None:
    """Refuse a formula that is not one number for a sample with these columns."""
    for name in column_names(node):
        if name not in columns:
            raise FormulaError(f"there is no column {name!r}. {suggest(name, columns)}")
    loose = column_names(node, into_reducers=False)
    if loose:
        raise FormulaError(f"{loose[0]!r} has a value for each row. Reduce it, as in mean({loose[0]}).")
    for reducer in reducers_in([node]):
        reducer_settings(reducer)  # refuses a bad p


def _too_deep() -> FormulaError:
    return FormulaError(f"a formula may be {MAX_DEPTH} levels deep, and this is deeper.")


def _as_python(tokens: list[Token], allow_text: bool, allow_where: bool, of_data: bool) -> tuple[str, list[Node]]:
    """Python source in which each name, number, text and model is `_0`, `_1`, …, and what those stand for.

    So a column may be called `lambda` or `µ`, and `^` gets a power's precedence.
    """
    if max(depths(tokens), default=0) > MAX_DEPTH:
        raise _too_deep()
    words: list[str] = []
    leaves: list[Node] = []
    position = 0
    while position < len(tokens):
        token = tokens[position]
        position += 1
        following = tokens[position].word if position < len(tokens) else ""
        is_model = token.word in MODELS and following == "("
        is_where = token.word == "where" and following == "="
        if (is_model and not of_data) or (is_where and not allow_where):
            raise FormulaError(_ONLY_FOR_DATA.format(token.word + ("=" if is_where else "()")))
        if is_where:
            words.append("where=")
            position += 1
        elif is_model:
            model, position = _model(token.word, tokens, position)
            words.append(f"_{len(leaves)}")
            leaves.append(model)
        elif token.kind in ("other", "subscript") or (token.kind == "text" and not allow_text):
            raise _not_allowed(token)
        elif token.kind == "symbol" or token.word in KEYWORDS or (token.word == "in" and following == "("):
            words.append("**" if token.word == "^" else token.word)
        else:
            words.append(f"_{len(leaves)}")
            leaves.append(_leaf(token.kind, token.word))
    return " ".join(words), leaves


def _not_allowed(token: Token) -> FormulaError:
    if token.kind == "subscript":
        return FormulaError(f"{token.word!r} cannot be used here. Only a model has coefficients, as in ols(y ~ x)[x].")
    advice = _ADVICE.get(token.word, "Put a name with spaces or signs in backticks.")
    if token.kind == "text":
        advice += " To compare text, write a function."
    return FormulaError(f"{token.word!r} cannot be used in a formula. {advice}")


def _model(name: str, tokens: list[Token], opening: int) -> tuple[Reduce, int]:
    """Parse the model whose bracket is at `opening`, with any chosen coefficient. Return it and the next position."""

    def read(text: str) -> Node:
        node = parse(text, of_data=True)
        _require_single_numbers(node)
        return node

    closing = closing_bracket(tokens, opening)
    equation, *options = split_at(tokens[opening + 1 : closing], ",")
    operands, model = read_model(name, equation, read)
    if model.absorbed and REDUCERS[name].absorbing_functional is None:
        raise FormulaError(
            f"{name} cannot absorb fixed effects, since an effect for each small group biases its slopes. "
            "For large groups write a term such as C(firm). Otherwise use ols or poisson."
        )
    node = Reduce(name, operands, model=model)
    if options:
        if len(options) > 1 or [token.word for token in options[0][:2]] != ["where", "="]:
            raise FormulaError(f"only where= may follow the terms of {name}, as in {name}(y ~ x, where=x > 0).")
        node = replace(node, where=read(source_of(options[0][2:])))
    after = closing + 1
    if after < len(tokens) and tokens[after].kind == "subscript":
        return replace(node, coefficient=subscript_name(tokens[after])), after + 1
    return node, after


def _leaf(kind: str, word: str) -> Node:
    if kind == "number":
        value = float(word)
        if not math.isfinite(value):
            raise FormulaError(f"the number {word} is too large.")
        return Number(value, word if word.isdigit() and value >= LEAST_LONG else "")
    return Text(word[1:-1]) if kind == "text" else Column(word.strip("`"))


class _Builder:
    """Turns Python's tree of the tokenised source into a formula's."""

    def __init__(self, text: str, leaves: list[Node], allow_where: bool, of_data: bool) -> None:
        self.text = text
        self.allow_where = allow_where
        self.of_data = of_data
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
                return self._leaf_at(tree)
            case ast.Attribute(ast.Name() as owner, attribute):
                return Column(f"{self._name(owner)}.{self._name(ast.Name(attribute))}")
            case ast.Call(ast.Name() as function, arguments, []):
                name = self._name(function)
                if (name == "lag" and not self.of_data) or (name == "count" and not self.allow_where):
                    raise FormulaError(_ONLY_FOR_DATA.format(f"{name}()"))
                return _call(name, build_all(arguments))
            case ast.Call(ast.Name() as function, arguments, [ast.keyword("where", condition)]):
                return _call(self._name(function), build_all(arguments), self.build(condition, depth))
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.build(operand, depth)
            case ast.UnaryOp(operator, operand):
                return Apply(_SYMBOLS[type(operator)], build_all([operand]))
            case ast.BinOp(_, operator):
                return Apply(_SYMBOLS[type(operator)], build_all(_chain(tree)))
            case ast.BoolOp(operator, operands):
                return Apply(_SYMBOLS[type(operator)], build_all(operands))
            case ast.Compare(left, [ast.In() | ast.NotIn() as test], [choices]):
                listing = choices.elts if isinstance(choices, ast.Tuple) else [choices]
                if listing:
                    is_among = _is_among(self.build(left, depth), build_all(listing))
                    return is_among if isinstance(test, ast.In) else Apply("not", (is_among,))
            case ast.Compare(left, operators, others) if all(type(operator) in _SYMBOLS for operator in operators):
                return _comparisons(operators, build_all([left, *others]))
        raise self._unreadable()

    def _leaf_at(self, tree: ast.Name) -> Node:
        return self.leaves[int(tree.id[1:])]

    def _name(self, tree: ast.Name) -> str:
        leaf = self._leaf_at(tree)
        if isinstance(leaf, Column):
            return leaf.name
        raise self._unreadable()

    def _unreadable(self) -> FormulaError:
        cure = "Write one expression, such as sd(x) / mean(x), and put a name with dots, spaces or signs in backticks."
        return FormulaError(f"cannot read {self.text!r}. {cure}")


def _comparisons(operators: Sequence[ast.cmpop], sides: tuple[Node, ...]) -> Node:
    """The node for a chain of comparisons: `a < b < c` means `a < b and b < c`."""
    tests = [Apply(_SYMBOLS[type(operator)], sides[index : index + 2]) for index, operator in enumerate(operators)]
    return tests[0] if len(tests) == 1 else Apply("and", tuple(tests))


def _is_among(value: Node, choices: tuple[Node, ...]) -> Node:
    """The node for `x in (a, b)`, which means `x == a or x == b`."""
    tests = [Apply("==", (value, choice)) for choice in choices]
    return tests[0] if len(tests) == 1 else Apply("or", tuple(tests))


def _chain(tree: ast.BinOp) -> list[ast.expr]:
    """Flatten a chain such as `a + b + c` into its operands, so that its length does not count as depth."""
    operands = [tree.right]
    while isinstance(tree.left, ast.BinOp) and type(tree.left.op) is type(tree.op):
        tree = tree.left
        operands.append(tree.right)
    return [tree.left, *reversed(operands)]


@cache
def _arity(name: str) -> int:
    """How many arguments a reducer, a named statistic or a function takes."""
    if name == "count":
        return 0
    if name in REDUCERS:
        reducer = REDUCERS[name]
        return reducer.columns + 1 if reducer.takes_p else reducer.columns
    if name in NAMED_STATISTICS:
        return len(column_names(parse(NAMED_STATISTICS[name])))
    return FUNCTIONS[name].arity


def _call(name: str, operands: tuple[Node, ...], where: Node | None = None) -> Node:
    if name == "lag":
        return _lag(operands, where)
    known = [*REDUCERS, *NAMED_STATISTICS, *FUNCTIONS, "lag"]
    if name not in known:
        raise FormulaError(f"there is no function {name!r}. {suggest(name, known)}")
    if name in MODELS:
        raise FormulaError(f"write {name} without backticks, as in {name}(y ~ x).")
    if len(operands) != _arity(name):
        cure = _ARITY_ADVICE.get(name, "")
        raise FormulaError(f"{name} takes {counted(_arity(name), 'argument')}, not {len(operands)}.{cure}")
    if name in NAMED_STATISTICS:
        formula = with_where(parse(NAMED_STATISTICS[name]), where)
        return _with_operands(formula, dict(zip("xy", operands, strict=False)))
    if name in FUNCTIONS:
        if where is not None:
            raise FormulaError(f"{name} takes no where=. Give that to the reducer, as in mean({name}(x), where=x > 0).")
        return Apply(name, operands)
    if REDUCERS[name].takes_p and reducer_names(operands[-1]):
        raise FormulaError(f"the p of {name}(x, p) must be a number.")
    return Reduce(name, operands or (Number(1.0),), where)


def _lag(operands: tuple[Node, ...], where: Node | None) -> Node:
    """The tree of lag(x) or lag(x, k). A formula's lag is that formula of its columns' lags."""
    if len(operands) not in (1, 2) or where is not None or reducers_in(operands):
        raise FormulaError("write lag(x) or lag(x, k), with no reducer and no where= inside, as in corr(x, lag(x, 2)).")
    steps = operands[1] if len(operands) == 2 else Number(1.0)

    def lagged(node: Node) -> Node:
        if isinstance(node, Lag):
            return Lag(node.name, Apply("+", (node.steps, steps)))
        return Lag(node.name, steps) if isinstance(node, Column) else with_children(node, lagged)

    return lagged(operands[0])


def _with_operands(formula: Node, operands: dict[str, Node]) -> Node:
    """A named statistic's formula with its x and y filled in. An x or y in its `where` is the user's own."""
    if isinstance(formula, Apply | Reduce):
        return replace(formula, operands=tuple(_with_operands(part, operands) for part in formula.operands))
    return substitute(formula, operands)
