"""Results that a release stored open whole in every later one. Never write the stored files again."""

import json
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest
from studies import ROOT, command, write_study

import leaveout as lo
from leaveout.reporting.stored import Results

FORMAT_1 = ROOT / "tests" / "stored" / "format1"


def test_format_1_opens_whole():
    summary, rows = lo.load_results(FORMAT_1)
    labels = ["n", "note", "n_resamples", "statistic", "method"]
    columns = ["replicate", "truth", "estimate", "bias", "corrected", "se", "low", "high", "error"]
    assert list(rows.columns) == labels + columns
    assert (len(summary), len(rows)) == (10, 36)
    assert [list(rows[name].cat.categories) for name in labels[:3]] == [[20, 5], ["=1+1"], [50]]
    assert summary[labels].dtypes.equals(rows[labels].dtypes)
    groups = rows.groupby(labels, observed=True, dropna=False, sort=False)
    assert list(summary.query("summary == 'model_se'").value) == pytest.approx(
        list(groups.se.agg(lambda se: np.mean(se**2) ** 0.5))
    )
    n_failures = sum(failure.count for failure in Results.in_folder(FORMAT_1).failures)
    assert n_failures == rows.error.count() == summary.n_failed.sum() > 0


def test_format_2_opens_whole():
    summary, rows = lo.load_results(FORMAT_1.with_name("format2"))
    assert list(rows.columns) == ["n", "method", "replicate", "truth", "estimate", "sign", "error"]
    assert rows.groupby(["n", "method"], observed=True).size().to_dict() == {
        (5, "both"): 6,
        (8, "first"): 6,
        (8, "last"): 6,
        (8, "both"): 6,
    }
    assert set(rows.sign.dropna()) == {"up", "=down"}
    shares = rows.dropna(subset="sign").groupby("n", observed=True).sign.agg(lambda sign: np.mean(sign == "up"))
    assert list(summary.query("summary == 'ups'").value) == pytest.approx(list(shares))


def test_the_command_line_gives_a_studys_own_summaries_from_its_replicates():
    flags = ["--summary", "bias", "--summary", "model_se", "--format", "csv"]
    printed = command(FORMAT_1, "summarise", "replicates.parquet", *flags).stdout
    assert printed == (FORMAT_1 / "summary.csv").read_text()


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "results" / "study")
    table = pq.read_table(folder / "replicates.parquet")
    pq.write_table(
        table.replace_schema_metadata({"leaveout": json.dumps({"format": 3})}), folder / "replicates.parquet"
    )
    with pytest.raises(ValueError, match=r"format 3.*Upgrade leaveout"):
        lo.load_results(folder)
    write_study(tmp_path, json.loads((FORMAT_1 / "provenance.json").read_text())["study"]["text"])
    assert "Upgrade leaveout" in command(tmp_path, "run", "study.yaml", code=2).stderr
    assert (folder / "summary.csv").read_bytes() == (FORMAT_1 / "summary.csv").read_bytes()
