"""Labels as text that every format can hold."""

import unicodedata


def one_line(text: str) -> str:
    """Line breaks, tabs and other control characters become single spaces."""
    return " ".join("".join(" " if unicodedata.category(c) == "Cc" else c for c in text).split())


def code_point(character: str) -> str:
    """What stands for a character that the font lacks, so that two labels never look the same.

    >>> code_point("中")
    '[U+4E2D]'
    """
    return f"[U+{ord(character):04X}]"
