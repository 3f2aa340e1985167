"""A drawn figure as a file of each format, with the same bytes every time."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from fontTools import subset
from matplotlib.figure import Figure
from PIL import Image

_UNDATED: dict[str, dict[str, None]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}
_MOST_PIXELS = 150e6
TRANSLUCENT = 1
"""The zorder of whatever is translucent. Lines, markers and text lie above it."""


def write(figure: Figure, path: Path, kind: str, description: str = "") -> None:
    """Write a figure that has been laid out. A PNG file keeps the description."""
    # Figure.savefig, since a figure's own `savefig` may lead here.
    with _without_typesetting_tables():
        if kind == "eps":
            path.write_bytes(_eps(figure))
        elif kind == "png":
            with _in_whole_pixels(figure):
                Figure.savefig(figure, path, format=kind, metadata={"Description": description or None})
        elif kind in ("tif", "tiff"):
            _without_alpha(figure).save(path, "tiff", compression="tiff_lzw", dpi=(figure.dpi, figure.dpi))
        else:
            Figure.savefig(figure, path, format=kind, metadata=_UNDATED.get(kind))


def _eps(figure: Figure) -> bytes:
    """Return a figure as EPS. That has no transparency, so translucent bands and points become a picture."""
    for axes in figure.axes:
        if any(artist.get_alpha() for artist in axes.get_children()):
            axes.set_rasterization_zorder(TRANSLUCENT + 0.1)
    file = io.BytesIO()
    Figure.savefig(figure, file, format="eps")
    for axes in figure.axes:
        axes.set_rasterization_zorder(None)
    return re.sub(rb"%%CreationDate: .*\n", b"", file.getvalue(), count=1)


def _without_alpha(figure: Figure) -> Image.Image:
    """Return a figure in red, green and blue alone, as journals ask of a TIFF file."""
    file = io.BytesIO()
    with _in_whole_pixels(figure) as size:
        Figure.savefig(figure, file, format="rgba")
    return Image.frombytes("RGBA", size, file.getvalue()).convert("RGB")


@contextmanager
def _in_whole_pixels(figure: Figure) -> Iterator[tuple[int, int]]:
    """Round the figure's size to the nearest pixels within the block, and give those. Matplotlib would round down."""
    inches = figure.get_size_inches()
    width, height = (round(length * figure.dpi) for length in inches)
    if width * height > _MOST_PIXELS:
        raise ValueError(f"{width:,} by {height:,} pixels are more than {_MOST_PIXELS:,.0f}. Lower `dpi` in `style`.")
    figure.set_size_inches((width + 1e-6) / figure.dpi, (height + 1e-6) / figure.dpi)
    try:
        yield width, height
    finally:
        figure.set_size_inches(*inches)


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
