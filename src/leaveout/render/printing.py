"""Numbers with no more digits than their MCSEs support."""

import math
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from leaveout.resampling.display import decimals_for, rounded
from leaveout.views.cells import Cell, grouped

UNDEFINED = "NA"
_ROUNDING_ERROR = 1e-11
"""An MCSE under this share of its value is the noise of floating point, and means 0."""
_NEARLY_ONE = 0.75
"""An MCSE of 0.0008 may be printed as 0.001, to match its neighbours."""
_WITHOUT_MCSE = 4
"""The significant digits of a value that has no MCSE to go by."""


@dataclass(frozen=True)
class PrintedNumber:
    value: str
    mcse: str


def usual_decimals(cells: Iterable[Cell]) -> dict[str, int | None]:
    """For each summary, the decimals that suit most of its cells, so that a column is as even as it can be."""
    usual = {}
    for (summary,), own in grouped(cells, ["summary"]).items():
        suited = Counter(decimals for cell in own for decimals in _supported(cell.value, cell.mcse))
        usual[summary] = max(sorted(suited), key=suited.__getitem__, default=None)
    return usual


def printed(value: float, mcse: float, usual: int | None = None) -> PrintedNumber:
    """With the decimals nearest to `usual` that the MCSE supports.

    >>> printed(0.94312, 0.0073, usual=2), printed(0.84312, 0.0123, usual=6)
    (PrintedNumber(value='0.943', mcse='0.007'), PrintedNumber(value='0.843', mcse='0.012'))
    """
    if not math.isfinite(value):
        return PrintedNumber(UNDEFINED, "")
    if supported := _supported(value, mcse):
        if mcse >= _NEARLY_ONE * 10.0 ** (1 - supported[0]):
            supported.insert(0, supported[0] - 1)
        decimals = supported[-1] if usual is None else min(max(usual, supported[0]), supported[-1])
        return PrintedNumber(rounded(value, decimals), rounded(mcse, decimals))
    if not math.isfinite(mcse):
        return PrintedNumber(rounded(value, decimals_for(abs(value), _WITHOUT_MCSE)), UNDEFINED)
    exact = usual if usual is not None and math.isclose(round(value, usual), value) else None
    return PrintedNumber(rounded(value, exact), rounded(0.0, exact))


def _supported(value: float, mcse: float) -> list[int]:
    """The decimals that end at the MCSE's first significant digit; and at its second, if the first is a 1."""
    first = decimals_for(mcse, 1)
    if first is None or not mcse > _ROUNDING_ERROR * abs(value):
        return []
    return [first, first + 1] if mcse < 1.95 * 10.0**-first else [first]


def mcse_range(cells: Sequence[Cell]) -> str:
    """
    >>> mcse_range([Cell({}, 1, 0.0031), Cell({}, 1, 0.0149)])
    '0.0031 to 0.015'
    """
    errors = [c.mcse if _supported(c.value, c.mcse) else 0.0 for c in cells if math.isfinite(c.mcse)]
    if not errors:
        return UNDEFINED
    text = " to ".join(dict.fromkeys(rounded(end, decimals_for(end)) for end in (min(errors), max(errors))))
    unknown = sum(math.isfinite(cell.value) and not math.isfinite(cell.mcse) for cell in cells)
    return f"{text} (unknown for {unknown:,})" if unknown else text


def count_range(counts: Iterable[int]) -> str:
    ordered = sorted(counts)
    return " to ".join(dict.fromkeys(f"{count:,}" for count in (ordered[0], ordered[-1])))


def one_line(text: str) -> str:
    """Line breaks, tabs and other control characters become single spaces."""
    return " ".join("".join(" " if unicodedata.category(c) == "Cc" else c for c in text).split())


def code_point(character: str) -> str:
    """What stands for a character that the font lacks, so that two labels never look the same.

    >>> code_point("中")
    '[U+4E2D]'
    """
    return f"[U+{ord(character):04X}]"
