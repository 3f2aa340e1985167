"""A study from Python through the tests' own Slurm."""

import os

import numpy as np
import pytest
from studies import ROOT
from workflow.test_cluster import FLAGS, jobs, slurm  # noqa: F401

import leaveout as lo

pytestmark = pytest.mark.cluster


def test_live_functions_run_on_a_cluster_and_the_bytes_are_the_laptops(tmp_path, monkeypatch, slurm):  # noqa: F811
    monkeypatch.chdir(tmp_path)
    for name, value in slurm.items():
        monkeypatch.setenv(name, value)
    flags = [flag.split() for flag in FLAGS.split("--")[1:]]
    settings = "".join(f"{name}: {values[0] if values else 'true'}\n" for name, *values in flags)
    (tmp_path / "cluster").mkdir()
    (tmp_path / "cluster/config.yaml").write_text((ROOT / "profiles/slurm/config.yaml").read_text() + settings)
    scale = 3

    def method(data, weights):
        print("job", os.environ.get("SLURM_JOB_ID"))
        return scale * weights @ data

    study = lo.Study(
        "live",
        replicates=30,
        constants={"weights": np.arange(4.0)},
        generate=lambda rng: rng.normal(size=4),
        truth=0,
        methods={"m": method},
    )
    before = len(jobs(slurm))
    study.run(profile=tmp_path / "cluster")
    assert {state for state, _, _ in jobs(slurm)[before:]} == {"COMPLETED"}
    log = min(tmp_path.glob("results/live/logs/estimate/*.log"))
    assert log.read_text().split()[1].isdigit()
    study.run(folder="laptop")
    assert (tmp_path / "results/live/summary.csv").read_bytes() == (tmp_path / "laptop/live/summary.csv").read_bytes()
