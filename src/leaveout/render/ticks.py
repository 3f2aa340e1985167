"""The numbers along an axis. Each stands by itself, as a multiplier at the axis's end would meet its title."""

import math

from matplotlib.axis import Axis, XAxis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator, ScalarFormatter

from leaveout.render.style import LINE, text_width

_STEPS = [1, 2, 5, 10]
_MOST = 8


def number_axis(axis: Axis, low: float, high: float, inches: float) -> None:
    """As many round numbers as fit in that length. Call it once the axis has its scale."""
    ticks = [*MaxNLocator(_MOST, steps=_STEPS).tick_values(low, high)]
    ticks += [10.0 ** math.ceil(math.log10(min(low, high)))] if axis.get_scale() == "log" else []
    widest = max(text_width(_plain(tick)) for tick in ticks)
    room = widest + 0.15 if isinstance(axis, XAxis) else 1.8 * LINE
    most = max(1, min(_MOST, int(inches / room)))
    decades = abs(math.log10(high / low)) if axis.get_scale() == "log" else 0
    if decades < 0.8:  # a log axis then crowds its upper end
        axis.set_major_locator(MaxNLocator(max(1, round(most / (1 + decades))), steps=_STEPS))
    else:
        fine = 3.4 * decades <= most + 1
        axis.set_major_locator(
            LogLocator(subs=(1, 2, 5)) if fine else LogLocator(numticks=most + 2 * (decades <= most + 1))
        )
    axis.set_minor_locator(NullLocator())
    if decades or not 1e-3 <= max(abs(low), abs(high)) < 1e7:
        axis.set_major_formatter(FuncFormatter(lambda value, _: _plain(value)))
    else:
        axis.set_major_formatter(decimals := ScalarFormatter(useOffset=False))
        decimals.set_scientific(False)


def _plain(value: float) -> str:
    """
    >>> [_plain(value) for value in (0.02, -2.5e-9, 3e12, 1500.0)]
    ['0.02', '−2.5e−9', '3e12', '1500']
    """
    mantissa, exponent = f"{value:.12e}".split("e")
    text = f"{value:.13g}" if -4 <= int(exponent) < 7 else f"{mantissa.rstrip('0').rstrip('.')}e{int(exponent)}"
    return text.replace("-", "−")
