"""A study through a real Slurm of one node, whose daemons listen on loopback only."""

import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest
from r_studies import write_r_study
from studies import LEAVEOUT, ROOT, SNAKEMAKE, command, run_study, wait_for, write_study

pytestmark = pytest.mark.cluster

CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.sock
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
JobCompType=jobcomp/filetxt
JobCompLoc={folder}/jobs.txt
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SlurmdParameters=config_overrides
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=main Nodes=ALL Default=YES State=UP
"""
# This Slurm keeps no accounts, and real ones do. So these belong here, and not in the users' profile.
FLAGS = "--slurm-status-command squeue --slurm-no-account --slurm-init-seconds-before-status-checks 2"
FLAGS += " --seconds-between-status-checks 2"
STUDY = """
replicates: {min: 100, max: 200, mcse: {bias: 0.001}}
constants: {population: "gamma(2)", n: 30}
statistics: [sd]
methods:
  boot: {use: bootstrap, n_resamples: 200, se_of_se: true}
  own: f.py:own
truth: 0
summaries: [bias, {sese: mean(se_of_se)}]
resources: {mem_mb: 700, runtime: 7}
"""
CODE = """
import os, time
from pathlib import Path

def own(data, rng):
    if Path("hang").exists():
        Path("hang").unlink()
        Path("job").write_text(os.environ["SLURM_JOB_ID"])
        time.sleep(300)
    return data[0] + rng.random()
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.fixture(scope="module")
def slurm():
    """The environment in which Slurm's commands reach the test's own daemons."""
    with tempfile.TemporaryDirectory(prefix="slurm") as name:  # short, as a socket's path must be
        folder = Path(name)
        for own in ("state", "spool", "bin"):
            (folder / own).mkdir()
        config, key = folder / "slurm.conf", folder / "munge.key"
        config.write_text(
            CONFIG.format(host=socket.gethostname().split(".")[0], folder=folder, ports=[free_port(), free_port()])
        )
        key.write_bytes(os.urandom(1024))
        key.chmod(0o600)
        # The job-step plugin drops SLURM_CONF before it calls srun.
        (srun := folder / "bin" / "srun").write_text(
            f'#!/bin/sh\nSLURM_CONF={config} exec {shutil.which("srun")} "$@"\n'
        )
        srun.chmod(0o755)
        env = {"SLURM_CONF": str(config), "PATH": f"{srun.parent}:{os.environ['PATH']}:/usr/sbin"}
        munge = [
            f"--{k}={folder}/munge.{v}"
            for k, v in {"key-file": "key", "socket": "sock", "pid-file": "pid", "seed-file": "seed"}.items()
        ]
        daemons = []
        try:
            for arguments in (["munged", "--foreground", "--force", *munge], ["slurmctld", "-D"], ["slurmd", "-D"]):
                daemons.append(subprocess.Popen(arguments, env=os.environ | env, stderr=subprocess.DEVNULL))
                wait_for((folder / "munge.sock").exists)
            wait_for(lambda: b"idle" in subprocess.run(["sinfo"], env=os.environ | env, capture_output=True).stdout)
            yield env
        finally:
            subprocess.run(["scancel", "--partition=main"], env=os.environ | env, timeout=60)
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait(timeout=60)


def jobs(env):
    """Each job's state, memory and time limit."""
    listing = command(".", "-h", "--states=all", "--sort=i", "-o", "%T %m %l", program=["squeue"], env=env).stdout
    return [tuple(line.split()) for line in listing.splitlines()]


def test_a_cancelled_job_runs_again_with_more_and_the_bytes_are_the_laptops(tmp_path, slurm):
    study = write_study(tmp_path / "my étude", STUDY, CODE)
    folder, before = study.parent, len(jobs(slurm))
    (folder / "hang").touch()
    arguments = [*LEAVEOUT, "run", "study.yaml", "--profile", "slurm", "--", *FLAGS.split()]
    with subprocess.Popen(arguments, cwd=folder, env=os.environ | slurm) as run:
        try:
            wait_for(lambda: run.poll() is not None or ((folder / "job").exists() and (folder / "job").read_text()))
            command(folder, (folder / "job").read_text(), program=["scancel"], env=slurm)
            assert run.wait(timeout=1200) == 0
        finally:
            run.send_signal(signal.SIGKILL)
    ran = jobs(slurm)[before:]
    assert ran.count(("CANCELLED", "700M", "7:00")) == ran.count(("COMPLETED", "1400M", "14:00")) == 1
    assert len(ran) == 2 * 3 + 1 + 3  # the shards of two ranges, the retry, and pilot, collect and summarise
    expected = run_study(study, None, tmp_path / "laptop").layout.summary
    assert (folder / "results/study/summary.csv").read_bytes() == expected.read_bytes()


def test_plain_snakemake_takes_the_profile_too(tmp_path, slurm):
    before = len(jobs(slurm))
    flags = ["--profile", ROOT / "profiles/slurm", *FLAGS.split(), "--config", "replicates=30"]
    command(tmp_path, "boos_variance", *flags, program=SNAKEMAKE, env=slurm)
    assert len(jobs(slurm)) == before + 4
    expected = run_study(ROOT / "config/studies/boos_variance.yaml", 30, tmp_path / "laptop").layout.summary
    assert (tmp_path / "results/boos_variance/summary.csv").read_bytes() == expected.read_bytes()


def test_a_bug_on_a_node_reaches_the_user(tmp_path, slurm):
    write_study(
        tmp_path, "replicates: 20\nconstants: {population: norm, n: 3}\nmethods: {m: f.py:m}", "def m(x): return x[9]"
    )
    done = command(
        tmp_path, "run", "study.yaml", "--profile", "slurm", "--", *FLAGS.split(), "--retries", 0, env=slurm, code=1
    )
    assert "return x[9]" in done.stderr
    assert "leaveout replay" in done.stderr


def test_a_study_in_r_has_the_laptops_bytes(tmp_path, slurm):
    text = "replicates: 40\nsetup: {x: f.R:design}\ngenerate: f.R:draw\ntruth: 1\nmethods: {ols: f.R:ols}"
    code = """
    design <- function() rnorm(10)
    draw <- function(x) data.frame(x = x, y = x + rnorm(10))
    ols <- function(data) {
      cat("in job", Sys.getenv("SLURM_JOB_ID"), "\\n")
      list(estimate = coef(lm(y ~ x, data))[2], se = runif(1))
    }
    """
    study = write_r_study(tmp_path / "my étude", text, code)
    results = study.parent / "results/study"
    command(study.parent, "run", "study.yaml", "--profile", "slurm", "--", *FLAGS.split(), env=slurm)
    (log,) = results.glob("logs/estimate/*.log")
    assert re.match(r"in job \d+", log.read_text())
    expected = run_study(study, None, tmp_path / "laptop").layout.summary
    assert (results / "summary.csv").read_bytes() == expected.read_bytes()
