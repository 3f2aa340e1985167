import base64
import html
import json
import os
import re
import subprocess
from html.parser import HTMLParser

import pytest

from leaveout.files import write_csv
from leaveout.reporting.layout import file_name
from leaveout.study import report
from leaveout.study.report import write_examples_report, write_index, write_report

PROVENANCE = {"format": 1, "packages": {"numpy": "2.0"}, "git_commit": None, "platform": "a platform"}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.rows, self.text = set(), [], [], ""
        self._in_row = False
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "href")]
        if tag == "tr":
            self.rows.append([dict(attrs).get("class")])
        if tag in ("td", "th"):
            self._in_row = True
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        self._in_row &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self._in_row:
            self.rows[-1][-1] += data


def examples(folder):
    header = ["source", "data", "group", "statistic", "quantity", "published", "value", "verdict"]
    rows = [
        ["notes", "<b>", "", "sd", "se", "0.34", 0.33812, "agrees"],
        ["notes", "x", "", "sd", "se", "2", None, "differs"],
    ]
    write_csv(folder / "audit.csv", [header, *rows])
    (folder / "provenance.json").write_text(json.dumps(PROVENANCE))
    write_examples_report(folder / "audit.csv", PROVENANCE, folder / "report.html")
    return folder / "report.html"


def test_a_report_has_the_design_and_the_provenance(awkward):
    study, results = awkward
    text = Page(results.layout.report).text
    design = ["To see <i>whether</i>", "8 scenarios of 200 replicates", "f.py:draw", "mean(estimate - truth)"]
    assert [part for part in [*design, "f.py:student", "numpy", study.text] if part not in text] == []


def test_a_report_is_one_file_in_which_labels_stay_text(awkward):
    layout = awkward[1].layout
    page = Page(layout.report)
    assert not page.tags & {"b", "i", "script"}
    assert all(address.startswith(("#", "data:")) for address in page.addresses)
    pictures = [base64.b64decode(own.partition(",")[2]) for own in page.addresses if own.startswith("data:image")]
    assert pictures == [layout.figure(name)["png"].read_bytes() for name in ("../x", "zip")]


def test_a_report_has_the_numbers_of_the_table(awkward):
    layout = awkward[1].layout
    markdown = layout.table("../x")["md"].read_text(encoding="utf-8").splitlines()[4:12]
    expected = [[" ".join(entry.split()) for entry in line.split("|")[-6:-1]] for line in markdown]
    assert [[entry.replace("−", "-") for entry in row[-5:]] for row in Page(layout.report).rows[2:10]] == expected


def test_failures_are_counted_by_message(awkward):
    _, results = awkward
    count = sum(cell.n_failed for cell in results.cells if cell.labels["summary"] == "bias")
    [row] = [row for row in Page(results.layout.report).rows if "too large" in str(row)]
    assert row[1:4] == ["student", str(count), "ValueError: <script>alert(1)</script> too large"]


def test_numbers_that_differ_are_marked(awkward):
    page = Page(awkward[1].layout.report)
    marks = {(row[0], row[6], row[-1]) for row in page.rows if row[1] == "Table <1>"}
    assert marks == {(None, "0.00", "agrees"), ("differs", "0.90", "differs")}
    assert "agree: 1 of 2" in page.text


def test_a_table_that_is_cut_short_says_so(awkward, monkeypatch):
    study, results = awkward
    written = {}
    monkeypatch.setattr(report, "MAX_ROWS", 3)
    monkeypatch.setattr(report, "write_text", written.__setitem__)
    layout = results.layout
    shown = {f"table.{file_name(name)}": layout.table(name) for name in study.tables}
    shown |= {f"figure.{file_name(name)}": layout.figure(name) for name in study.figures}
    write_report(study, results, json.loads(layout.provenance.read_text("utf-8")), layout.report, shown)
    assert "the first 3 of 8 rows" in written[results.layout.report]


def test_the_report_of_the_worked_examples(tmp_path):
    assert Page(examples(tmp_path)).rows[1:] == [
        [None, "notes", "<b>", "", "sd", "se", "0.34", "0.338", "agrees"],
        ["differs", "notes", "x", "", "sd", "se", "2", "NA", "differs"],
    ]


def test_the_index_links_every_folder_that_has_a_report(tmp_path):
    examples(tmp_path / "worked_examples")
    for name, provenance in {"a #1": '{"study": {"title": "<b>A</b>"}}', "damaged": "{", "unfinished": "{}"}.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / "provenance.json").write_text(provenance)
        if name != "unfinished":
            (tmp_path / name / "report.html").touch()
    write_index(tmp_path)
    page = Page(tmp_path / "index.html")
    assert page.addresses[1:] == [f"./{name}/report.html" for name in ("a%20%231", "damaged", "worked_examples")]
    assert [part for part in ("<b>A</b>", "Worked examples", "agree: 1 of 2") if part not in page.text] == []


MEASURE = """<iframe width="%d" height="800" style="border: 0" srcdoc="%s" onload="
const page = this.contentDocument;
page.querySelectorAll('details').forEach(details => details.open = true);
document.body.textContent = JSON.stringify({
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  pictures: [...page.images].map(picture => picture.naturalWidth > 0 && picture.width > 250),
  heading: page.querySelector('h1').innerText,
})"></iframe>"""


def measure(path, width, folder):
    """In a frame, because Chromium's window cannot be as narrow as a phone."""
    frame = folder / "frame.html"
    frame.write_text(MEASURE % (width, html.escape(path.read_text(encoding="utf-8"))), encoding="utf-8-sig")
    offline = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    command = [
        "chromium",
        "--headless",
        "--disable-gpu",
        "--no-first-run",
        *offline,
        f"--user-data-dir={folder / 'user'}",
    ]
    command += ["--no-sandbox"] * (os.geteuid() == 0)
    run = subprocess.run([*command, "--dump-dom", frame.as_uri()], capture_output=True, timeout=120, check=True)
    return json.loads(html.unescape(re.search(r"<body>(.*)</body>", run.stdout.decode(), re.DOTALL)[1]))


@pytest.mark.tools
@pytest.mark.parametrize("width", [320, 1200])
def test_pages_fit_the_screen_in_a_browser(awkward, tmp_path, width):
    study, results = awkward
    write_index(root := results.layout.folder.parent)
    pages = [results.layout.report, examples(tmp_path / "examples"), root / "index.html"]
    assert [measure(page, width, tmp_path) for page in pages] == [
        {"overflow": 0, "pictures": [True, True], "heading": study.title},
        {"overflow": 0, "pictures": [], "heading": "Worked examples"},
        {"overflow": 0, "pictures": [], "heading": "Results"},
    ]
