"""Columns of text for a font of fixed width."""

from collections.abc import Sequence


def aligned(rows: Sequence[Sequence[str]], left: int) -> list[list[str]]:
    """The cells padded to their column's width: the first `left` of a row to the left, and the others to the right.

    >>> aligned([["name", "n"], ["中", "100"]], left=1)
    [['name', '  n'], ['中  ', '100']]
    """
    from rich.cells import cell_len

    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]

    def padded(index: int, cell: str) -> str:
        room = " " * (widths[index] - cell_len(cell))
        return cell + room if index < left else room + cell

    return [[padded(index, cell) for index, cell in enumerate(row)] for row in rows]


def ruled(head: Sequence[Sequence[str]], body: Sequence[Sequence[str]], left: int) -> list[str]:
    """The lines of a table, with a rule under its head.

    >>> ruled([["name", "n"]], [["a", "100"]], left=1)
    ['name    n', '----  ---', 'a     100']
    """
    blank_row = [""] * len(head[0])
    rows = aligned([*head, blank_row, *body], left)
    rows[len(head)] = ["-" * len(blank) for blank in rows[len(head)]]
    return ["  ".join(row).rstrip() for row in rows]
