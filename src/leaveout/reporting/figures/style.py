"""How every figure looks: its settings, its text and the numbers on its axes.

Draw inside `with styled():`, and pass every label once through `plain` or `wrapped`. Lengths are in inches.
"""

import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from os import PathLike
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter, Locator, LogLocator, MaxNLocator, NullLocator, ScalarFormatter

from leaveout.files import atomic
from leaveout.reporting.figures.fonts import FORMULA, USUAL_FONT, advance, font_settings, formula_size, latex_parts
from leaveout.reporting.figures.formats import write
from leaveout.reporting.figures.layout import PALETTE
from leaveout.reporting.keys import Style
from leaveout.reporting.labels import as_text, converted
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
"""The usual sizes of text, in points. Pass one through `points` to give it to Matplotlib."""
MM = 25.4
"""The millimetres in an inch."""
ON_THE_DATA = "_on the data"
"""The label of a text that marks a value, and so may meet others."""

_MAX_PIXELS = 24e6
_NOTEBOOK_DPI = 110
_LEADING = 1.25
_SETTINGS: dict[Any, Any] = {
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=PALETTE),
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 4.5,
    "lines.markeredgewidth": 0.9,
    "figure.constrained_layout.h_pad": 0.07,
    "figure.constrained_layout.w_pad": 0.07,
    "legend.frameon": False,
    "svg.hashsalt": "leaveout",
}
_COMPACT: dict[Any, Any] = {
    "figure.constrained_layout.h_pad": 0.04,
    "figure.constrained_layout.w_pad": 0.04,
    "axes.titlepad": 4,
    "lines.markersize": 4,
    "text.hinting": "no_hinting",  # so that text is as wide at any dpi
}
"""The settings that differ where the width is given."""
_USUAL_STYLE = Style()
_style = ContextVar("style", default=_USUAL_STYLE)


@contextmanager
def styled(style: Style = _USUAL_STYLE) -> Iterator[None]:
    """Use our settings and this style within the block, whatever the user's matplotlibrc says."""
    token = _style.set(style)
    try:
        settings = _SETTINGS | (_COMPACT if style.width else {})
        settings.update(font_settings(_font()))
        settings.update(dict.fromkeys(["font.size", "axes.titlesize"], points(SIZE)))
        settings.update(dict.fromkeys(["xtick.labelsize", "ytick.labelsize", "legend.fontsize"], points(SMALL)))
        # `rcdefaults` would do, but it loads all of Matplotlib's styles.
        usual = mpl.rcParamsDefault
        changed = {key: usual[key] for key in usual if key != "backend" and mpl.rcParams[key] != usual[key]}
        with mpl.rc_context(changed | settings):
            yield
    finally:
        _style.reset(token)


def current_style() -> Style:
    return _style.get()


def points(size: float) -> float:
    """Return the real size of text that usually has this size. A style's `font_size` is that of all text."""
    return current_style().font_size or size


def _font() -> str:
    return current_style().font or USUAL_FONT


class Canvas(Figure):
    """A Matplotlib figure that is saved in the style in which it was drawn."""

    style = _USUAL_STYLE
    note = ""
    """The note that the style has moved from under the figure to its caption."""
    caption = ""
    is_crossed = False

    def add_note(self, note: str) -> None:
        """Write a note under the figure, or keep it for the caption."""
        if self.style.note:
            text = footer(note, self.get_figwidth())
            self.supxlabel(text, x=0.08 / self.get_figwidth(), ha="left", size=points(SMALL - 1), color=INK)
        else:
            self.note = note

    def savefig(self, fname: Any, **options: Any) -> None:
        """Save the figure as Matplotlib does. Given only a path, write the same file as a run would."""
        if isinstance(fname, str | PathLike) and Path(fname).suffix and not options:
            save(self, Path(fname))
        else:
            with styled(self.style):
                super().savefig(fname, **options)

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        """Return the picture for a notebook, which shows Matplotlib's figures only once pyplot has been used."""
        file = io.BytesIO()
        self.savefig(file, format="png")
        return file.getvalue(), {"width": round(self.get_figwidth() * _NOTEBOOK_DPI)}


def footer(note: str, width: float) -> str:
    """Return a note as it stands under a figure of that width, which is not at all if the style says so."""
    return wrapped(note, width - 0.25, SMALL - 1) if current_style().note else ""


def figure_width(usual: float) -> float:
    """Return the width that the style asks for, or else the usual one."""
    width = current_style().width
    return width / MM if width else usual


def label_width(usual: float) -> float:
    """Return the width at which the label of a row wraps: the usual one, or less in a narrow figure."""
    return min(usual, 0.4 * figure_width(math.inf))


def new_figure(width: float, height: float) -> Canvas:
    """A figure of that size, unless the style has another, which makes room for its labels."""
    style = current_style()
    width = figure_width(width)
    height = style.height / MM if style.height else height
    dpi = style.dpi or min(style.resolution, math.sqrt(_MAX_PIXELS / (width * height)))
    canvas = Canvas(figsize=(width, height), dpi=dpi, layout="constrained")
    canvas.style = style
    return canvas


def lay_out(figure: Figure) -> None:
    """Make room for the labels, once for all formats, as that costs as much as drawing."""
    engine = figure.get_layout_engine()
    if engine:
        engine.execute(figure)
        figure.set_layout_engine(None)


def save(canvas: Canvas, *paths: Path) -> None:
    """Write the figure in the format of each path's suffix, with the same bytes every time."""
    with styled(canvas.style):
        lay_out(canvas)
        for path in paths:
            with atomic(path) as temporary:
                write(canvas, temporary, path.suffix.removeprefix(".").lower(), as_text(canvas.note))


# Text. `plain` and `wrapped` take a label, and return Matplotlib's text, in which $ starts a formula and \$ is a $.

_GLYPH = re.compile(rf"\\\$|{FORMULA.pattern}|.")
_WORD = re.compile(rf"(?:\\\$|{FORMULA.pattern}|[^ ])+")
_UNBROKEN = 7
"""In a figure of a given width, no word is broken that is under this many times as long as the text is high."""


def plain(label: str) -> str:
    """Return a label on one line, in characters that the font has. Raise ValueError for LaTeX that cannot be set."""
    return converted(one_line(label), _from_text, _from_latex)


def _from_text(text: str) -> str:
    characters = (code_point(character) if advance(character, _font()) is None else character for character in text)
    return "".join(characters).replace("$", r"\$")


def _from_latex(latex: str) -> str:
    try:
        text = "".join(part if is_formula else _from_text(part) for part, is_formula in latex_parts(latex))
        if FORMULA.search(text):
            formula_size(text, _font())
    except ValueError as error:
        raise ValueError(
            f"a figure cannot set the LaTeX {latex} ({error}). Write it with Matplotlib's mathtext, between dollars, "
            "or give the figure a label of its own."
        ) from None
    return text


def _line_size(line: str) -> tuple[float, float]:
    """Return the width and height of a line of Matplotlib's text, as shares of the text's size."""
    if FORMULA.search(line):
        width, height = formula_size(line, _font())
        return width, max(height, _LEADING)
    return sum(advance(character, _font()) or 0 for character in line.replace(r"\$", "$")), _LEADING


def text_width(text: str, size: float = SMALL) -> float:
    """The width of the longest line."""
    return max(_line_size(line)[0] for line in text.split("\n")) * points(size) / 72


def text_height(text: str, size: float = SMALL) -> float:
    return sum(_line_size(line)[1] for line in text.split("\n")) * points(size) / 72 if text else 0


def words_in(text: str) -> list[str]:
    """Split Matplotlib's text at the spaces outside its formulas."""
    return _WORD.findall(text.replace("\n", " "))


def wrapped(label: str, width: float, size: float = SMALL) -> str:
    """A plain label, broken into lines of at most that width."""
    longest_word = max(width, _UNBROKEN * points(size) / 72) if current_style().width else width
    lines: list[str] = []
    for word in words_in(plain(label)):
        if lines and text_width(f"{lines[-1]} {word}", size) <= width:
            lines[-1] += f" {word}"
        elif text_width(word, size) <= longest_word:
            lines.append(word)
        else:
            lines.append("")
            for glyph in _GLYPH.findall(word):
                if lines[-1] and text_width(lines[-1] + glyph, size) > width:
                    lines.append("")
                lines[-1] += glyph
    return "\n".join(lines)


_TICK_STEPS = [1, 2, 5, 10]
_MOST_TICKS = 8


def set_axis(axes: Axes, name: str, limits: tuple[float, float], inches: float, log: bool = False) -> None:
    """Give the axis "x" or "y", which is that many inches long, its scale, its limits and its numbers."""
    axes.set(**{f"{name}scale": "log" if log else "linear", f"{name}lim": limits})
    number_axis(axes.xaxis if name == "x" else axes.yaxis, *limits, inches)


def number_axis(axis: Axis, low: float, high: float, inches: float) -> None:
    """Put as many round numbers along an axis as fit in that length. Call this once the axis has its scale.

    Each number stands by itself, as a multiplier at the axis's end would meet its title.
    """
    is_log = axis.get_scale() == "log"
    trial_ticks = list(MaxNLocator(_MOST_TICKS, steps=_TICK_STEPS).tick_values(low, high))
    if is_log:
        trial_ticks.append(10.0 ** math.ceil(math.log10(min(low, high))))
    widest = max(text_width(_tick_label(tick)) for tick in trial_ticks)
    room = widest + 0.15 if isinstance(axis, XAxis) else 1.8 * text_height("0")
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
