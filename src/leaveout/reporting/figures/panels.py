"""A grid of titled panels, for the figures of a user's own data."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from leaveout.reporting.figures.style import INK, SIZE, SMALL, Canvas, lay_out, new_figure, styled, text_height, wrapped

PANEL = (3.4, 2.4)
"""A panel's size, in inches."""


@contextmanager
def panel_grid(titles: Sequence[str], footer: str, size: tuple[float, float] = PANEL) -> Iterator[Canvas]:
    """Give a figure that has axes for each title. It is laid out when the block ends."""
    panel_width, panel_height = size
    columns = len(titles) if len(titles) <= 3 else math.ceil(math.sqrt(len(titles)))
    rows = math.ceil(len(titles) / columns)
    width = max(5.5, columns * panel_width)
    with styled():
        titles = [wrapped(title, PANEL[0] - 0.6, SIZE) for title in titles]
        footer = wrapped(footer, width - 0.3)
        title_height = max(text_height(title, SIZE) for title in titles)
        figure = new_figure(width, rows * (panel_height + title_height) + text_height(footer))
        figure.supxlabel(footer, x=0.08 / width, ha="left", size=SMALL, color=INK)
        for number, title in enumerate(titles, 1):
            figure.add_subplot(rows, columns, number, title=title)
        yield figure
        lay_out(figure)
