"""Numbers with no more digits than their MCSEs support."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from leaveout.resampling.display import decimals_for, rounded
from leaveout.study.cells import Cell, grouped

UNDEFINED = "NA"
_ROUNDING_ERROR = 1e-11
"""An MCSE under this share of its value is the noise of floating point, and means 0."""
_WITHOUT_MCSE = 4
"""The significant digits of a value that has no MCSE to go by."""


@dataclass(frozen=True)
class Printed:
    value: str
    mcse: str


def usual_decimals(cells: Iterable[Cell]) -> dict[str, int | None]:
    """For each summary, the decimals that suit most of its cells, so that a column is as even as it can be."""
    usual = {}
    for (summary,), own in grouped(cells, ["summary"]).items():
        least = [first for cell in own if (first := _first_decimal(cell.value, cell.mcse)) is not None]
        suited = Counter([*least, *(first + 1 for first in least)])
        usual[summary] = max(sorted(suited), key=suited.__getitem__, default=None)
    return usual


def printed(value: float, mcse: float, usual: int | None = None) -> Printed:
    """The value ends at the first significant digit of its MCSE, or at the second if `usual` asks for more.

    >>> printed(0.94312, 0.0073), printed(0.94312, 0.0073, usual=6)
    (Printed(value='0.943', mcse='0.007'), Printed(value='0.9431', mcse='0.0073'))
    """
    if not math.isfinite(value):
        return Printed(UNDEFINED, "")
    if (first := _first_decimal(value, mcse)) is not None:
        decimals = first + (usual is not None and usual > first)
        return Printed(rounded(value, decimals), rounded(mcse, decimals))
    if not math.isfinite(mcse):
        return Printed(rounded(value, decimals_for(abs(value), _WITHOUT_MCSE)), UNDEFINED)
    exact = usual if usual is not None and math.isclose(round(value, usual), value) else None
    return Printed(rounded(value, exact), rounded(0.0, exact))


def _first_decimal(value: float, mcse: float) -> int | None:
    return decimals_for(mcse, 1) if mcse > _ROUNDING_ERROR * abs(value) else None


def mcse_range(cells: Sequence[Cell]) -> str:
    """
    >>> mcse_range([Cell({}, 1, 0.0031), Cell({}, 1, 0.0149)])
    '0.0031 to 0.015'
    """
    errors = [0.0 if _first_decimal(c.value, c.mcse) is None else c.mcse for c in cells if math.isfinite(c.mcse)]
    if not errors:
        return UNDEFINED
    text = " to ".join(dict.fromkeys(rounded(end, decimals_for(end)) for end in (min(errors), max(errors))))
    unknown = sum(math.isfinite(cell.value) and not math.isfinite(cell.mcse) for cell in cells)
    return f"{text} (unknown for {unknown:,})" if unknown else text


def count_range(counts: Iterable[int]) -> str:
    ordered = sorted(counts)
    return " to ".join(dict.fromkeys(f"{count:,}" for count in (ordered[0], ordered[-1])))
