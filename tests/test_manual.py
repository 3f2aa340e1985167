"""The manual's examples run, and its links lead somewhere."""

import re
import sys
from pathlib import Path

import pytest
from pages import blocks, follow
from studies import ROOT

from leaveout.study.keys import MethodKeys, StudyKeys

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

WITH_EXAMPLES = [
    pytest.param(page, id=page.name, marks=[pytest.mark.tools] if "r" in dict(blocks(page)) else [])
    for page in PAGES
    if {"console", "pycon"} & dict(blocks(page)).keys()
]


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_the_examples_of_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "config").symlink_to(ROOT / "config")
    follow(page, tmp_path, Path(sys.executable).parent)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "config/README.md", ROOT / "results/README.md"], ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", own).lower().replace(" ", "-") for own in headings]


def test_every_key_of_a_study_file_is_in_the_manual():
    page = (ROOT / "docs/study-file.md").read_text(encoding="utf-8")
    assert [key for key in [*StudyKeys.model_fields, *MethodKeys.model_fields] if f"`{key}`" not in page] == []
