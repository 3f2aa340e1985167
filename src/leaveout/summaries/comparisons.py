"""Text in a summary, as in `mean(model == "x1 + x2")`. A column of text holds objects, with None for no value."""

from collections.abc import Mapping

import numpy as np

from leaveout.formula.arrays import Array, Mask
from leaveout.formula.nodes import Apply, Column, FormulaError, Node, Text, column_names, rewrite, walk


def lacks_value(column: Array) -> Mask:
    return np.equal(column, np.array(None)) if column.dtype == object else np.isnan(column)


def compared_with_text(formula: Node) -> set[str]:
    """The columns that the formula compares with text in quotes."""
    tests = [node for node in walk(formula) if isinstance(node, Apply) and node.name in ("==", "!=")]
    with_text = [test for test in tests if any(isinstance(side, Text) for side in test.operands)]
    return {side.name for test in with_text for side in test.operands if isinstance(side, Column)}


def compare_text(formula: Node, columns: Mapping[str, Array]) -> tuple[Node, dict[str, Array]]:
    """Return the formula and columns with each comparison of text made a column of 0s and 1s; NaN for no value."""
    texts = {name: column for name, column in columns.items() if column.dtype == object}
    numbers = {name: column for name, column in columns.items() if name not in texts}

    def side(node: Node) -> Array | None:
        if isinstance(node, Text):
            return np.array(node.value, dtype=object)
        return texts.get(node.name) if isinstance(node, Column) else None

    def compared(node: Node) -> Node:
        if not (isinstance(node, Apply) and node.name in ("==", "!=") and column_names(node)):
            return node
        left, right = map(side, node.operands)
        if left is None or right is None:
            return node
        holds = (left == right) == (node.name == "==")
        has_no_value = lacks_value(left) | lacks_value(right)
        numbers[repr(node)] = np.where(has_no_value, np.nan, holds)
        return Column(repr(node))

    formula = rewrite(formula, compared)
    for node in walk(formula):
        if isinstance(node, Column) and node.name in texts:
            raise FormulaError(f'{node.name!r} holds text. Compare it, as in mean({node.name} == "a").')
        if isinstance(node, Text):
            raise FormulaError(f"{node.value!r} is text, so compare it with a column of text, by == or !=.")
    return formula, numbers
