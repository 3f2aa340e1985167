"""The manual's examples run, and its links lead somewhere.

A `console` block is commands with their output, in which `...` stands for anything. A `pycon` block is a doctest. A
`python` or `yaml` block whose first line is a comment with a file's name is that file.
"""

import doctest
import os
import re
import sys
from pathlib import Path

import pytest
from studies import ROOT, command

from leaveout.study.spec import MethodKeys, StudyKeys

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CHECKS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def blocks(page):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```$", page.read_text(encoding="utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [own for own in PAGES if {"console", "pycon"} & dict(blocks(own)).keys()], ids=lambda p: p.name
)
def test_the_examples_of_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "config").symlink_to(ROOT / "config")
    names, env = {}, {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    for kind, text in blocks(page):
        if file := re.match(r"# (\S+\.(py|yaml))\n", text):
            (tmp_path / file[1]).write_text(text, encoding="utf-8")
        elif kind == "console":
            for line, expected in re.findall(r"(?m)^\$ (.*)\n((?:(?!\$ ).*\n)*)", text):
                printed = command(tmp_path, line, program=["bash", "-c"], env=env).stdout
                assert doctest.OutputChecker().check_output(expected, printed, CHECKS), printed
        elif kind == "pycon":
            test = doctest.DocTestParser().get_doctest(text, names, page.name, str(page), 0)
            assert not doctest.DocTestRunner(optionflags=CHECKS).run(test, clear_globs=False).failed
            names = test.globs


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
