"""The tree of a parsed formula."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

from leaveout.messages import LibraryError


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
class Apply:
    """An operator or a function, applied element by element. `a + b + c` is one node."""

    name: str
    operands: tuple[Node, ...]


@dataclass(frozen=True)
class Reduce:
    """A reducer over the rows. The p of a quantile or trimmed mean is its last operand."""

    name: str
    operands: tuple[Node, ...]


Node = Number | Text | Column | Apply | Reduce


def walk(node: Node, *, into_reducers: bool = True) -> Iterator[Node]:
    """The node and those under it, from left to right."""
    yield node
    if isinstance(node, Apply) or (isinstance(node, Reduce) and into_reducers):
        for operand in node.operands:
            yield from walk(operand, into_reducers=into_reducers)


def column_names(node: Node, *, into_reducers: bool = True) -> list[str]:
    """The names that the formula reads, each once, from left to right."""
    found = (part.name for part in walk(node, into_reducers=into_reducers) if isinstance(part, Column))
    return list(dict.fromkeys(found))


def reducer_names(node: Node) -> set[str]:
    return {part.name for part in walk(node) if isinstance(part, Reduce)}


def is_nested(node: Node) -> bool:
    """Whether a reducer stands inside another."""
    reducers = (part for part in walk(node) if isinstance(part, Reduce))
    return any(reducer_names(operand) for reducer in reducers for operand in reducer.operands)


def rewrite(node: Node, change: Callable[[Node], Node]) -> Node:
    """A copy of the tree with `change` applied to every node, leaves first."""
    if isinstance(node, Apply | Reduce):
        node = replace(node, operands=tuple(rewrite(operand, change) for operand in node.operands))
    return change(node)


def substitute(node: Node, values: Mapping[str, float | Node]) -> Node:
    """Put numbers, or other formulas, in the place of names."""

    def change(part: Node) -> Node:
        if not isinstance(part, Column) or part.name not in values:
            return part
        value = values[part.name]
        return value if isinstance(value, Node) else Number(float(value))

    return rewrite(node, change)
