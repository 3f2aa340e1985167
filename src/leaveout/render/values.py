"""values.tex: every summary of a study, for a manuscript to look up by its labels."""

import re
from pathlib import Path

from leaveout.files.atomic import write_text
from leaveout.render.latex import number
from leaveout.render.printing import one_line, printed, usual_decimals
from leaveout.results.solutions import solutions
from leaveout.results.stored import Results
from leaveout.study.study import LoadedStudy
from leaveout.views.cells import Cell

_MACRO = Path(__file__).parent / "templates" / "values.tex"


def write_values(study: LoadedStudy, results: Results, path: Path) -> None:
    """Write the macro and the summaries that it looks up.

    Each `name=label` gets a short code, and each cell the codes of its labels, which keeps TeX's memory small.
    """
    cells = results.cells + [solution.cell for solution in solutions(study, results)]
    pairs = dict.fromkeys(pair for cell in cells for pair in _labelled(cell))
    keys = {(name, label): _arguments(_typed(name), _typed(label)) for name, label in pairs}
    codes = {key: str(code) for code, key in enumerate(dict.fromkeys(keys.values()))}
    lines = [r"\leaveoutStudy" + _arguments(_typed(study.name))]
    lines += [r"\leaveoutLabel" + key + _arguments(code) for key, code in codes.items()]

    usual = usual_decimals(cells)
    for index, cell in enumerate(cells):
        label_codes = ",".join(codes[keys[pair]] for pair in _labelled(cell))
        shown = printed(cell.value, cell.mcse, usual[cell.labels["summary"]])
        value = number(shown.value)
        mcse = number(shown.mcse or shown.value)
        fields = [str(index), label_codes, value, mcse, f"{cell.n_used:,}", f"{cell.n_failed:,}"]
        lines.append(r"\leaveoutCell" + _arguments(*fields))
    write_text(path, _MACRO.read_text(encoding="utf-8") + "".join(f"{line}%\n" for line in lines))


def _labelled(cell: Cell) -> list[tuple[str, str]]:
    """The names that apply to a cell, each with its label."""
    return [(name, label) for name, label in cell.labels.items() if label]


def _arguments(*texts: str) -> str:
    return "".join("{" + text + "}" for text in texts)


def _typed(label: str) -> str:
    """A label as an author types it: with a backslash before the characters that TeX would not pass on."""
    return re.sub(r"[\\%#{}^]", r"\\\g<0>", one_line(label))
