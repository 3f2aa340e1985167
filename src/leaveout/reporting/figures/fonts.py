"""Fonts, and the part of LaTeX that Matplotlib can set: text, with mathematics between dollars."""

import logging
import re
from contextlib import suppress
from functools import cache
from logging.handlers import BufferingHandler
from typing import Any

import matplotlib as mpl
from matplotlib.font_manager import FontProperties, findfont, findSystemFonts, fontManager, get_font
from matplotlib.mathtext import MathTextParser

from leaveout.errors import suggest

USUAL_FONT = "DejaVu Sans"
"""Matplotlib ships this font, so it is the same everywhere. It also gives the characters that another font lacks."""
FORMULA = re.compile(r"(?<!\\)\$(?:\\.|[^$\\])+\$")

_MEASURED_SIZE = 100
_IN_TEXT = {"---": "—", "--": "–", "``": "“", "''": "”", "~": "\xa0", r"\ ": " ", r"\,": "\u202f"} | {
    f"\\{sign}": sign for sign in "#$%&_{}"
}
_LATEX_PARTS = re.compile(
    rf"(?P<known>{'|'.join(map(re.escape, _IN_TEXT))})|\$(?P<formula>(?:\\.|[^$\\])+)\$|\\\((?P<bracketed>.+?)\\\)"
    r"|(?P<unknown>\\[a-zA-Z]+|\\.?|[$&#^_])|[{}]|(?P<text>.)"
)


@cache
def font_file(name: str) -> str:
    """Return the file of an installed font, or raise ValueError."""
    wanted = FontProperties(family=[name])
    with suppress(ValueError):
        return findfont(wanted, fallback_to_default=False)
    # Matplotlib lists the fonts once, and so does not know those that were installed since.
    for file in sorted(set(findSystemFonts()) - {font.fname for font in fontManager.ttflist}):
        with suppress(OSError, RuntimeError, ValueError):
            fontManager.addfont(file)
    try:
        return findfont(wanted, fallback_to_default=False)
    except ValueError:
        nearest = suggest(name, sorted(fontManager.get_font_names()))
        raise ValueError(f"the font {name!r} is not installed on this machine. {nearest}") from None


def font_settings(name: str) -> dict[str, Any]:
    """Return Matplotlib's settings for text and mathematics in a font."""
    # Many journals refuse the default, Type 3. But Type 42 holds only TrueType outlines.
    font_type = 3 if font_file(name).lower().endswith(".otf") else 42
    settings: dict[str, Any] = {"font.family": [name, USUAL_FONT], "pdf.fonttype": font_type, "ps.fonttype": font_type}
    if name != USUAL_FONT:
        upright = re.sub(r"[\\\-:,]", r"\\\g<0>", name)
        faces = {"rm": "", "sf": "", "it": ":italic", "bf": ":bold", "bfit": ":italic:bold"}
        settings |= {f"mathtext.{key}": upright + face for key, face in faces.items()}
        settings |= {"mathtext.fontset": "custom", "mathtext.fallback": "stix", "mathtext.cal": "cmsy10"}
    return settings


@cache
def advance(character: str, font: str) -> float | None:
    """Return a character's width as a share of the text's size, or None if there is no glyph for it."""
    for name in (font, USUAL_FONT):
        face = get_font(font_file(name))
        if face.get_char_index(ord(character)):
            face.set_size(_MEASURED_SIZE, 72)
            return float(face.load_char(ord(character)).linearHoriAdvance) / 65536 / _MEASURED_SIZE
    return None


def latex_parts(latex: str) -> list[tuple[str, bool]]:
    r"""Split LaTeX into plain text and formulas, each with whether it is a formula. Raise ValueError for anything else.

    >>> latex_parts(r"$\mu$\%")
    [('$\\mu$', True), ('%', False)]
    """
    parts = []
    for match in _LATEX_PARTS.finditer(latex):
        if match["unknown"]:
            raise ValueError(f"outside mathematics, it has no {match['unknown']}")
        if formula := match["formula"] or match["bracketed"]:
            parts.append((f"${formula}$", True))
        else:
            parts.append((match["text"] or _IN_TEXT.get(match["known"], ""), False))
    return parts


@cache
def formula_size(formula: str, font: str) -> tuple[float, float]:
    """Return a formula's width and height as shares of the text's size. Raise ValueError if it cannot be set."""
    # Matplotlib only logs that it lacks a symbol, and draws another.
    complaints = BufferingHandler(capacity=len(formula) + 1)
    complaints.setLevel(logging.WARNING)
    logger = logging.getLogger("matplotlib.mathtext")
    logger.addHandler(complaints)
    try:
        with mpl.rc_context(font_settings(font)):  # type: ignore[arg-type]
            parsed = MathTextParser("path").parse(formula, prop=FontProperties(size=_MEASURED_SIZE))
    except (ValueError, RecursionError) as error:
        reason = str(error).splitlines()[-1].split("Exception: ")[-1]
        raise ValueError("Matplotlib says: " + re.split(r", found | +\(at char", reason)[0]) from None
    finally:
        logger.removeHandler(complaints)
    if complaints.buffer:
        raise ValueError("the font lacks one of its symbols")
    return parsed.width / _MEASURED_SIZE, parsed.height / _MEASURED_SIZE
