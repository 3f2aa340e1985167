"""How every figure looks, and how it is saved.

Draw and save inside `with styled():`, and pass every label through `plain` or `wrapped`.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure
from matplotlib.font_manager import get_font
from matplotlib.ft2font import FT2Font
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator, ScalarFormatter

from leaveout.files.atomic import atomic
from leaveout.render.printing import code_point, one_line

PALETTE = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
"""Okabe and Ito's colours, with grey for their yellow, which is faint on white."""
DASHES: tuple[Any, ...] = (
    "solid",
    (0, (4, 1.5)),
    (0, (1, 1.2)),
    (0, (5, 1.2, 1, 1.2)),
    (0, (9, 2)),
    (0, (4, 1.2, 1, 1.2, 1, 1.2)),
    (0, (2, 3)),
    (0, (8, 1.5, 3, 1.5)),
)
INK = "#222222"
GREY = "#777777"
SIZE = 9
SMALL = 8
"""Sizes of text, in points."""
LINE = 1.25 * SMALL / 72
"""The height of a line of small text, in inches."""

_DPI = 200
_MAX_PIXELS = 24e6
_UNDATED: dict[str, dict[str, None]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}
_SETTINGS: dict[Any, Any] = {
    "font.family": "DejaVu Sans",  # it comes with Matplotlib, so it is the same everywhere
    "font.size": SIZE,
    "text.parse_math": False,
    "axes.titlesize": SIZE,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=PALETTE),
    "xtick.labelsize": SMALL,
    "ytick.labelsize": SMALL,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 4.5,
    "lines.markeredgewidth": 0.9,
    "figure.constrained_layout.h_pad": 0.07,
    "figure.constrained_layout.w_pad": 0.07,
    "legend.fontsize": SMALL,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # many journals refuse the default, Type 3
    "svg.hashsalt": "leaveout",
}


@contextmanager
def styled() -> Iterator[None]:
    """Our settings, whatever the user's matplotlibrc says."""
    with mpl.rc_context():
        mpl.rcdefaults()
        mpl.rcParams.update(_SETTINGS)
        yield


def new_figure(width: float, height: float) -> Figure:
    """A figure of that many inches, which makes room for its labels."""
    return Figure(
        figsize=(width, height), dpi=min(_DPI, math.sqrt(_MAX_PIXELS / (width * height))), layout="constrained"
    )


def lay_out(figure: Figure) -> None:
    """Make room for the labels, once and for all formats, as that costs as much as drawing."""
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)


def save(figure: Figure, *paths: Path) -> None:
    """Write the figure in the format of each path's suffix, with the same bytes every time."""
    lay_out(figure)
    for path in paths:
        kind = path.suffix.removeprefix(".").lower()
        with atomic(path) as temporary:
            figure.savefig(temporary, format=kind, metadata=_UNDATED.get(kind))


def _font() -> FT2Font:
    return get_font(str(Path(mpl.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")))


@cache
def _advance(character: str) -> float | None:
    """A character's width as a share of the font's size, if the font has it."""
    font = _font()
    if not font.get_char_index(ord(character)):
        return None
    font.set_size(100, 72)
    return float(font.load_char(ord(character)).linearHoriAdvance) / 65536 / 100


def plain(text: str) -> str:
    """A label on one line, in characters that the font has. Under `styled`, a $ is only a $."""
    return "".join(code_point(c) if _advance(c) is None else c for c in one_line(text))


def text_width(text: str, size: float = SMALL) -> float:
    """The width of the longest line, in inches."""
    return max(sum(_advance(c) or 0 for c in plain(line)) for line in text.split("\n")) * size / 72


def wrapped(text: str, width: float, size: float = SMALL) -> str:
    """A plain label, broken into lines of at most that many inches."""
    lines: list[str] = []
    for word in plain(text).split():
        if lines and text_width(f"{lines[-1]} {word}", size) <= width:
            lines[-1] += f" {word}"
            continue
        lines.append("")
        for character in word:
            if lines[-1] and text_width(lines[-1] + character, size) > width:
                lines.append("")
            lines[-1] += character
    return "\n".join(lines)


def text_height(text: str, size: float = SMALL) -> float:
    return (text.count("\n") + 1) * LINE * size / SMALL if text else 0


_TICK_STEPS = [1, 2, 5, 10]
_MOST_TICKS = 8


def number_axis(axis: Axis, low: float, high: float, inches: float) -> None:
    """As many round numbers as fit in that length. Call it once the axis has its scale."""
    ticks = [*MaxNLocator(_MOST_TICKS, steps=_TICK_STEPS).tick_values(low, high)]
    ticks += [10.0 ** math.ceil(math.log10(min(low, high)))] if axis.get_scale() == "log" else []
    widest = max(text_width(_tick_label(tick)) for tick in ticks)
    room = widest + 0.15 if isinstance(axis, XAxis) else 1.8 * LINE
    most = max(1, min(_MOST_TICKS, int(inches / room)))
    decades = abs(math.log10(high / low)) if axis.get_scale() == "log" else 0
    if decades < 0.8:  # a log axis then crowds its upper end
        axis.set_major_locator(MaxNLocator(max(1, round(most / (1 + decades))), steps=_TICK_STEPS))
    else:
        fine = 3.4 * decades <= most + 1
        axis.set_major_locator(
            LogLocator(subs=(1, 2, 5)) if fine else LogLocator(numticks=most + 2 * (decades <= most + 1))
        )
    axis.set_minor_locator(NullLocator())
    if decades or not 1e-3 <= max(abs(low), abs(high)) < 1e7:
        axis.set_major_formatter(FuncFormatter(lambda value, _: _tick_label(value)))
    else:
        axis.set_major_formatter(decimals := ScalarFormatter(useOffset=False))
        decimals.set_scientific(False)


def _tick_label(value: float) -> str:
    """
    >>> [_tick_label(value) for value in (0.02, -2.5e-9, 3e12, 1500.0)]
    ['0.02', '−2.5e−9', '3e12', '1500']
    """
    mantissa, exponent = f"{value:.12e}".split("e")
    text = f"{value:.13g}" if -4 <= int(exponent) < 7 else f"{mantissa.rstrip('0').rstrip('.')}e{int(exponent)}"
    return text.replace("-", "−")
