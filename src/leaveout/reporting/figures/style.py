"""How every figure looks: its settings, its text and the numbers on its axes; and how it is saved.

Draw and save inside `with styled():`, and pass every label through `plain` or `wrapped`.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import matplotlib as mpl
from fontTools import subset
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure
from matplotlib.font_manager import get_font
from matplotlib.ft2font import FT2Font
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter, Locator, LogLocator, MaxNLocator, NullLocator, ScalarFormatter

from leaveout.files import atomic
from leaveout.reporting.figures.layout import PALETTE
from leaveout.reporting.printing import code_point, one_line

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
    "font.family": "DejaVu Sans",  # Matplotlib ships this font, so it is the same everywhere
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
    """Use our settings within the block, whatever the user's matplotlibrc says."""
    with mpl.rc_context():
        mpl.rcdefaults()
        mpl.rcParams.update(_SETTINGS)
        yield


def new_figure(width: float, height: float) -> Figure:
    """A figure of that many inches, which makes room for its labels."""
    dpi = min(_DPI, math.sqrt(_MAX_PIXELS / (width * height)))
    return Figure(figsize=(width, height), dpi=dpi, layout="constrained")


def lay_out(figure: Figure) -> None:
    """Make room for the labels, once for all formats, as that costs as much as drawing."""
    engine = figure.get_layout_engine()
    if engine:
        engine.execute(figure)
        figure.set_layout_engine(None)


def save(figure: Figure, *paths: Path) -> None:
    """Write the figure in the format of each path's suffix, with the same bytes every time."""
    lay_out(figure)
    for path in paths:
        kind = path.suffix.removeprefix(".").lower()
        with atomic(path) as temporary, _without_typesetting_tables():
            figure.savefig(temporary, format=kind, metadata=_UNDATED.get(kind))


@contextmanager
def _without_typesetting_tables() -> Iterator[None]:
    """Leave the font's ligature, kerning and formula tables out of a PDF that is saved within the block.

    A PDF's glyphs are already placed, so it needs none. Cutting them down to the glyphs in use takes longer than
    drawing the figure. Matplotlib has no setting for it.
    """
    usual_options = subset.Options
    dropped_tables = [*usual_options().drop_tables, "GDEF", "GPOS", "GSUB", "MATH", "kern"]
    subset.Options = partial(usual_options, drop_tables=dropped_tables)
    try:
        yield
    finally:
        subset.Options = usual_options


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
    return "".join(code_point(character) if _advance(character) is None else character for character in one_line(text))


def text_width(text: str, size: float = SMALL) -> float:
    """The width of the longest line, in inches."""
    widths = (sum(_advance(character) or 0 for character in plain(line)) for line in text.split("\n"))
    return max(widths) * size / 72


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
    """Put as many round numbers along an axis as fit in that length. Call this once the axis has its scale.

    Each number stands by itself, as a multiplier at the axis's end would meet its title.
    """
    is_log = axis.get_scale() == "log"
    trial_ticks = list(MaxNLocator(_MOST_TICKS, steps=_TICK_STEPS).tick_values(low, high))
    if is_log:
        trial_ticks.append(10.0 ** math.ceil(math.log10(min(low, high))))
    widest = max(text_width(_tick_label(tick)) for tick in trial_ticks)
    room = widest + 0.15 if isinstance(axis, XAxis) else 1.8 * LINE
    most = max(1, min(_MOST_TICKS, int(inches / room)))

    decades = abs(math.log10(high / low)) if is_log else 0
    axis.set_major_locator(_tick_locator(decades, most))
    axis.set_minor_locator(NullLocator())
    if decades or not 1e-3 <= max(abs(low), abs(high)) < 1e7:
        axis.set_major_formatter(FuncFormatter(lambda value, _: _tick_label(value)))
    else:
        formatter = ScalarFormatter(useOffset=False)
        axis.set_major_formatter(formatter)
        formatter.set_scientific(False)


def _tick_locator(decades: float, most: int) -> Locator:
    """Return the locator of an axis's ticks. `decades` is the length of a log axis, and 0 for a linear one."""
    if decades < 0.8:  # even steps, but fewer on a log axis, which crowds its upper end
        return MaxNLocator(max(1, round(most / (1 + decades))), steps=_TICK_STEPS)
    if 3.4 * decades <= most + 1:
        return LogLocator(subs=(1, 2, 5))
    has_room_for_each_decade = decades <= most + 1
    return LogLocator(numticks=most + 2 if has_room_for_each_decade else most)


def _tick_label(value: float) -> str:
    """Return a tick's label, with a true minus sign, and an exponent if the value is very large or small.

    >>> [_tick_label(value) for value in (0.02, -2.5e-9, 3e12, 1500.0)]
    ['0.02', '−2.5e−9', '3e12', '1500']
    """
    mantissa, exponent = f"{value:.12e}".split("e")
    text = f"{value:.13g}" if -4 <= int(exponent) < 7 else f"{mantissa.rstrip('0').rstrip('.')}e{int(exponent)}"
    return text.replace("-", "−")
