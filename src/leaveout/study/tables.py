"""A study's tables as files, and values.tex, in which a manuscript looks up any summary."""

import re
from collections.abc import Mapping
from pathlib import Path

from leaveout.files import write_csv, write_text
from leaveout.reporting.keys import Table
from leaveout.reporting.printing import one_line, printed, usual_decimals
from leaveout.reporting.stored import Results
from leaveout.reporting.tables.formats import arrange_results, csv_rows, markdown_table
from leaveout.reporting.tables.latex import latex_label, latex_table, number
from leaveout.reporting.tables.layout import ArrangedTable, format_table
from leaveout.study.analysis import analysis_of
from leaveout.study.solve.solutions import solutions
from leaveout.study.study import LoadedStudy


def arranged(study: LoadedStudy, results: Results, table: Table) -> ArrangedTable:
    return arrange_results(results, study.summaries, table, analysis_of(study))


def write_table(study: LoadedStudy, results: Results, name: str, paths: Mapping[str, Path]) -> None:
    """Write one of a study's tables. `paths` are those of tex, md and csv, or else that of docx."""
    if not results.interim:  # only now are the names of all the statistics known
        study.check_labels(results.dimensions([summary.name for summary in study.summaries]))
    formatted = format_table(arranged(study, results, study.tables[name]), study.title)
    if "docx" in paths:
        from leaveout.reporting.tables.word import write_docx

        write_docx(formatted, paths["docx"])
    else:
        write_text(paths["tex"], latex_table(formatted, latex_label(study.name, name)))
        write_text(paths["md"], markdown_table(formatted))
        write_csv(paths["csv"], csv_rows(formatted))


# values.tex

_MACRO = Path(__file__).parent / "templates" / "values.tex"


def write_values(study: LoadedStudy, results: Results, path: Path) -> None:
    """Write the macro and the summaries that it looks up.

    Each `name=label` gets a short code, and each cell the codes of its labels, which keeps TeX's memory small.
    """
    cells = results.cells + [solution.cell for solution in solutions(study, results)]
    pairs = dict.fromkeys(pair for cell in cells for pair in cell.labels.items())
    keys = {(name, label): _arguments(_typed(name), _typed(label)) for name, label in pairs if label}
    codes = {key: str(code) for code, key in enumerate(dict.fromkeys(keys.values()))}
    lines = [f"% {results.interim}"] if results.interim else []
    lines.append(r"\leaveoutStudy" + _arguments(_typed(study.name)))
    lines += [r"\leaveoutLabel" + key + _arguments(code) for key, code in codes.items()]

    usual = usual_decimals(cells)
    for index, cell in enumerate(cells):
        label_codes = ",".join(codes[keys[pair]] for pair in cell.labels.items() if pair in keys)
        shown = printed(cell.value, cell.mcse, usual[cell.labels["summary"]])
        value = number(shown.value)
        mcse = number(shown.mcse or shown.value)
        fields = [str(index), label_codes, value, mcse, f"{cell.n_used:,}", f"{cell.n_failed:,}"]
        lines.append(r"\leaveoutCell" + _arguments(*fields))
    write_text(path, _MACRO.read_text(encoding="utf-8") + "".join(f"{line}%\n" for line in lines))


def _arguments(*texts: str) -> str:
    return "{" + "}{".join(texts) + "}"


def _typed(label: str) -> str:
    """A label as an author types it: with a backslash before the characters that TeX would not pass on."""
    return re.sub(r"[\\%#{}^]", r"\\\g<0>", one_line(label))
