"""The shapes of markers, by name."""

from collections.abc import Mapping
from dataclasses import dataclass

from leaveout.messages import listed
from leaveout.views.cells import Dimensions, require_label

OUTLINES = {
    "circle": "o",
    "square": "s",
    "triangle": "^",
    "diamond": "D",
    "down": "v",
    "plus": "P",
    "cross": "X",
    "star": "*",
    "left": "<",
    "right": ">",
    "pentagon": "p",
    "hexagon": "h",
}
"""With Matplotlib's code for each."""


@dataclass(frozen=True)
class Shape:
    outline: str = "circle"
    filled: bool = True


SHAPES = [Shape(outline, index % 2 == turn) for turn in (0, 1) for index, outline in enumerate(OUTLINES)]
"""In the order of use. Filled and open take turns, which tells neighbours apart at a glance."""


def read_shape(text: str) -> Shape:
    """
    >>> read_shape("open"), read_shape("square")
    (Shape(outline='circle', filled=False), Shape(outline='square', filled=True))
    """
    words = text.split()
    fill = words.pop(0) if words and words[0] in ("open", "filled") else None
    outline = " ".join(words) or (fill and "circle")
    if outline not in OUTLINES:
        raise ValueError(
            f"there is no marker shape {text!r}. Use open or filled; {listed(OUTLINES, 'or')}; "
            "or both, as in 'open square'."
        )
    return Shape(outline, fill != "open")


def chosen_shapes(marker: Mapping[str, Mapping[str, str]], dimensions: Dimensions) -> dict[str, Shape]:
    """By label, for `marker: {factor: {level: shape}}`."""
    if len(marker) != 1:
        raise ValueError("`marker` takes one factor, as in {method: {a: open, b: filled}}. Put others under `color`.")
    [(name, shapes)] = marker.items()
    return {require_label(name, text, dimensions): read_shape(shape) for text, shape in shapes.items()}
