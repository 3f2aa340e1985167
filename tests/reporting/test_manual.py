import re
from typing import get_args

import pytest
from reporting.made import rendered
from studies import ROOT, write_study

from leaveout.reporting.figures.layout import OUTLINES
from leaveout.reporting.keys import Figure, Style, Table

MANUAL = (ROOT / "docs" / "tables-and-figures.md").read_text(encoding="utf-8")


def test_the_manual_has_every_key_and_shape():
    assert [
        key for key in [*Table.model_fields, *Figure.model_fields, *Style.model_fields] if f"`{key}`" not in MANUAL
    ] == []
    assert " ".join(OUTLINES) in " ".join(MANUAL.split())


@pytest.mark.slow
def test_the_example_in_the_manual_gives_every_kind_of_figure(tmp_path):
    study, results = rendered(write_study(tmp_path, re.search(r"```yaml\n(.*?)```", MANUAL, re.DOTALL)[1]), 50)
    assert {figure.kind for figure in study.spec.figures.values()} == set(
        get_args(Figure.model_fields["kind"].annotation)
    )
    assert all(results.layout.figure(name)["pdf"].read_bytes().startswith(b"%PDF") for name in study.spec.figures)
    assert "Mean width, bootstrap" in results.layout.table("intervals")["md"].read_text(encoding="utf-8")
