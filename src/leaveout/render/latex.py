"""Any text as LaTeX that pdflatex sets without further packages."""

import re
import unicodedata

from leaveout.render.text import code_point, one_line


def _math(characters: str, commands: str) -> dict[str, str]:
    return {c: rf"\ensuremath{{{command}}}" for c, command in zip(characters, commands.split(), strict=True)}


_SYMBOLS = {
    **{c: f"\\{c}" for c in "#$%&_{}"},
    # After the \\ that ends a row, a bare [ or * would be read as its option.
    **{c: f"{{{c}}}" for c in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    **_math(
        "αβγδεϵζηθϑικλμνξοπρσςτυφϕχψω",
        r"\alpha \beta \gamma \delta \varepsilon \epsilon \zeta \eta \theta \vartheta \iota \kappa \lambda \mu \nu \xi "
        r"o \pi \rho \sigma \varsigma \tau \upsilon \varphi \phi \chi \psi \omega",
    ),
    **_math("ΓΔΘΛΞΠΣΥΦΨΩ", r"\Gamma \Delta \Theta \Lambda \Xi \Pi \Sigma \Upsilon \Phi \Psi \Omega"),
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)),
    **_math(
        "−±×÷·≤≥≠≈∼≡∝∞√∑∏∫∂∈→←↔′ℓ",
        r"- \pm \times \div \cdot \leq \geq \neq \approx \sim \equiv \propto \infty \surd \sum \prod \int \partial "
        r"\in \rightarrow \leftarrow \leftrightarrow \prime \ell",
    ),
}
_AS_THEY_ARE = "–—‘’“”…†‡•‰€™"
_ONLY_IN_T1 = '"«»ÐÞðþĄąĐđĘęĮįŊŋŲų'
_NOT_IN_LATEX = "ĦħĸĿŀŉŦŧſ"
_ACCENTS = {"\u0301": "acute", "\u0302": "hat", "\u0303": "tilde", "\u0304": "bar", "\u0305": "bar", "\u0307": "dot"}
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}
_LIGATURE = re.compile(r"([-',])(?=\1)")


def escape(text: str) -> str:
    r"""
    >>> print(escape("50% & σ² -- x"))
    50\% \& \ensuremath{\sigma}\textsuperscript{2} -{}- x
    """
    pieces: list[str] = []
    for character in unicodedata.normalize("NFC", one_line(text)):
        if character in _ACCENTS and pieces:
            pieces[-1] = rf"\ensuremath{{\{_ACCENTS[character]}{{\mbox{{{pieces[-1]}}}}}}}"
        else:
            pieces.append(_character(character))
    return _LIGATURE.sub(r"\1{}", "".join(pieces))


def _character(character: str) -> str:
    if character in _SYMBOLS:
        return _SYMBOLS[character]
    if character in _ONLY_IN_T1:
        return rf"{{\fontencoding{{T1}}\selectfont{{}}{character}}}"
    kind, _, rest = unicodedata.decomposition(character).partition(" ")
    if kind in _SCRIPTS:
        return f"{_SCRIPTS[kind]}{{{''.join(_character(chr(int(code, 16))) for code in rest.split())}}}"
    if (character < "\u0180" and character not in _NOT_IN_LATEX) or character in _AS_THEY_ARE:
        return character
    return f"{{{code_point(character)}}}"


def number(text: str) -> str:
    """With a true minus sign, in text and in mathematics alike."""
    return text.replace("-", r"$-$")
