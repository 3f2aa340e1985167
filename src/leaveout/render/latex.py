"""Any text as LaTeX that pdflatex sets without further packages."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterator

from leaveout.render.printing import code_point, one_line
from leaveout.render.sheet import Entry, Sheet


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


_LINES = 38
_CHARACTERS = 100
"""What a float may hold. That width is shrunk to about 7 points in the narrow text of the article class."""
_STUB = 28
_HEADING = 14
"""The characters after which a row's label and a column's heading wrap."""
_FLOATS_AT_ONCE = 8
"""LaTeX stops when too many floats wait for a page."""

_FLOAT = r"""\begin{table}[htbp]
\centering
%(caption)s
\smallskip\small\setlength{\tabcolsep}{4pt}
\sbox0{\begin{tabular}{@{}%(columns)s@{}}
\toprule
%(head)s
\midrule
%(body)s
\bottomrule
\end{tabular}}
\ifdefined\resizebox
\ifdim\wd0>\linewidth \sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi
\ifdim\dimexpr\ht0+\dp0>0.8\textheight \sbox0{\resizebox*{!}{0.8\textheight}{\usebox0}}\fi
\fi
\usebox0\par\smallskip
\parbox{\ifdim\wd0>0.7\linewidth\wd0\else0.7\linewidth\fi}{\footnotesize\raggedright %(note)s\par}
\end{table}
"""


def latex_table(sheet: Sheet, label: str) -> str:
    floats = []
    for index, part in enumerate(_parts(sheet)):
        first = rf"\caption{{{escape(sheet.caption)}}}\label{{{label}}}"
        floats.append(_float(part, r"\tablename~\thetable{} (continued)\par" if index else first))
        if (index + 1) % _FLOATS_AT_ONCE == 0:
            floats.append("\\clearpage\n")
    return "% Needs \\usepackage{booktabs, graphicx}.\n" + "".join(floats)


def _parts(sheet: Sheet) -> Iterator[Sheet]:
    heights = [max((len(_wrap(label, _STUB)) for label in stub), default=1) for stub in sheet.stubs()]
    stub = sum(min(_STUB, max(map(len, labels))) + 2 for labels in zip(sheet.row_names, *sheet.rows, strict=True))
    widths = [
        2 + max(min(_HEADING, len(headings[-1])), *(sum(len(text) for text, _ in row[i]) for row in sheet.entries))
        for i, headings in enumerate(sheet.columns)
    ]
    groups = {i for i in range(1, len(widths)) if sheet.columns[i][:-1] != sheet.columns[i - 1][:-1]}
    for columns in _runs(widths, max(_CHARACTERS - stub, _CHARACTERS // 2), groups):
        for rows in _runs(heights, _LINES, sheet.group_starts()):
            yield sheet.part(rows, columns)


def _runs(sizes: list[int], room: int, starts: set[int]) -> Iterator[slice]:
    """Runs of about equal size that each fit in the room, and begin at one of `starts` where they can."""
    start, left = 0, sum(sizes)
    while start < len(sizes):
        share, stop, used = left / math.ceil(left / room), start + 1, sizes[start]
        ends = {stop: used}
        while stop < len(sizes) and used + sizes[stop] <= room:
            stop, used = stop + 1, used + sizes[stop]
            ends[stop] = used
        if stop < len(sizes):
            tidy = [end for end in ends if end in starts and 2 * ends[end] >= share] or list(ends)
            stop = next((end for end in tidy if ends[end] >= share), tidy[-1])
        yield slice(start, stop)
        start, left = stop, left - ends[stop]


def _float(sheet: Sheet, caption: str) -> str:
    starts = sheet.group_starts()
    body = [
        "\\addlinespace\n" * (index in starts) + _row([*(_lines(s, _STUB, "t", "l") for s in stub), *map(_entry, row)])
        for index, (stub, row) in enumerate(zip(sheet.stubs(), sheet.entries, strict=True))
    ]
    return _FLOAT % {
        "caption": caption,
        "columns": "l" * len(sheet.row_names) + "c" * len(sheet.columns),
        "head": "\n".join(_head(sheet)),
        "body": "\n".join(body),
        "note": escape(sheet.note),
    }


def _head(sheet: Sheet) -> Iterator[str]:
    *outer, inner = sheet.headings()
    for headings in outer:
        cells, rules, column = [""] * len(sheet.row_names), [], len(sheet.row_names)
        for text, span in headings:
            cells.append(rf"\multicolumn{{{span}}}{{c}}{{{_lines(text, _HEADING * span, 'b', 'c')}}}")
            trim = "l" if column + span == len(sheet.row_names) + len(sheet.columns) else "lr"
            rules += [rf"\cmidrule({trim}){{{column + 1}-{column + span}}}"] * bool(text)
            column += span
        yield f"{_row(cells)} {''.join(rules)}"
    names = [_lines(name, _STUB, "b", "l") for name in sheet.row_names]
    yield _row([*names, *(_lines(text, _HEADING, "b", "c") for text, _ in inner)])


def _row(cells: list[str]) -> str:
    text = " & ".join(cells)
    return "{}" * text.startswith("(") + text + r" \\"  # booktabs would read a ( as the option of a rule


def _wrap(text: str, width: int) -> list[str]:
    """A word is broken only if it is far too long."""
    lines = textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)
    return [piece for line in lines for piece in textwrap.wrap(line, max(width, _STUB))] or [""]


def _lines(text: str, width: int, baseline: str, alignment: str) -> str:
    lines = [escape(line) for line in _wrap(text, width)]
    if len(lines) == 1:
        return lines[0]
    return rf"\begin{{tabular}}[{baseline}]{{@{{}}{alignment}@{{}}}}" + r"\\".join(lines) + r"\end{tabular}"


def _entry(entry: Entry) -> str:
    pieces = [(number(text).replace(" ", "~"), is_seen) for text, is_seen in entry]
    return "".join(text if is_seen else rf"\phantom{{{text}}}" for text, is_seen in pieces)
