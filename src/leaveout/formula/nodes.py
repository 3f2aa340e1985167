"""The tree of a parsed formula."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from operator import is_not
from typing import Any, NamedTuple

from leaveout.errors import LibraryError
from leaveout.formula.arrays import lazy


class FormulaError(LibraryError):
    """A formula that cannot be read, or does not fit its data."""


class _Frozen:
    """Keeps its hash, since one parsed formula serves many calls. A copy or a pickle has only the fields.

    A dataclass writes a `__hash__` of its own, so one that is slow to hash names this one again.
    """

    def __getstate__(self: Any) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @lazy
    def _hash(self) -> int:
        return hash(tuple(self.__getstate__().values()))

    def __hash__(self) -> int:
        return self._hash


class _Contents(NamedTuple):
    """What is in a tree, each kind from left to right."""

    reducers: tuple[Reduce, ...]
    names: tuple[str, ...]
    """The distinct names of its columns."""
    lags: tuple[Lag, ...]
    texts: tuple[Text, ...]
    equalities: tuple[Apply, ...]
    """Its comparisons by == and !=."""

    @classmethod
    def of(cls, root: Any, into_reducers: bool) -> _Contents:
        nodes = list(walk(root, into_reducers=into_reducers))
        return cls(
            tuple(node for node in nodes if isinstance(node, Reduce)),
            tuple(dict.fromkeys(node.name for node in nodes if isinstance(node, Column))),
            tuple(node for node in nodes if isinstance(node, Lag)),
            tuple(node for node in nodes if isinstance(node, Text)),
            tuple(node for node in nodes if isinstance(node, Apply) and node.name in ("==", "!=")),
        )


class _Tree(_Frozen):
    """A node, which keeps what has been found under it."""

    @lazy
    def contents(self) -> _Contents:
        return _Contents.of(self, into_reducers=True)

    @lazy
    def outer_contents(self) -> _Contents:
        """The same without what is inside reducers."""
        return _Contents.of(self, into_reducers=False)


@dataclass(frozen=True)
class Number(_Tree):
    value: float
    digits: str = ""
    """A whole number as it was written, if it is so long that `value` may have lost some of it."""


@dataclass(frozen=True)
class Text(_Tree):
    value: str


@dataclass(frozen=True)
class Column(_Tree):
    name: str


@dataclass(frozen=True)
class Lag(Column):
    """A column as it was some rows before. It becomes a column of its own when the formula meets its data."""

    steps: Node


@dataclass(frozen=True)
class Apply(_Tree):
    """An operator or a function, applied element by element. `a + b + c` is one node."""

    name: str
    operands: tuple[Node, ...]

    __hash__ = _Frozen.__hash__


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
class Model(_Frozen):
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

    __hash__ = _Frozen.__hash__

    @property
    def has_intercept(self) -> bool:
        """Whether the first column is the intercept. Fixed effects absorb it."""
        return not (self.terms[0] or self.absorbed)

    @property
    def names(self) -> list[str]:
        return [regressor.name for regressor in self.regressors]

    @lazy
    def positions(self) -> Mapping[str, int]:
        """Each coefficient's position among the regressors, by name."""
        return {name: position for position, name in enumerate(self.names)}


@dataclass(frozen=True)
class Reduce(_Tree):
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

    __hash__ = _Frozen.__hash__

    @lazy
    def whole(self) -> Reduce:
        """The reducer with no coefficient chosen, which all those of a model share."""
        return self if self.coefficient is None else replace(self, coefficient=None)

    @lazy
    def row_columns(self) -> tuple[str, ...]:
        """The columns whose rows it runs over, leaving aside those of reducers inside it."""
        return tuple(name for child in children(self) for name in child.outer_contents.names)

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
    found: list[Reduce] = []
    for formula in formulas:
        found += (formula.contents if into_reducers else formula.outer_contents).reducers
    return found


def lags_in(formulas: Iterable[Node]) -> list[Lag]:
    return [lag for formula in formulas for lag in formula.contents.lags]


def has_model(node: Node) -> bool:
    return any(reducer.model for reducer in node.contents.reducers)


def is_whole_model(node: Node) -> bool:
    return isinstance(node, Reduce) and node.model is not None and node.coefficient is None


def column_names(node: Node, *, into_reducers: bool = True) -> list[str]:
    """The names that the formula reads, each once, from left to right."""
    return list((node.contents if into_reducers else node.outer_contents).names)


def reducer_names(node: Node) -> set[str]:
    return {reducer.name for reducer in node.contents.reducers}


def is_nested(node: Node) -> bool:
    """Whether a reducer stands inside another."""
    return len(node.contents.reducers) > len(node.outer_contents.reducers)


def with_children(node: Node, change: Callable[[Node], Node]) -> Node:
    """The node with `change` applied to its operands and its `where`, or to its steps. It is new only if they are."""
    if isinstance(node, Lag):
        return replace(node, steps=change(node.steps))
    if isinstance(node, Apply | Reduce):
        operands = tuple(map(change, node.operands))
        if any(map(is_not, operands, node.operands)):
            node = replace(node, operands=operands)
    if isinstance(node, Reduce) and node.where is not None and (where := change(node.where)) is not node.where:
        node = replace(node, where=where)
    return node


def rewrite(node: Node, change: Callable[[Node], Node]) -> Node:
    """The tree with `change` applied to every node, leaves first."""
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
