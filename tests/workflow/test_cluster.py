"""A study through a real Slurm of one node, whose daemons listen on loopback only."""

import os
import re
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest
from environments import old_python
from local_slurm import confined
from r_studies import write_r_study
from studies import LEAVEOUT, ROOT, SNAKEMAKE, command, run_study, wait_for, write_study

import leaveout as lo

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
MinJobAge=86400
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000 Features=fast
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
PartitionName=main Nodes=ALL Default=YES State=UP
PartitionName=brief Nodes=ALL MaxTime=5 State=UP
PartitionName=urgent Nodes=ALL PriorityTier=2 State=UP
"""
# This Slurm keeps no accounts, and needs no flag for that. These only shorten the waits.
FLAGS = "--slurm-init-seconds-before-status-checks 2 --seconds-between-status-checks 2"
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
    if Path("hang").exists() and "SLURM_JOB_ID" in os.environ:  # and not in the test of repeatability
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
        env = confined(folder / "bin", config)
        env["PATH"] += ":/usr/sbin"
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
            subprocess.run(["scancel", "--user=root"], env=os.environ | env, timeout=60)
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait(timeout=60)


def jobs(env, fields="%T %m %l"):
    """By default, each job's state, memory and time limit."""
    listing = command(".", "-h", "--states=all", "--sort=i", "-o", fields, program=["squeue"], env=env).stdout
    return [tuple(line.split()) for line in listing.splitlines()]


def one_method(folder, resources, code=CODE):
    text = "replicates: 20\nshard: {replicates: 20}\nconstants: {population: norm, n: 3}\ntruth: 0\n"
    write_study(folder, text + f"methods: {{own: {{use: f.py:own, resources: {resources}}}}}", code)
    return ["run", "study.yaml", "--profile", "slurm", "--", *FLAGS.split()]


def hanging_job(folder, run):
    """Its number, once it runs."""
    file = folder / "job"
    wait_for(lambda: run.poll() is not None or (file.exists() and file.read_text()))
    number = file.read_text()
    file.unlink()
    return number


def test_a_cancelled_job_runs_again_with_more_and_the_bytes_are_the_laptops(tmp_path, slurm):
    study = write_study(tmp_path / "my étude", STUDY, CODE)
    folder, before = study.parent, len(jobs(slurm))
    (folder / "hang").touch()
    arguments = [*LEAVEOUT, "run", "study.yaml", "--profile", "slurm", "--", *FLAGS.split()]
    with subprocess.Popen(arguments, cwd=folder, env=os.environ | slurm) as run:
        try:
            command(folder, hanging_job(folder, run), program=["scancel"], env=slurm)
            assert run.wait(timeout=1200) == 0
        finally:
            run.send_signal(signal.SIGKILL)
    ran = jobs(slurm)[before:]
    assert ran.count(("CANCELLED", "700M", "7:00")) == ran.count(("COMPLETED", "1400M", "14:00")) == 1
    assert ran.count(("COMPLETED", "700M", "7:00")) == len(ran) - 2 - 3  # pilot, collect and summarise have more
    expected = run_study(study, None, tmp_path / "laptop").layout.summary
    assert (folder / "results/study/summary.csv").read_bytes() == expected.read_bytes()


def test_plain_snakemake_takes_the_profile_too(tmp_path, slurm):
    before = len(jobs(slurm))
    flags = ["--profile", ROOT / "profiles/slurm", *FLAGS.split(), "--config", "replicates=30"]
    command(tmp_path, "boos_variance", *flags, program=SNAKEMAKE, env=slurm)
    assert {state for state, _, _ in jobs(slurm)[before:]} == {"COMPLETED"}
    expected = run_study(ROOT / "config/studies/boos_variance.yaml", 30, tmp_path / "laptop").layout.summary
    assert (tmp_path / "results/boos_variance/summary.csv").read_bytes() == expected.read_bytes()


def test_a_bug_on_a_node_reaches_the_user(tmp_path, slurm):
    arguments = one_method(tmp_path, "{}", "def own(x): return x[9]")
    done = command(tmp_path, *arguments, "--retries", 0, env=slurm, code=1)
    assert "return x[9]" in done.stderr
    assert "leaveout replay" in done.stderr


def test_a_preempted_job_runs_again_and_a_time_out_names_the_key_to_raise(tmp_path, slurm):
    arguments = [*LEAVEOUT, *one_method(tmp_path, "{runtime: 30}"), "--retries", "1"]
    (tmp_path / "hang").touch()
    with subprocess.Popen(arguments, cwd=tmp_path, env=os.environ | slurm, stderr=subprocess.PIPE, text=True) as run:
        try:
            hanging_job(tmp_path, run)
            (tmp_path / "hang").touch()
            command(tmp_path, "--partition=urgent", "--cpus-per-task=2", "--wrap=true", program=["sbatch"], env=slurm)
            command(
                tmp_path, "update", f"job={hanging_job(tmp_path, run)}", "TimeLimit=1", program=["scontrol"], env=slurm
            )
            printed = run.communicate(timeout=280)[1]
        finally:
            run.kill()
    assert run.returncode == 1
    assert re.search(r"ran out of time \(TIMEOUT\). Raise `runtime` under `resources` of the method own", printed)
    assert "An earlier try had to make way for another job (PREEMPTED)" in printed
    assert "DUE TO TIME LIMIT" in Path(re.findall("Log: (.*)", printed)[-1]).read_text()


def test_a_methods_resources_reach_its_jobs_alone(tmp_path, slurm):
    resources = "{slurm_partition: brief, runtime: 4, constraint: fast, cpus_per_task: 2, mem_mb_per_cpu: 600}"
    code = "import os\ndef own(data): return float(os.environ['SLURM_CPUS_PER_TASK'])"
    before = len(jobs(slurm))
    done = command(tmp_path, *one_method(tmp_path, resources, code), env=slurm)
    assert "Unable to guess SLURM account" in done.stderr
    assert "invalid option" not in done.stderr
    ran = jobs(slurm, "%P %f %c %m %l")[before:]
    assert ran.pop(1) == ("brief", "fast", "2", "600M", "4:00")
    assert {job[:4] for job in ran} == {("main", "(null)", "1", "2000M")}
    assert list(lo.load_results(tmp_path / "results/study").replicates.estimate) == [2] * 20


@pytest.mark.parametrize(
    ("resources", "code", "message"),
    [
        ("{constraint: slow}", CODE, "(?s)not accepted.*Invalid feature specification.*Check `constraint`"),
        ("{mem_mb: 99000}", CODE, "(?s)not accepted.*Memory specification.*`mem_mb: 99000`"),
        ("{slurm_partition: brief, runtime: 6}", CODE, "never start .PENDING PartitionTimeLimit.*`runtime: 6`"),
        ("{}", "import os\ndef own(data): os.kill(os.getpid(), 9)", "(?s)the method own.*ended its process by SIGKILL"),
    ],
    ids=["feature", "memory", "time", "crash"],
)
def test_a_job_that_cannot_succeed_ends_the_run_and_leaves_the_queue_empty(tmp_path, slurm, resources, code, message):
    done = command(tmp_path, *one_method(tmp_path, resources, code), "--retries", 0, env=slurm, code=1)
    assert re.search(message, done.stderr)
    assert not {("PENDING",), ("RUNNING",)} & set(jobs(slurm, "%T"))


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
    log = min(results.glob("logs/estimate/*.log"))
    assert re.match(r"in job \d+", log.read_text())
    expected = run_study(study, None, tmp_path / "laptop").layout.summary
    assert (results / "summary.csv").read_bytes() == expected.read_bytes()


def test_a_method_in_its_own_environment_has_the_laptops_bytes(tmp_path, slurm):
    old_python(tmp_path / "envs/old")
    text = "replicates: 20\nconstants: {population: norm, n: 3}\ntruth: 0\nmethods: {own: {use: f.py:own, python: %s}}"
    code = """
    import os
    def own(data, rng):
        print("in job", os.environ.get("SLURM_JOB_ID"), "with", np.__version__)
        return data[0] + rng.random()
    """
    write_study(tmp_path, text % "envs/old/bin/python", code)
    command(tmp_path, "run", "study.yaml", "--profile", "slurm", "--", *FLAGS.split(), env=slurm)
    log = min(tmp_path.glob("results/study/logs/estimate/*.log"))
    assert re.match(r"in job \d+ with 1\.24", log.read_text())
    expected = run_study(write_study(tmp_path / "laptop", text % "null", code)).layout.summary
    assert (tmp_path / "results/study/summary.csv").read_bytes() == expected.read_bytes()
