"""The tree of a parsed formula."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from leaveout.errors import LibraryError


class FormulaError(LibraryError):
    """A formula that cannot be read, or does not fit its data."""


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Text:
    value: str


@dataclass(frozen=True)
class Column:
    name: str


@dataclass(frozen=True)
class Lag(Column):
    """A column as it was some rows before. It becomes a column of its own when the formula meets its data."""

    steps: Node


@dataclass(frozen=True)
class Apply:
    """An operator or a function, applied element by element. `a + b + c` is one node."""

    name: str
    operands: tuple[Node, ...]


@dataclass(frozen=True)
class Variable:
    """Something that a model's terms are made of, such as `x`, `log(x)` or `C(g)`."""

    label: str
    is_categorical: bool
    """Whether it is written inside C(). A column of text is categorical without that."""
    reference: str | float | None = None
    """The level that C() names as the reference, if it names one."""


class Regressor(NamedTuple):
    """One column of a model: a product of its variables, or of whether they are at some level."""

    name: str
    parts: tuple[tuple[int, float | None], ...]


@dataclass(frozen=True)
class Model:
    """What follows the ~ of a regression."""

    variables: tuple[Variable, ...]
    terms: tuple[tuple[int, ...], ...]
    """The terms, each as the numbers of the variables that it multiplies. The intercept has none, and comes first."""
    regressors: tuple[Regressor, ...] = ()
    """The model's columns. They depend on the levels in the data, so they are filled in when it meets its data."""
    levels: tuple[tuple[int, tuple[str, ...]], ...] = ()
    """The number of each categorical variable, with those levels in order."""
    absorbed: tuple[tuple[int, ...], ...] = ()
    """The factors after the bar, each as the numbers of the variables whose combinations are its levels."""
    offset: int | None = None
    """The number of the variable whose coefficient is fixed at 1, if there is one."""

    @property
    def has_intercept(self) -> bool:
        """Whether the first column is the intercept. Fixed effects absorb it."""
        return not (self.terms[0] or self.absorbed)

    @property
    def names(self) -> list[str]:
        return [regressor.name for regressor in self.regressors]


@dataclass(frozen=True)
class Reduce:
    """A reducer over the rows. The p of a quantile or trimmed mean is its last operand.

    The operands of a regression are its response and then its model's variables.
    """

    name: str
    operands: tuple[Node, ...]
    where: Node | None = None
    weights: Column | None = None
    only_counts: bool = False
    """Whether the weights say only which rows count, as for a maximum."""
    model: Model | None = None
    coefficient: str | None = None
    """The name of the chosen coefficient. None stands for all of a model's coefficients."""

    @property
    def uses_all_rows_alike(self) -> bool:
        return self.where is None and self.weights is None

    @property
    def is_weighted(self) -> bool:
        return self.weights is not None and not self.only_counts


Node = Number | Text | Column | Apply | Reduce

WEIGHTS = Column("`weights`")
"""The column of the rows' weights. No formula can spell its name."""


def children(node: Node) -> tuple[Node, ...]:
    if isinstance(node, Reduce):
        options = [option for option in (node.where, node.weights) if option is not None]
        return (*node.operands, *options)
    if isinstance(node, Lag):
        return (node.steps,)
    return node.operands if isinstance(node, Apply) else ()


def walk(node: Node, *, into_reducers: bool = True) -> Iterator[Node]:
    """The node and those under it, from left to right."""
    yield node
    if into_reducers or not isinstance(node, Reduce):
        for child in children(node):
            yield from walk(child, into_reducers=into_reducers)


def reducers_in(formulas: Iterable[Node], *, into_reducers: bool = True) -> list[Reduce]:
    """The reducers in the formulas, from left to right. Without `into_reducers`, only the outermost."""
    nodes = (node for formula in formulas for node in walk(formula, into_reducers=into_reducers))
    return [node for node in nodes if isinstance(node, Reduce)]


def lags_in(formulas: Iterable[Node]) -> list[Lag]:
    return [node for formula in formulas for node in walk(formula) if isinstance(node, Lag)]


def has_model(node: Node) -> bool:
    return any(reducer.model for reducer in reducers_in([node]))


def is_whole_model(node: Node) -> bool:
    return isinstance(node, Reduce) and node.model is not None and node.coefficient is None


def column_names(node: Node, *, into_reducers: bool = True) -> list[str]:
    """The names that the formula reads, each once, from left to right."""
    names = (part.name for part in walk(node, into_reducers=into_reducers) if isinstance(part, Column))
    return list(dict.fromkeys(names))


def reducer_names(node: Node) -> set[str]:
    return {reducer.name for reducer in reducers_in([node])}


def is_nested(node: Node) -> bool:
    """Whether a reducer stands inside another."""
    return any(reducers_in(children(reducer)) for reducer in reducers_in([node]))


def with_children(node: Node, change: Callable[[Node], Node]) -> Node:
    """A copy of the node with `change` applied to its operands and its `where`, or to its steps."""
    if isinstance(node, Lag):
        return replace(node, steps=change(node.steps))
    if isinstance(node, Apply | Reduce):
        node = replace(node, operands=tuple(map(change, node.operands)))
    if isinstance(node, Reduce) and node.where is not None:
        node = replace(node, where=change(node.where))
    return node


def rewrite(node: Node, change: Callable[[Node], Node]) -> Node:
    """A copy of the tree with `change` applied to every node, leaves first."""
    return change(with_children(node, lambda child: rewrite(child, change)))


def with_where(formula: Node, where: Node | None) -> Node:
    """The formula with this `where` in each of its reducers."""
    return rewrite(formula, lambda node: replace(node, where=where) if isinstance(node, Reduce) else node)


def substitute(node: Node, values: Mapping[str, float | Node]) -> Node:
    """Put numbers, or other formulas, in the place of names."""

    def change(part: Node) -> Node:
        if not isinstance(part, Column) or part.name not in values:
            return part
        value = values[part.name]
        return value if isinstance(value, Node) else Number(float(value))

    return rewrite(node, change) if values else node
