"""Reports as single HTML files that work offline: a study's, the worked examples', and the index over them."""

import base64
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from leaveout.files.atomic import write_text
from leaveout.messages import counted, described
from leaveout.render.audits import read_audit
from leaveout.render.design import design
from leaveout.render.sheet import make_sheet
from leaveout.render.tables import arranged
from leaveout.results.stored import Results
from leaveout.study.layout import Layout, file_name
from leaveout.study.study import Study
from leaveout.summaries.audit import LIMIT

MAX_ROWS = 1000
"""Of a table in a report. A browser labours over many more, and the table's own files have them all."""
_EXAMPLES = "Worked examples"


def write_report(
    study: Study, results: Results, provenance: dict[str, Any], path: Path, shown: Mapping[str, Mapping[str, Path]]
) -> None:
    """`shown` has the files of the other results by format, under names such as "table.main" and "audit"."""
    tables = []
    for name, table in study.tables.items():
        sheet = make_sheet(arranged(study, results, table), study.title)
        tables.append((sheet, _links(shown[f"table.{file_name(name)}"], path)))
    figures = []
    for name, figure in study.figures.items():
        files = shown[f"figure.{file_name(name)}"]
        figures.append((figure.caption or study.title, _embedded(files["png"]), _links(files, path)))
    _write(
        path,
        "study.html",
        title=study.title,
        name=study.name,
        design=design(study, results),
        tables=tables,
        figures=figures,
        failures=results.losses,
        warnings=results.warnings,
        incomplete=[cell for cell in results.cells if cell.n_failed],
        audit=read_audit(shown["audit"]["csv"]) if "audit" in shown else None,
        provenance=provenance,
    )


def write_examples_report(audit: Path, provenance: dict[str, Any], path: Path) -> None:
    _write(path, "examples.html", title=_EXAMPLES, audit=read_audit(audit), provenance=provenance)


def write_index(results_root: Path) -> None:
    layouts = [Layout(folder) for folder in sorted(results_root.glob("*/"))]
    reports = [(own.folder.name, _title(own), read_audit(own.audit)) for own in layouts if own.report.is_file()]
    _write(results_root / "index.html", "index.html", title="Results", reports=reports)


def _title(layout: Layout) -> str:
    """One folder without a readable provenance should not cost the others their index."""
    try:
        provenance = json.loads(layout.provenance.read_text(encoding="utf-8"))
        return str(provenance["study"]["title"] or layout.folder.name) if "study" in provenance else _EXAMPLES
    except (OSError, ValueError, KeyError, TypeError):
        return layout.folder.name


def _links(files: Mapping[str, Path], report: Path) -> list[str]:
    return [Path(os.path.relpath(file, report.parent)).as_posix() for file in files.values()]


def _embedded(png: Path) -> tuple[str, int]:
    """A picture as an address that holds it, and its width in pixels, which a PNG file gives at byte 16."""
    content = png.read_bytes()
    return f"data:image/png;base64,{base64.b64encode(content).decode()}", int.from_bytes(content[16:20])


def _write(path: Path, template: str, **values: Any) -> None:
    environment = Environment(
        loader=PackageLoader("leaveout.render"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"counted": counted, "described": described, "thousands": "{:,}".format}
    environment.globals |= {"MAX_ROWS": MAX_ROWS, "LIMIT": LIMIT}
    write_text(path, environment.get_template(template).render(values))
