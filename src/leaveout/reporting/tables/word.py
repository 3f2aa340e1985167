"""A table as a Word document, with the rules of a journal's table. One that is too wide goes on in further tables."""

import io
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path

import docx
from docx.document import Document
from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Mm, Pt, RGBColor
from docx.table import Table, _Cell, _Row

from leaveout.files import atomic
from leaveout.reporting.printing import code_point, one_line
from leaveout.reporting.tables.layout import Entry, FormattedTable
from leaveout.reporting.tables.pages import LINE, ROWS, column_runs, entry_widths, stub_widths

_SIZE = 9
_DIGIT = 4.7
_SPARE = 2.5
"""The size of the text, the room for a digit, and what a cell's margins take beyond two digits, in points."""
_THICK = 8
_THIN = 4
"""The widths of rules, in eighths of a point."""
_NOT_IN_XML = re.compile("[\ud800-\udfff\ufffe\uffff]")
_FIGURE_SPACE = "\u2007"
_PUNCTUATION_SPACE = "\u2008"


def write_docx(table: FormattedTable, path: Path) -> None:
    """Write a table with its caption and its note, with the same bytes every time."""
    table = table.as_text()
    document = _new_document()
    for count, columns in enumerate(column_runs(table)):
        document.add_paragraph("(continued)" if count else _text(table.caption), "Caption")
        _add_table(document, table.part(slice(None), columns))
    document.add_paragraph(_text(table.note)).paragraph_format.space_before = Pt(4)

    dated = io.BytesIO()
    document.save(dated)
    with atomic(path) as temporary, zipfile.ZipFile(dated) as source, zipfile.ZipFile(temporary, "w") as undated:
        for name in source.namelist():
            undated.writestr(zipfile.ZipInfo(name), source.read(name), zipfile.ZIP_DEFLATED)


def _new_document() -> Document:
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    section = document.sections[0]
    section.left_margin = section.right_margin = Mm(20)
    normal = document.styles["Normal"]
    normal.font.name = "Times New Roman"
    normal.font.size = Pt(_SIZE)
    normal.paragraph_format.space_before = normal.paragraph_format.space_after = Pt(1)
    normal.paragraph_format.line_spacing = 1
    caption = document.styles["Caption"]
    caption.font.size = Pt(_SIZE + 1)
    caption.font.bold = False
    caption.font.color.rgb = RGBColor(0, 0, 0)
    caption.paragraph_format.space_before = Pt(12)
    caption.paragraph_format.space_after = Pt(4)
    caption.paragraph_format.keep_with_next = True
    return document


def _text(label: str) -> str:
    return _NOT_IN_XML.sub(lambda match: code_point(match[0]), one_line(label))


def _add_table(document: Document, table: FormattedTable) -> None:
    grid = document.add_table(rows=0, cols=0)
    grid.autofit = False
    for digits in _widths(table):
        grid.add_column(Pt(digits * _DIGIT + _SPARE))
    _add_head(grid, table)

    starts = table.group_starts()
    label_count = len(table.row_names)
    for index, (stub, entries) in enumerate(zip(table.stubs(), table.entries, strict=True)):
        cells = _add_row(grid)
        for cell, label in zip(cells, stub, strict=False):
            cell.text = _text(label)
        for cell, entry in zip(cells[label_count:], entries, strict=True):
            _write_entry(cell, entry)
        cells[0].paragraphs[0].paragraph_format.keep_with_next = len(table.rows) <= ROWS
        if index in starts:
            for cell in cells:
                cell.paragraphs[0].paragraph_format.space_before = Pt(6)
    _rule(cells, "bottom", _THICK)


def _widths(table: FormattedTable) -> list[float]:
    """Return each column's width in digits. The rows' labels give way to the numbers, since they can wrap."""
    entries = entry_widths(table)
    stubs = stub_widths(table)
    share = min(1, max(LINE - sum(entries), LINE / 4) / max(1, sum(stubs)))
    return [*(share * width for width in stubs), *entries]


def _add_row(grid: Table, *, is_head: bool = False) -> tuple[_Cell, ...]:
    """Add a row that stays on one page. A row of the head is repeated on every page."""
    row: _Row = grid.add_row()  # type: ignore[no-untyped-call]
    for name in ["w:cantSplit", "w:tblHeader"] if is_head else ["w:cantSplit"]:
        row._tr.get_or_add_trPr().append(OxmlElement(name))
    return row.cells


def _add_head(grid: Table, table: FormattedTable) -> None:
    lines = table.headings()
    for depth, headings in enumerate(lines):
        is_inner = depth == len(lines) - 1
        cells = list(_add_row(grid, is_head=True))
        merged = cells[: len(table.row_names)]
        for cell, name in zip(merged, table.row_names if is_inner else [], strict=False):
            cell.text = _text(name)
        first = len(merged)
        for text, span in headings:
            cell = cells[first].merge(cells[first + span - 1])
            cell.text = _text(text)
            paragraph = cell.paragraphs[0]
            paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
            if text and not is_inner:  # a paragraph's rule, unlike a cell's, leaves a gap between neighbours
                borders = OxmlElement("w:pBdr")
                borders.append(_border("bottom", _THIN))
                paragraph._p.get_or_add_pPr().insert(0, borders)  # the schema has it before the alignment
            merged.append(cell)
            first += span
        merged[0].paragraphs[0].paragraph_format.keep_with_next = True
        if depth == 0:
            _rule(merged, "top", _THICK)
        if is_inner:
            _rule(merged, "bottom", _THIN)
        for cell in merged:
            cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM


def _write_entry(cell: _Cell, entry: Entry) -> None:
    """Write an entry, with spaces of the right width for the pieces that are not seen."""
    paragraph = cell.paragraphs[0]
    paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
    for text, is_seen, is_bold in entry:
        if not is_seen:
            text = "".join(_PUNCTUATION_SPACE if sign in ".,()[] " else _FIGURE_SPACE for sign in text)
        paragraph.add_run(text.replace("-", "−").replace(" ", "\xa0")).bold = is_bold or None


def _rule(cells: Iterable[_Cell], side: str, width: int) -> None:
    for cell in cells:
        properties = cell._tc.get_or_add_tcPr()
        if properties.find(qn("w:tcBorders")) is None:
            properties.append(OxmlElement("w:tcBorders"))
        properties.find(qn("w:tcBorders")).append(_border(side, width))


def _border(side: str, width: int) -> object:
    return OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): str(width), qn("w:color"): "000000"})
