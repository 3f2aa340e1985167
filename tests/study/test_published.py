"""A study of users' functions has its published rows checked before any job, as far as they can be."""

import pytest
from studies import plan_study, run_study, write_study

from leaveout.errors import InputError
from leaveout.files import read_csv

STUDY = """
replicates: 5
constants: {population: norm}
cases: [{n: 3, k: 1}, {n: 4, k: 2}]
methods: {m: f.py:m, other: {use: f.py:other, only: n > 3}}
truth: 0
summaries: [bias]
published: p.csv
"""
CODE = """
def m(data): return {"a": {"estimate": data[0]}, "b": {"estimate": data[1]}}
def other(data): return {"c": {"estimate": data[0]}}
"""


def with_row(folder, columns, row):
    (folder / "p.csv").write_text(f"{columns},published,replicates\n{row},0.1,100\n")
    return write_study(folder, STUDY, CODE)


@pytest.mark.parametrize(
    ("columns", "row", "message"),
    [
        ("n,method", "7,m", "n has no level '7'"),
        ("n,k", "3,2", "no result with these labels"),
        ("n,method", "3,other", "no result with these labels"),
        ("n,method", "3,mm", "method has no level 'mm'"),
        ("n,summary", "3,mse", "summary has no level 'mse'"),
        ("size,method", "3,m", "Add a column 'n'"),
    ],
)
def test_a_row_that_names_no_one_scenario_is_refused(tmp_path, columns, row, message):
    with pytest.raises(InputError, match=f"p.csv, line 2: .*{message}"):
        plan_study(with_row(tmp_path, columns, row))


def test_a_row_that_only_its_statistic_tells_apart_is_audited(tmp_path):
    audit = run_study(with_row(tmp_path, "n,statistic", "4,c")).layout.audit
    assert audit.read_text().splitlines()[1].startswith("4,c,0.1,100,")


@pytest.mark.parametrize(
    ("columns", "row"), [("n,N,statistic", "3,4,a"), ("N,n,statistic", "4,3,a"), ("N,Statistic", "3,a")]
)
def test_a_heading_may_have_other_capitals_unless_the_factor_has_its_own_column(tmp_path, columns, row):
    layout = run_study(with_row(tmp_path, columns, row)).layout
    (audited,) = read_csv(layout.audit)
    (ours,) = (cell for cell in read_csv(layout.summary) if (cell["n"], cell["statistic"]) == ("3", "a"))
    assert (audited["n"], audited["published"], audited["value"]) == ("3", "0.1", ours["value"])
