"""values.tex: every summary of a study, for a manuscript to look up by its labels."""

import re
from pathlib import Path

from leaveout.files.atomic import write_text
from leaveout.render.latex import number
from leaveout.render.printing import one_line, printed, usual_decimals
from leaveout.results.stored import Results
from leaveout.study.study import Study

_MACRO = Path(__file__).parent / "templates" / "values.tex"


def write_values(study: Study, results: Results, path: Path) -> None:
    """Each `name=label` gets a short code, and each cell the codes of its labels, which keeps TeX's memory small."""
    cells, usual = results.cells, usual_decimals(results.cells)
    pairs = dict.fromkeys(pair for cell in cells for pair in cell.labels.items() if pair[1])
    keys = {pair: f"{{{_typed(pair[0])}}}{{{_typed(pair[1])}}}" for pair in pairs}
    codes = {key: code for code, key in enumerate(dict.fromkeys(keys.values()))}
    lines = [rf"\leaveoutStudy{{{_typed(study.name)}}}"]
    lines += [rf"\leaveoutLabel{key}{{{code}}}" for key, code in codes.items()]
    for index, cell in enumerate(cells):
        own = ",".join(str(codes[keys[pair]]) for pair in cell.labels.items() if pair[1])
        shown = printed(cell.value, cell.mcse, usual[cell.labels["summary"]])
        fields = [own, number(shown.value), number(shown.mcse or shown.value), f"{cell.n_used:,}", f"{cell.n_failed:,}"]
        lines.append(rf"\leaveoutCell{{{index}}}" + "".join(f"{{{field}}}" for field in fields))
    write_text(path, _MACRO.read_text(encoding="utf-8") + "".join(f"{line}%\n" for line in lines))


def _typed(label: str) -> str:
    """As an author types it: with a backslash before the characters that TeX would not pass on."""
    return re.sub(r"[\\%#{}^]", r"\\\g<0>", one_line(label))
