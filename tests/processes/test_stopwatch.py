"""The stopwatch that times jobs, on made-up clocks."""

from types import SimpleNamespace

import pytest

from leaveout.processes import timing


@pytest.mark.parametrize(
    ("wall", "own", "others", "queued", "expected"),
    [(10, 1, 0, 9, 1), (10, 0, 0, 0, 10), (12, 1, 0, 9, 3), (10, 0, 1, 0, 1), (1, 4, 0, 0, 1)],
    ids=["computing", "sleeping", "both", "waiting for R", "several threads"],
)
def test_only_waiting_for_a_core_is_left_out(monkeypatch, wall, own, others, queued, expected):
    now = SimpleNamespace(wall=0, own=1, others=0, queued=9)  # so far, it has had a tenth of a core
    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: now.wall, process_time=lambda: now.own))
    monkeypatch.setattr(timing, "cpu_seconds", lambda: now.own + now.others)
    monkeypatch.setattr(timing, "_queued_seconds", lambda: now.queued)
    stopwatch = timing.Stopwatch()
    now = SimpleNamespace(wall=wall, own=1 + own, others=others, queued=9 + queued)
    assert stopwatch.seconds() == pytest.approx(expected)
