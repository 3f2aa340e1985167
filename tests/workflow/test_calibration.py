"""The defaults hold, in the whole study that the manual's page on calibration shows."""

import re
import subprocess

import numpy as np
import pytest
from studies import LEAVEOUT, ROOT

import leaveout as lo


def numbers_by_design(markdown):
    """The first number of each cell, for each row of each table."""
    rows = [line.strip("|").split("|") for line in markdown.splitlines() if line.startswith("| ")]
    numbers = {name.strip(): [re.match(r" *(\d+\.\d+)", cell) for cell in cells] for name, *cells in rows}
    return {name: [float(match[1]) for match in matches if match] for name, matches in numbers.items() if any(matches)}


@pytest.mark.slow
def test_every_default_holds_as_the_manual_says(tmp_path):
    subprocess.run([*LEAVEOUT, "run", "calibration"], cwd=tmp_path, capture_output=True, check=True)
    folder = tmp_path / "results" / "calibration"
    summary = lo.load_results(folder).summary
    defaults = summary.query("call == 'default'").set_index("design")

    intervals = defaults.query("kind in ['jackknife', 'bootstrap'] and summary == 'coverage'")
    least = np.where(intervals.index == "Mean of 5 clusters", 0.90, 0.92)
    assert len(intervals) == 42
    assert list(intervals.index[~(intervals.value >= least)]) == []
    assert (intervals.n_used >= 0.99 * 2000).all()
    assert list(defaults.query("kind == 'wild' and summary == 'coverage'").value >= 0.93) == [True] * 4
    assert list(defaults.query("kind == 'none' and summary == 'given'").value) == [0] * 8
    assert list(defaults.query("summary == 'size'").value <= 0.10) == [True] * 6
    assert list(defaults.query("summary == 'together'").value >= 0.92) == [True] * 3
    assert list(defaults.query("summary == 'wald'").value <= 0.065) == [True] * 3
    assert list(defaults.query("summary == 'ratio'").value) == pytest.approx([1] * 5, abs=0.1)

    printed = numbers_by_design((ROOT / "docs" / "calibration.md").read_text(encoding="utf-8"))
    measured = numbers_by_design("\n".join(path.read_text(encoding="utf-8") for path in folder.glob("tables/*.md")))
    assert printed.keys() == measured.keys()
    for design, numbers in measured.items():  # another processor may round a few replicates the other way
        assert printed[design] == pytest.approx(numbers, abs=0.002), design
