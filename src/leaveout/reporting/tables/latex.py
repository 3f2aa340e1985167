"""Text and tables as LaTeX.

Any text is escaped so that pdflatex sets it without further packages.

A table is a float with booktabs rules. One that is too long or too wide for a page goes on in further floats, and each
is shrunk if it still does not fit. Unlike longtable, that bounds the width too, and works in a two-column paper.
"""

import re
import unicodedata
from collections.abc import Iterator

from leaveout.reporting.labels import converted
from leaveout.reporting.layout import file_name
from leaveout.reporting.printing import code_point, one_line
from leaveout.reporting.tables.layout import FormattedTable, Piece
from leaveout.reporting.tables.pages import HEADING, ROWS, STUB, column_runs, runs, wrap


def _math(characters: str, commands: str) -> dict[str, str]:
    pairs = zip(characters, commands.split(), strict=True)
    return {character: rf"\ensuremath{{{command}}}" for character, command in pairs}


_SYMBOLS = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    # After the \\ that ends a row, a bare [ or * would be read as its option.
    **{sign: f"{{{sign}}}" for sign in "[]*"},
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


def escape(label: str) -> str:
    r"""Return a label as LaTeX. Its plain text is escaped so that pdflatex sets it without further packages.

    >>> print(escape("50% & σ² -- x"))
    50\% \& \ensuremath{\sigma}\textsuperscript{2} -{}- x
    """
    return converted(one_line(label), _escaped, lambda latex: f"{{{latex}}}")


def _escaped(text: str) -> str:
    pieces: list[str] = []
    for character in unicodedata.normalize("NFC", text):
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
    kind, _, codes = unicodedata.decomposition(character).partition(" ")
    if kind in _SCRIPTS:  # such as ², which is "<super> 0032"
        script = "".join(_character(chr(int(code, 16))) for code in codes.split())
        return f"{_SCRIPTS[kind]}{{{script}}}"
    if (character < "\u0180" and character not in _NOT_IN_LATEX) or character in _AS_THEY_ARE:
        return character
    return f"{{{code_point(character)}}}"


def number(text: str) -> str:
    """Give a number a true minus sign, which works in text and in mathematics alike."""
    return text.replace("-", r"$-$")


_FLOATS_AT_ONCE = 8
"""The number of floats between page clears. LaTeX stops when too many floats wait for a page."""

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


def latex_table(table: FormattedTable, label: str) -> str:
    """A table as one float or several. `label` is for \\ref."""
    caption = rf"\caption{{{escape(table.caption)}}}\label{{{label}}}"
    floats = []
    for count, part in enumerate(_parts(table), 1):
        floats.append(_float(part, caption if count == 1 else r"\tablename~\thetable{} (continued)\par"))
        if count % _FLOATS_AT_ONCE == 0:
            floats.append("\\clearpage\n")
    return "% Needs \\usepackage{booktabs, graphicx}.\n" + "".join(floats)


def _parts(table: FormattedTable) -> Iterator[FormattedTable]:
    """Cut a table into parts that each fit in a float."""
    heights = [max((len(wrap(label, STUB)) for label in stub), default=1) for stub in table.stubs()]
    for columns in column_runs(table):
        for rows in runs(heights, ROWS, table.group_starts()):
            yield table.part(rows, columns)


def _float(table: FormattedTable, caption: str) -> str:
    starts = table.group_starts()
    body = []
    for index, (stub, entries) in enumerate(zip(table.stubs(), table.entries, strict=True)):
        if index in starts:
            body.append(r"\addlinespace")
        labels = [_lines(label, STUB, "t", "l") for label in stub]
        body.append(_row([*labels, *("".join(map(_piece, entry)) for entry in entries)]))
    return _FLOAT % {
        "caption": caption,
        "columns": "l" * len(table.row_names) + "c" * len(table.columns),
        "head": "\n".join(_head(table)),
        "body": "\n".join(body),
        "note": escape(table.note),
    }


def _head(table: FormattedTable) -> Iterator[str]:
    """The lines of the head. An outer heading spans its columns, with a rule under it."""
    label_count = len(table.row_names)
    *outer, inner = table.headings()
    for headings in outer:
        cells = [""] * label_count
        rules = []
        last = label_count
        for text, span in headings:
            first = last + 1
            last += span
            cells.append(rf"\multicolumn{{{span}}}{{c}}{{{_lines(text, HEADING * span, 'b', 'c')}}}")
            if text:
                trim = "l" if last == label_count + len(table.columns) else "lr"
                rules.append(rf"\cmidrule({trim}){{{first}-{last}}}")
        yield f"{_row(cells)} {''.join(rules)}"
    names = [_lines(name, STUB, "b", "l") for name in table.row_names]
    yield _row([*names, *(_lines(text, HEADING, "b", "c") for text, _ in inner)])


def _row(cells: list[str]) -> str:
    text = " & ".join(cells)
    if text.startswith("("):  # booktabs would read that as the option of a rule
        text = "{}" + text
    return text + r" \\"


def _lines(text: str, width: int, baseline: str, alignment: str) -> str:
    """A label as one cell, with a tabular inside it if the label wraps."""
    lines = [escape(line) for line in wrap(text, width)]
    if len(lines) == 1:
        return lines[0]
    return rf"\begin{{tabular}}[{baseline}]{{@{{}}{alignment}@{{}}}}" + r"\\".join(lines) + r"\end{tabular}"


def _piece(piece: Piece) -> str:
    text = number(piece.text).replace(" ", "~")
    if piece.is_bold:  # in the room of plain digits, which are narrower, so that its column lines up
        return rf"\sbox2{{{text}}}\makebox[\wd2]{{\textbf{{{text}}}}}"
    return text if piece.is_seen else rf"\phantom{{{text}}}"


def latex_label(*names: str, kind: str = "tab") -> str:
    return re.sub(r"[^\w:.-]", "-", ":".join([kind, *map(file_name, names)]))
