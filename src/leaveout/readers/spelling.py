"""What a cell's text can mean. The patterns hold both in Python's `re` and in Arrow's RE2."""

import re
import unicodedata

SPACE = " \t\n\v\f\x00\u00a0\u2007\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"
"""The invisible characters that are stripped from both ends of a cell."""

MINUS = "\u2212\u2013"
GAPS = " '\u00a0\u2009\u202f\u2019"
"""The characters that may separate thousands, whatever the decimal mark."""

MISSING = (
    r"(?i:|n/?a|n\.a\.?|<na>|[-+]?nan|null|none|nil|missing|\\n|\?|\.[a-z.]?|[-"
    "\u2013\u2014\u2212"
    r"]{1,3}"
    r"|#(?:n/[abd]|nv|[¡¿]?[^ ,;\t!?]{3,12}[!?]))"
)
"""A missing value as R, Stata, SAS, pandas, SQL or a person writes it; or a spreadsheet's error in any language."""


def _number(mark: str, thousands: str) -> str:
    """The pattern of a number with this decimal mark, and this sign or a gap between its thousands."""
    whole_parts = ["[0-9]+"]
    whole_parts += [f"[1-9][0-9]{{0,2}}(?:[{gap}][0-9]{{3}})+" for gap in (thousands, GAPS)]
    if thousands == ",":
        whole_parts.append("[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}")  # lakhs, as in 12,34,567
    whole = "|".join(whole_parts)
    mantissa = f"(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
    exponent = f"(?:[eE][-+{MINUS}]?[0-9]+)?"
    return f"[-+{MINUS}]?(?:{mantissa}{exponent}|(?i:inf|infinity))"


NUMBER = {"point": _number(".", ","), "comma": _number(",", ".")}
"""The pattern of a number, by its decimal mark. `1,234` and `1.234` fit both."""

TRUE = "(?i:true|wahr|vrai|verdadero|verdadeiro|vero|waar)"
LOGICAL = f"{TRUE}|(?i:false|falsch|faux|falso|onwaar)"
RULE = "[-=:+ ]*(?:[-=]{3}|:--|--:)[-=:+ ]*"
"""The pattern of a ruled line under a header, such as `-----`."""

_ANY_NUMBER = re.compile("|".join(NUMBER.values()))
_MISSING = re.compile(MISSING)


def is_number(cell: str) -> bool:
    """
    >>> [is_number(cell) for cell in ["1.234,5", "−2e3", "1 234", "12 kg", "1.2.3", ""]]
    [True, True, True, False, False, False]
    """
    return bool(_ANY_NUMBER.fullmatch(cell))


def is_text(cell: str) -> bool:
    """Whether a cell is neither a number nor the mark of a missing value."""
    return not (is_number(cell) or _MISSING.fullmatch(cell))


def is_several(cell: str) -> bool:
    """Whether a cell holds several numbers, which suggests that the separator is wrong."""
    return " " in cell and not is_number(cell) and not any(map(is_text, cell.split()))


def is_count(cells: list[str]) -> bool:
    """Whether the cells number the rows, as R and pandas do."""
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def hold_numbers(cells: list[str]) -> bool:
    """Return whether the cells are those of a column of numbers, perhaps with some typing errors."""
    return sum(map(is_number, cells)) >= max(1, sum(map(is_text, cells)))


def tidy_name(name: str) -> str:
    """A column's name on one line, with its accents joined to their letters."""
    return unicodedata.normalize("NFC", " ".join(name.strip(SPACE).split()))


def name_key(name: str) -> str:
    """A key under which the spellings of one name compare equal.

    >>> name_key("Body  Mass") == name_key("body_mass")
    True
    """
    return unicodedata.normalize("NFKC", tidy_name(name)).casefold().replace(" ", "_")


def shown(cell: str) -> str:
    """A cell as a message quotes it."""
    return repr(cell if len(cell) <= 40 else f"{cell[:37]}...")
