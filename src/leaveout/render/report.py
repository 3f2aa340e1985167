"""Reports as single HTML files that work offline: a study's, the worked examples', and the index over them."""

import base64
import json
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
from leaveout.study.layout import Layout
from leaveout.study.study import Study
from leaveout.summaries.audit import LIMIT
from leaveout.views.keys import Figure, Table

MAX_ROWS = 1000
"""Of a table in a report. A browser labours over many more, and the table's own files have them all."""
_EXAMPLES = "Worked examples"


def write_report(
    study: Study, results: Results, tables: dict[str, Table], figures: dict[str, Figure], provenance: dict[str, Any]
) -> None:
    layout = results.layout
    sheets = {name: make_sheet(arranged(study, results, table), study.title) for name, table in tables.items()}
    _write(
        layout.report,
        "study.html",
        title=study.title,
        name=study.name,
        design=design(study, results),
        tables=[(sheet, _files(layout.table(name))) for name, sheet in sheets.items()],
        figures=[
            (figure.caption or study.title, _embedded(layout.figure(name)["png"]), _files(layout.figure(name)))
            for name, figure in figures.items()
        ],
        failures=results.losses,
        warnings=results.warnings,
        incomplete=[cell for cell in results.cells if cell.n_failed],
        audit=read_audit(layout.audit) if study.spec.published else None,
        provenance=provenance,
    )


def write_examples_report(folder: Path, provenance: dict[str, Any]) -> None:
    layout = Layout(folder)
    _write(layout.report, "examples.html", title=_EXAMPLES, audit=read_audit(layout.audit), provenance=provenance)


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


def _files(paths: dict[str, Path]) -> list[str]:
    return [f"{path.parent.name}/{path.name}" for path in paths.values()]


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
