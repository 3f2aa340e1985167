"""Labels that have two forms: plain text, and LaTeX.

Such a label travels as one string with both forms between marks, so it can be joined into a heading or a sentence
like any other. Each format then takes the form that it needs. The marks are Unicode's noncharacters, which are kept
for a program's own use.
"""

import re
from collections.abc import Callable

_BOTH_FORMS = re.compile("\ufdd0([^\ufdd0-\ufdd2]*)\ufdd1([^\ufdd0-\ufdd2]*)\ufdd2")
_WORD = re.compile(rf"(?:{_BOTH_FORMS.pattern}|\S)+")


def with_latex(text: str, latex: str) -> str:
    """Return the label that has these two forms. Raise ValueError for LaTeX that would break the file round it."""
    commands_left_out = re.sub(r"\\.", "", latex, flags=re.DOTALL)
    formulas = commands_left_out.split("$")[1::2]
    if re.search(r"[\x00-\x09\x0b-\x1f]", latex) or any("\n" in formula for formula in formulas):
        raise ValueError(
            f"the LaTeX {latex!r} has a control character, as when the \\t of \\theta is read as a tab. "
            "Put it in single quotes, or in Python make it a raw string."
        )
    if "%" in commands_left_out:
        raise ValueError(f"the % in the LaTeX {latex} would start a comment. Write \\%.")
    if "\\" in commands_left_out:
        raise ValueError(f"the LaTeX {latex} ends in a backslash. Complete the command.")
    if commands_left_out.count("$") % 2 or commands_left_out.count("{") != commands_left_out.count("}"):
        raise ValueError(f"the LaTeX {latex} has a $ or a brace without its partner. Add that.")
    return f"\ufdd0{text}\ufdd1{latex}\ufdd2" if text or latex else ""


def has_latex(label: str) -> bool:
    return bool(_BOTH_FORMS.search(label))


def as_text(label: str) -> str:
    r"""Return a label as plain text.

    >>> as_text("bias of " + with_latex("θ", r"$\theta$"))
    'bias of θ'
    """
    return _BOTH_FORMS.sub(r"\1", label)


def converted(label: str, from_text: Callable[[str], str], from_latex: Callable[[str], str]) -> str:
    """Return a label for a format that can set LaTeX. Each function turns one kind of part into that format."""
    parts = _BOTH_FORMS.split(label)  # plain text, and then the two forms and more plain text, in turn
    result = from_text(parts[0])
    for latex, text in zip(parts[2::3], parts[3::3], strict=True):
        result += from_latex(latex) + from_text(text)
    return result


def words_of(label: str) -> list[str]:
    """Split a label at the spaces of its plain parts."""
    return [match[0] for match in _WORD.finditer(label)]
