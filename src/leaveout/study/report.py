"""Reports as single HTML files that work offline: a study's, the worked examples', and the index over them."""

import base64
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemBytecodeCache, PackageLoader, StrictUndefined

from leaveout import __version__
from leaveout.errors import counted, described
from leaveout.files import write_text
from leaveout.reporting.keys import USUAL_DPI
from leaveout.reporting.labels import as_text
from leaveout.reporting.layout import FURTHER_FORMATS, RESULTS, Layout, file_name, with_folder
from leaveout.reporting.printing import UNDEFINED
from leaveout.reporting.stored import Results
from leaveout.reporting.tables.layout import FormattedTable, format_table
from leaveout.resampling.display import rounded
from leaveout.study.audit import LIMIT, read_audit
from leaveout.study.checks import fallback_counts, read_checks
from leaveout.study.design import design
from leaveout.study.effects import read_effects
from leaveout.study.solve.solutions import question, solution_lines, solutions_table
from leaveout.study.study import LoadedStudy
from leaveout.study.tables import arranged

MAX_ROWS = 1000
"""The most rows of a table in a report. A browser labours over many more, and the table's files have them all."""
_MAX_FINDINGS = 10
_EXAMPLES = "Worked examples"


def write_report(
    study: LoadedStudy,
    results: Results,
    provenance: dict[str, Any],
    path: Path,
    shown: Mapping[str, Mapping[str, Path]],
    results_root: Path = RESULTS,
) -> None:
    """Write a study's report.

    `shown` has the files of the other results by format, under names such as "table.main" and "audit". Interim
    results may lack some.
    """
    tables = []
    for name, table in study.tables.items():
        if f"table.{file_name(name)}" in shown:
            formatted = format_table(arranged(study, results, table), study.title)
            tables.append((formatted.as_text(), _links(_in_all_formats(shown, "table", name), path)))
    if "solve" in shown:
        tables.insert(0, (solutions_table(study, results).as_text(), _links(shown["solve"], path)))
    figures = []
    for name, figure in study.figures.items():
        if f"figure.{file_name(name)}" in shown:
            files = _in_all_formats(shown, "figure", name)
            address, width, note = _embedded(files["png"], figure.style.resolution)
            figures.append((as_text(figure.caption_with(note, study.title)), (address, width), _links(files, path)))
    page = _filled(
        "study.html",
        title=f"{study.title} (interim)" if results.interim else study.title,
        interim=results.interim,
        name=study.name,
        design=design(study, results),
        question=question(study) if study.spec.solve else "",
        solutions=list(solution_lines(study, results)),
        tables=tables,
        figures=figures,
        effects=read_effects(shown["effects"]["csv"]) if "effects" in shown else {},
        checks=read_checks(results, shown["checks"]["csv"]) if "checks" in shown else None,
        study=study,
        replay=lambda finding: with_folder(finding.replay(study), results_root),
        fallbacks=fallback_counts(study, results),
        failures=results.losses,
        warnings=results.warnings,
        incomplete=[cell for cell in results.cells if cell.n_failed],
        audit=read_audit(shown["audit"]["csv"]) if "audit" in shown else None,
        provenance=provenance,
    )
    write_text(path, page)


def write_examples_report(audit: Path, provenance: dict[str, Any], path: Path) -> None:
    write_text(path, _filled("examples.html", title=_EXAMPLES, audit=read_audit(audit), provenance=provenance))


def write_index(results_root: Path) -> None:
    """Write the page that links every report in a folder of results."""
    reports = []
    for folder in sorted(results_root.glob("*/")):
        layout = Layout(folder)
        if layout.report.is_file():
            reports.append((folder.name, _title(layout), read_audit(layout.audit)))
    write_text(results_root / "index.html", _filled("index.html", title="Results", reports=reports))


def html_fragment(formatted: FormattedTable) -> str:
    """A table with its caption and its own style, for a notebook."""
    return _filled("fragment.html", formatted=formatted.as_text())


def _title(layout: Layout) -> str:
    """Return a report's title, or its folder's name if the provenance cannot be read.

    One such folder should not cost the others their index.
    """
    try:
        provenance = json.loads(layout.provenance.read_text(encoding="utf-8"))
        if "study" not in provenance:
            return _EXAMPLES
        return str(provenance["study"]["title"] or layout.folder.name)
    except (OSError, ValueError, KeyError, TypeError):
        return layout.folder.name


def _links(files: Mapping[str, Path], report: Path) -> list[str]:
    return [Path(os.path.relpath(file, report.parent)).as_posix() for file in files.values()]


def _in_all_formats(shown: Mapping[str, Mapping[str, Path]], view: str, name: str) -> dict[str, Path]:
    """Return the files of a table or a figure. `view` is "table" or "figure"."""
    stages = [view, *(f"{view}_{kind}" for kind in FURTHER_FORMATS[view])]
    return {kind: file for stage in stages for kind, file in shown.get(f"{stage}.{file_name(name)}", {}).items()}


def _embedded(png: Path, dpi: int) -> tuple[str, int, str]:
    """Return a figure's PNG file as a data URL, its width in pixels at the usual dpi, and the note for its caption."""
    from PIL.PngImagePlugin import PngImageFile

    address = f"data:image/png;base64,{base64.b64encode(png.read_bytes()).decode()}"
    with PngImageFile(png) as picture:
        return address, picture.width * USUAL_DPI // dpi, picture.info.get("Description", "")


def _percent(share: float) -> str:
    return UNDEFINED if math.isnan(share) else f"{rounded(100 * share, 1)}%".replace("-", "−")


def _filled(template: str, **values: Any) -> str:
    # Compiling the templates takes most of a report's time, so they are kept beside the package's bytecode.
    folder = Path(__file__).with_name("__pycache__")
    cache = FileSystemBytecodeCache(str(folder), f"%s.{__version__}.jinja") if os.access(folder, os.W_OK) else None
    environment = Environment(
        loader=PackageLoader("leaveout.study"),
        bytecode_cache=cache,
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"counted": counted, "described": described, "thousands": "{:,}".format, "percent": _percent}
    environment.globals |= {"MAX_ROWS": MAX_ROWS, "MAX_FINDINGS": _MAX_FINDINGS, "LIMIT": LIMIT}
    return environment.get_template(template).render(values)
