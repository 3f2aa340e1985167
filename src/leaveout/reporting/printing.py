"""Numbers and labels as every format prints them. A number has no more digits than its MCSE supports."""

import math
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from leaveout.reporting.cells import Cell, grouped
from leaveout.resampling.display import decimals_for, rounded

UNDEFINED = "NA"
INFINITE = "Inf"
_ROUNDING_ERROR = 1e-11
"""An MCSE under this share of its value is the noise of floating point, and means 0."""
_NEARLY_ONE = 0.75
"""The share of a last digit's unit that an MCSE must reach, so 0.0008 may be printed as 0.001 to match neighbours."""
_WITHOUT_MCSE = 4
"""The significant digits of a value that has no MCSE to go by."""


@dataclass(frozen=True)
class PrintedNumber:
    value: str
    mcse: str


def usual_decimals(cells: Iterable[Cell]) -> dict[str, int | None]:
    """Return the decimals that suit most of each summary's cells, so that a column is as even as it can be."""
    usual = {}
    for (summary,), group in grouped(cells, ["summary"]).items():
        votes = Counter(decimals for cell in group for decimals in _supported(cell.value, cell.mcse))
        usual[summary] = max(sorted(votes), key=votes.__getitem__, default=None)
    return usual


def printed(value: float, mcse: float, usual: int | None = None) -> PrintedNumber:
    """Round a value and its MCSE, to the decimals nearest to `usual` that the MCSE supports.

    >>> printed(0.94312, 0.0073, usual=2)
    PrintedNumber(value='0.943', mcse='0.007')
    >>> printed(0.84312, 0.0123, usual=6)
    PrintedNumber(value='0.843', mcse='0.012')
    """
    if math.isnan(value):
        return PrintedNumber(UNDEFINED, "")
    if math.isinf(value):
        return PrintedNumber(INFINITE if value > 0 else f"-{INFINITE}", "")
    supported = _supported(value, mcse)
    if supported:
        fewest = supported[0]
        most = supported[-1]
        if mcse >= _NEARLY_ONE * 10.0 ** (1 - fewest):
            fewest -= 1
        decimals = most if usual is None else min(max(usual, fewest), most)
        return PrintedNumber(rounded(value, decimals), rounded(mcse, decimals))
    if not math.isfinite(mcse):
        return PrintedNumber(rounded(value, decimals_for(abs(value), _WITHOUT_MCSE)), UNDEFINED)
    # The MCSE is 0, so the value is exact. It gets the usual decimals only if they lose nothing.
    lossless = usual if usual is not None and math.isclose(round(value, usual), value) else None
    return PrintedNumber(rounded(value, lossless), rounded(0.0, lossless))


def with_decimals(value: float, mcse: float, decimals: int) -> PrintedNumber:
    """Round a value as a table's `digits` says. Its MCSE gets more decimals if it would otherwise look like 0.

    >>> with_decimals(0.94312, 0.0021, 2)
    PrintedNumber(value='0.94', mcse='0.002')
    """
    if not math.isfinite(value):
        return printed(value, mcse)
    if not math.isfinite(mcse):
        return PrintedNumber(rounded(value, decimals), UNDEFINED)
    needed = _supported(value, mcse)[:1] if round(mcse, decimals) == 0 else []
    return PrintedNumber(rounded(value, decimals), rounded(mcse, max([decimals, *needed])))


def _supported(value: float, mcse: float) -> list[int]:
    """Return the numbers of decimals that the MCSE supports.

    They end at its first significant digit; and at its second, if the first is a 1.
    """
    first = decimals_for(mcse, 1)
    if first is None or not mcse > _ROUNDING_ERROR * abs(value):
        return []
    return [first, first + 1] if mcse < 1.95 * 10.0**-first else [first]


def mcse_range(cells: Sequence[Cell]) -> str:
    """Return the range of the cells' MCSEs as text, with a count of any that are unknown.

    >>> mcse_range([Cell({}, 1, 0.0031), Cell({}, 1, 0.0149)])
    '0.0031 to 0.015'
    """
    known = [cell for cell in cells if math.isfinite(cell.mcse)]
    if not known:
        return UNDEFINED
    errors = [cell.mcse if _supported(cell.value, cell.mcse) else 0.0 for cell in known]
    low, high = (rounded(end, decimals_for(end)) for end in (min(errors), max(errors)))
    text = _from_to(low, high)
    unknown = sum(math.isfinite(cell.value) and not math.isfinite(cell.mcse) for cell in cells)
    return f"{text} (unknown for {unknown:,})" if unknown else text


def count_range(counts: Iterable[int]) -> str:
    """
    >>> count_range([1000, 998]), count_range([5, 5])
    ('998 to 1,000', '5')
    """
    ordered = sorted(counts)
    return _from_to(f"{ordered[0]:,}", f"{ordered[-1]:,}")


def _from_to(low: str, high: str) -> str:
    return low if low == high else f"{low} to {high}"


def one_line(text: str) -> str:
    """Turn line breaks, tabs and other control characters into single spaces."""
    characters = (" " if unicodedata.category(character) == "Cc" else character for character in text)
    return " ".join("".join(characters).split())


def code_point(character: str) -> str:
    """Return the stand-in for a character that the font lacks, so that two labels never look the same.

    >>> code_point("中")
    '[U+4E2D]'
    """
    return f"[U+{ord(character):04X}]"
