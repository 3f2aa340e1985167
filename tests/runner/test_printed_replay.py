import html
import re

import pytest

import leaveout as lo

pytestmark = pytest.mark.slow


def test_the_replay_that_a_run_prints_reads_the_folder_of_that_run(tmp_path, monkeypatch, capsys):
    def method(data, least):
        if data[0] > least:
            raise ValueError("too large")
        return data[0]

    def study_with(least):
        constants = {"population": "norm", "n": 2, "least": least}
        return lo.Study("s", replicates=20, constants=constants, methods={"m": method}, summaries=["empirical_se"])

    monkeypatch.chdir(tmp_path)
    with pytest.raises(Exception, match=r"study\.replay\(folder=\"Bob's\", method='m'"):
        study_with(-99).run(folder="Bob's", cores=1)
    study = study_with(0)
    study.run(folder="Bob's", cores=1)
    (printed,) = re.findall(r"study\.replay\(folder=\"Bob's\".*", capsys.readouterr().out)[:1]
    with pytest.raises(ValueError, match="too large"):
        eval(printed)
    report = (tmp_path / "Bob's/s/report.html").read_text(encoding="utf-8")
    (in_report,) = re.findall(r"<code>(study\.replay\(folder=.*)</code>", report)
    with pytest.raises(ValueError, match="too large"):
        eval(html.unescape(in_report))
