"""Fitting a figure to the width and height of its style.

Labels wrap to the size of the panels, and the panels get the room that the labels leave. So the figure is drawn again
until the two agree. If its text then collides, it is drawn with fewer panels in a row.
"""

import textwrap
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Text

from leaveout.reporting.figures.layout import Room
from leaveout.reporting.figures.style import MM, ON_THE_DATA, Canvas, current_style, lay_out

_USUAL_PANEL = 1.1
_LEAST_PANEL = 0.4
"""The inches of width that decide how many panels are tried in a row, and the least side of a panel."""
_PASSES = 4


def fitted(draw: Callable[[Room], Canvas]) -> Canvas:
    """Return the figure that `draw` makes, at the size of the current style. Raise ValueError if it does not fit."""
    style = current_style()
    canvas = draw(Room())
    if not (style.width or style.height):
        return canvas
    columns = _columns(canvas)
    if style.width and not canvas.is_crossed:
        columns = min(columns, max(1, int(style.width / MM / _USUAL_PANEL)))
    while True:
        canvas = _settled(draw, columns)
        fault = _fault(canvas)
        if not fault:
            return canvas
        if not (style.width and 1 < _columns(canvas) <= columns):
            width, height = canvas.get_size_inches() * MM
            raise ValueError(
                f"at {width:.0f} by {height:.0f} mm, {fault}. Give it more room or a smaller `font_size` in `style`, "
                "shorten its `labels`, change the order of `panels`, or show less with `where`."
            )
        columns = _columns(canvas) - 1


def _panels(canvas: Canvas) -> dict[tuple[int, int], Axes]:
    """Return the panels by their row and column."""
    places = {axes: place for axes in canvas.axes if (place := axes.get_subplotspec())}
    return {(place.rowspan.start, place.colspan.start): axes for axes, place in places.items()}


def _columns(canvas: Canvas) -> int:
    return 1 + max(column for _, column in _panels(canvas))


def _settled(draw: Callable[[Room], Canvas], columns: int) -> Canvas:
    """Return the figure, laid out with labels that suit the size that its panels really have."""
    style = current_style()
    room = Room(columns)
    for _ in range(_PASSES):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "constrained_layout not applied")  # `_fault` finds that
            canvas = draw(room)
            _drop_repeated_labels(canvas)
            canvas.align_ylabels()
            lay_out(canvas)
        width, height = np.maximum(_smallest_panel(canvas), _LEAST_PANEL)
        measured = Room(columns, width if style.width else None, height if style.height else None)
        pairs = [(measured.width, room.width), (measured.height, room.height)]
        if all(real is None or (assumed and 0.99 * assumed < real < 1.1 * assumed) for real, assumed in pairs):
            break
        room = measured
    return canvas


def _smallest_panel(canvas: Canvas) -> list[float]:
    return list(np.min([axes.bbox.size for axes in canvas.axes], axis=0) / canvas.dpi)


def _drop_repeated_labels(canvas: Canvas) -> None:
    """Take off a panel the labels of its y axis that its left neighbour has, and the x title of the one below."""
    panels = _panels(canvas)
    ticks = {place: (axes.get_ylim(), [*map(Text.get_text, axes.get_yticklabels())]) for place, axes in panels.items()}
    y_titles = {place: axes.get_ylabel() for place, axes in panels.items()}
    x_titles = {place: axes.get_xlabel() for place, axes in panels.items()}
    for (row, column), axes in panels.items():
        if ticks[row, column] == ticks.get((row, column - 1)):
            axes.tick_params(labelleft=False)
        if y_titles[row, column] == y_titles.get((row, column - 1)):
            axes.set_ylabel("")
        if x_titles[row, column] == x_titles.get((row + 1, column)):
            axes.set_xlabel("")


def _fault(canvas: Canvas) -> str:
    """Say what keeps a figure from being read, if anything does."""
    if min(_smallest_panel(canvas)) < _LEAST_PANEL:
        return "the labels leave the panels no room"
    canvas.draw_without_rendering()
    texts = [text for text in _texts(canvas) if text.get_visible() and text.get_text()]
    slack = canvas.dpi / 144  # half a point, as a text's box is larger than its letters
    boxes = [text.get_window_extent().padded(-slack) for text in texts]
    corners = np.array([box.extents for box in boxes])
    for index, (text, box) in enumerate(zip(texts, boxes, strict=True)):
        if canvas.bbox.count_contains(box.corners()) < 4:
            return f"{_quoted(text)} is cut off"
        meets = ((corners[:index, :2] < box.max) & (corners[:index, 2:] > box.min)).all(axis=1)
        if meets.any():
            return f"{_quoted(text)} runs into {_quoted(texts[meets.argmax()])}"
        if any(axes.bbox.overlaps(box) for axes in canvas.axes if axes is not text.axes):
            return f"{_quoted(text)} runs into a panel"
    return ""


def _quoted(text: Text) -> str:
    return repr(textwrap.shorten(text.get_text(), 50))


def _texts(canvas: Canvas) -> Iterator[Text]:
    """Yield all the text that is drawn, but for the signs beside values."""
    yield from canvas.texts
    for legend in [*canvas.legends, *filter(None, (axes.get_legend() for axes in canvas.axes))]:
        yield from legend.get_texts()
    for axes in canvas.axes:
        yield axes.title
        yield from (text for text in axes.texts if text.get_label() != ON_THE_DATA)
        for axis in (axes.xaxis, axes.yaxis):
            yield axis.label
            low, high = sorted(axis.get_view_interval())
            ticks = zip(axis.get_majorticklocs(), axis.get_major_ticks(), strict=False)
            yield from (tick.label1 for at, tick in ticks if low <= at <= high)
