"""`cases: design.csv`."""

from pathlib import Path

import pandas as pd
import pytest
from studies import edit, plan_study, results_of, run_study, write_study

import leaveout as lo
from leaveout.errors import InputError
from leaveout.runner.render import render_study
from leaveout.study.cases import case_values
from leaveout.study.from_yaml import parse_yaml

REST = "replicates: 3\ngrid: {k: [1, 2]}\ntruth: p\nmethods: {m: f.py:m}\nsummaries: [bias]\n"
CODE = "def m(data, sizes, p, df, paired): return {'estimate': data[0][0], 'got': repr((sizes, p, df, paired))}"
WRITTEN_OUT = """cases:
  - {population: "norm(0, 1)", sizes: [2, 3], p: 0.50, df: 1000, paired: true}
  - {population: expon, sizes: [4, 4], p: -1, df: null, paired: false}
"""
PLAIN = 'population,sizes,p,df,paired\n"norm(0, 1)","[2, 3]",0.50,1000,true\nexpon,"[4, 4]",-1,null,false\n'
GERMAN = (
    "Plan\r\n\r\npopulation;sizes;p;df;paired\r\nnorm(0, 1);[2, 3];0,50;1.000;WAHR\r\nexpon;[4, 4];−1;NA;FALSCH\r\n"
)
FROM_R = """"","population","sizes","p","df","paired"
"1","norm(0, 1)","[2, 3]",0.50,1000,TRUE
"2","expon","[4, 4]",-1,NA,FALSE
"""


@pytest.mark.parametrize(
    ("table", "encoding"),
    [(PLAIN, "utf-8"), ("# design.csv\n" + PLAIN, "utf-8"), (GERMAN, "utf-16"), (FROM_R, "utf-8-sig")],
)
def test_a_table_gives_what_its_rows_give_when_written_out(tmp_path, table, encoding):
    (tmp_path / "design.csv").write_bytes(table.encode(encoding))
    from_table = results_of(tmp_path, "cases: design.csv\n" + REST, CODE).replicates
    pd.testing.assert_frame_equal(from_table, results_of(tmp_path / "b", WRITTEN_OUT + REST, CODE).replicates)
    assert set(from_table.got) == {"([2, 3], 0.5, 1000, True)", "([4, 4], -1, None, False)"}


def test_a_workbook_and_a_column_of_numbers_and_words(tmp_path):
    frame = pd.DataFrame({"population": "norm", "n": [10, 20], "p": [0.1, 1.0], "width": [0.5, "auto"]})
    frame.to_excel(tmp_path / "design.xlsx", index=False)
    study = plan_study(write_study(tmp_path, "cases: design.xlsx\n" + REST, "def m(data): return 0")).study
    assert study.spec.cases == frame.to_dict("records")
    assert study.factors["n"] == ["10", "20"]


def test_an_edit_runs_its_own_row_again_and_render_keeps_the_stored_rows(tmp_path):
    (tmp_path / "design.csv").write_text("population,n,p\nnorm,2,0\nnorm,3,0\n")
    study = write_study(tmp_path, "cases: design.csv\n" + REST, "def m(data): return len(data)")
    before = run_study(study)
    edit(tmp_path / "design.csv", "3", "5")
    _, moved_on = render_study(study, tmp_path / "results")
    assert moved_on == ["Since then, design.csv changed."]
    assert list(lo.load_results(before.layout.folder).summary.value) == [2, 2, 3, 3]
    after = run_study(study)
    assert list(lo.load_results(after.layout.folder).summary.value) == [2, 2, 5, 5]
    assert [then.key == now.key for then, now in zip(before.tasks, after.tasks, strict=True)] == [1, 1, 0, 0]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (None, "study.yaml, line 1: there is no file design.csv"),
        ("population,n,p\n", "there are no rows"),
        ("1;2\n3;4\n", "the columns have no names"),
        ("population,n,p\nnorm,2,0\nnorm,,0\n", "design.csv, line 3: the column 'n' is empty here"),
        ("population,n,p\nnorm,2,0\nnorm,2,0\n", "design.csv, line 3: this case is given twice"),
        ("population,n,p\nnorm,2,0\nnrom,2,0\n", "design.csv, line 3: population: SciPy has no distribution"),
        ("population,n,n\nnorm,2,0\n", "are each called 'n'"),
        ("population,n,k\nnorm,2,0\n", "the factor 'k' has the name of"),
        ("population;n;p\nnorm;2;0,5\nnorm;2;auto\n", "line 2: the column 'p' has numbers, and also '0,5'"),
        ("population,n,p\nnorm,2,1\nnorm,2,(0.5)\n", "line 3: the column 'p' has numbers, and also"),
        ("population,n,p\nnorm,2,1\nnorm,2,#DIV/0!\n", "line 3: the column 'p' has numbers, and also"),
        ("population,n,p\nnorm,2,1\nnorm,2,０．５\n", "line 3: the column 'p' has numbers, and also"),
        ("population;n;p\nnorm;1.000;0\n", r"'1.000', which is ambiguous\. Save the design"),
        ("population;sizes;p\nnorm;[2, [3];0\n", "line 2: the column 'sizes' has"),
    ],
)
def test_a_fault_names_its_line(tmp_path, table, message):
    if table:
        (tmp_path / "design.csv").write_text(table)
    with pytest.raises(InputError, match=message):
        plan_study(write_study(tmp_path, "cases: design.csv\n" + REST, "def m(data): return 0"))


@pytest.mark.slow
def test_a_study_from_python_reads_the_file_anew_for_each_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "design.csv"
    path.write_text("population,n\nnorm,2\n")
    methods = {"m": lambda data, truth, replicate: len(data) * truth + replicate}
    study = lo.Study("s", replicates=2, cases=path, truth="10 * n", methods=methods, summaries=["bias"])
    assert list(study.run(cores=1).replicates.estimate) == [41, 42]
    edit(path, "2", "3")
    assert list(study.run(cores=1).replicates.estimate) == [91, 92]


@pytest.mark.parametrize(
    "cell", ["[5,10]", "[ -1, +2, 007, 0.50, .5, 5., 1e3, 2.5E-2 ]", "[]", "[1, 2,]", "[1, a, [2, 3]]"]
)
def test_a_list_in_a_cell_means_what_it_does_in_yaml(cell):
    assert repr(case_values([{"sizes": cell}])) == repr([parse_yaml(f"sizes: {cell}", Path()).values])
