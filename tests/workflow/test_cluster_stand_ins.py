"""Whole runs through the Slurm plugin, against stand-ins for the commands of a cluster with accounting."""

import json
import os
import re
import signal
import subprocess
import sys

import pytest
from stand_in_slurm import FIRST_ID, ORDINARY, install, option, state_of
from studies import INTERRUPTED_IN_A_THREAD, LEAVEOUT, ROOT, SNAKEMAKE, command, run_study, wait_for, write_study

import leaveout as lo
from leaveout.processes import JOB_ENVIRONMENT
from leaveout.study.keys import Resources

pytestmark = pytest.mark.slow

QUICKLY = ["--slurm-init-seconds-before-status-checks", "1", "--seconds-between-status-checks", "1"]
RUN = ["run", "study.yaml", "--profile", "slurm", "--", *QUICKLY]
IMPATIENT = [
    sys.executable,
    "-c",
    "import leaveout.runner.slurm.states as states; states.SECONDS_TO_WAIT = 2; "
    "from leaveout.cli.app import run_command; "
    "run_command()",
]
STUDY = """
replicates: {jobs}
shard: {{replicates: 1}}
constants: {{population: norm, n: 4}}
statistics: [mean]
truth: 0
resources: {resources}
methods:
  jack: {{use: jackknife, resources: {of_method}}}
"""
SUBMIT_LIMIT = (
    "sbatch: error: QOSMaxSubmitJobPerUserLimit\nsbatch: error: Batch job submission failed: "
    "Job violates accounting/QOS policy (job submit limit, user's size and/or time limits)"
)


def small_study(folder, jobs=1, resources="{runtime: 10}", of_method="{mem_mb: 500}"):
    """Its samples are there already, so the first jobs to go to Slurm are the method's."""
    study = write_study(folder, STUDY.format(jobs=jobs, resources=resources, of_method=of_method))
    run_study(study, until="collect")
    for file in [*folder.glob("results/study/shards/estimates/*"), folder / "results/study/replicates.parquet"]:
        file.unlink()
    return study


def jobs_of(slurm):
    return state_of(slurm)["jobs"]


def asked(slurm, *flags):
    return [tuple(option(job["arguments"], flag) for flag in flags) for job in jobs_of(slurm)]


FAILURES = [
    ({"sacct": ["CANCELLED by 1234"]}, r"was cancelled \(CANCELLED by 1234\)"),
    ({"sacct": ["CANCELLED+"]}, r"was cancelled \(CANCELLED\)"),
    ({"squeue": ["CANCELLED short None"]}, "was cancelled"),
    ({"sacct": ["PREEMPTED"]}, r"make way .*PREEMPTED"),
    ({"sacct": ["TIMEOUT"]}, r"out of time.*`runtime` under `resources` of the method jack .*10 min"),
    ({"sacct": ["OUT_OF_MEMORY"]}, r"out of memory.*`mem_mb` under `resources` of the method jack .*500 MB"),
    ({"sacct": ["FAILED"], "log": "slurmstepd: error: Detected 1 oom-kill event(s)"}, "out of memory.*`mem_mb`"),
    ({"sacct": ["FAILED"], "log": "sh: python: not found"}, r"failed \(FAILED\).\nsh: python: not found"),
    ({"sacct": ["NODE_FAIL"]}, "node that failed"),
    ({"sacct": ["BOOT_FAIL"]}, "node that did not start"),
    ({"sacct": ["DEADLINE"]}, "deadline"),
    ({}, "vanished"),
    ({"log": "slurmstepd: error: *** JOB 1 ON a CANCELLED AT noon DUE TO TIME LIMIT ***"}, "out of time.*`runtime`"),
    ({"squeue": ["RUNNING short None", None], "sacct": ["RUNNING"]}, "vanished"),
    ({"squeue": ["REVOKED short None"], "sacct": ["REVOKED"]}, "vanished"),
]
GIVEN_UP = [
    ({"squeue": ["PENDING short PartitionTimeLimit"]}, "never start .*PartitionTimeLimit.*`runtime: 10`"),
    ({"squeue": ["PENDING short QOSMaxMemoryPerUser"]}, "start.*QOSMaxMemoryPerUser.*`mem_mb: 500`"),
    ({"squeue": ["PENDING short JobHeldAdmin"]}, "is held .*JobHeldAdmin.*given up"),
    ({"squeue": ["PENDING short launch failed requeued held"]}, "on hold .*launch failed"),
    ({"squeue": ["SPECIAL_EXIT short None"]}, "on hold .*SPECIAL_EXIT"),
    ({"squeue": ["COMPLETING short None"]}, "stuck in the state COMPLETING"),
    ({"squeue": ["NEWFANGLED short None"]}, "stuck in the state NEWFANGLED"),
]


def test_every_way_to_fail_ends_the_run_and_names_its_reason_and_log(tmp_path):
    cases = FAILURES + GIVEN_UP
    small_study(tmp_path, jobs=len(cases))
    env = install(tmp_path / "slurm", [entry for entry, _ in cases])
    done = command(tmp_path, *RUN, "--retries", 0, "--keep-going", program=IMPATIENT, env=env, code=1)
    reasons = [file.read_text() for file in tmp_path.glob("results/study/logs/estimate/*.failure")]
    for number, (_, expected) in enumerate(cases, FIRST_ID):
        (reason,) = [reason for reason in reasons if reason.startswith(f"Slurm's job {number} (the method jack, ")]
        assert re.search(expected, reason)
        assert re.search(rf"Log: .*/{number}\.log", reason)
    assert any(done.stderr.strip().endswith(reason) for reason in reasons)
    assert "Look above" not in done.stderr
    assert (
        sorted(state_of(tmp_path / "slurm")["cancelled"])
        == list(range(FIRST_ID, FIRST_ID + len(cases)))[-len(GIVEN_UP) :]
    )


def test_a_job_that_runs_for_ever_in_the_accounts_is_done_by_its_result_or_given_up(tmp_path):
    small_study(tmp_path, jobs=2, resources="{runtime: 1}")
    env = install(tmp_path / "slurm", [{"runs": True, "sacct": ["RUNNING"]}, {"sacct": ["RUNNING"]}])
    program = [
        *IMPATIENT[:-1],
        IMPATIENT[-1].replace("SECONDS_TO_WAIT = 2", "SECONDS_TO_WAIT = -59"),
    ]  # a second in all
    errors = command(tmp_path, *RUN, "--retries", 0, program=program, env=env, code=1).stderr
    assert re.search(rf"Error: Slurm's job {FIRST_ID + 1} .* RUNNING in sacct, .* given up", errors)
    assert state_of(tmp_path / "slurm")["cancelled"] == [FIRST_ID + 1]


def test_a_job_that_the_queue_showed_only_before_its_first_check_is_known_to_have_vanished(tmp_path):
    small_study(tmp_path)
    env = install(tmp_path / "slurm", [{"squeue": ["RUNNING short None", None], "sacct": ["RUNNING"]}])
    early_look = """
from leaveout.runner.slurm.executor import SlurmExecutor
note_states = SlurmExecutor._note_states
async def twice(self, ids):
    await note_states(self, [])
    await note_states(self, ids)
SlurmExecutor._note_states = twice
"""
    program = [*IMPATIENT[:-1], early_look + IMPATIENT[-1]]
    assert "vanished" in command(tmp_path, *RUN, "--retries", 0, program=program, env=env, code=1).stderr


def test_a_job_is_tried_again_with_more_of_what_it_lacked_and_the_bytes_are_the_laptops(tmp_path):
    extra = f"--mail-user 'a b' ; touch {tmp_path}/x $(id)"
    of_method = f'{{mem_mb: 500, gpu: 1, constraint: "a|b&$(id)", slurm_extra: "{extra}"}}'
    study = small_study(tmp_path / "Bob's étude", of_method=of_method)
    script = [{"sacct": [state]} for state in ("PREEMPTED", "TIMEOUT", "OUT_OF_MEMORY", "CANCELLED by 1234")]
    script.append({"sacct": ["NODE_FAIL"], "nodes": ["node7"]})
    script.append({"refusal": "sbatch: error: Batch job submission failed: Socket timed out on send/recv operation"})
    requeued = ["PENDING short PartitionDown"] * 3 + ["REQUEUED short None", "SUSPENDED short None", None]
    script.append({"runs": True, "squeue": requeued, "sacct": ["PREEMPTED"] * 5 + ["COMPLETED"]})
    env = install(tmp_path / "slurm", script)
    done = command(study.parent, *RUN, "--retries", 6, "--slurm-array-jobs", "all", env=env)

    requests = asked(tmp_path / "slurm", "--mem", "-t")
    assert requests[:4] == [("500", "10"), ("500", "10"), ("500", "20"), ("1000", "20")]
    assert requests[4:] == [("2000", "40")] * 3 + [("2000", "10")] * 2  # and then collect and summarise
    *_, method, collect, _ = [job["arguments"] for job in jobs_of(tmp_path / "slurm")]
    assert {"--gpus=1", "a|b&$(id)", "a b", ";", "$(id)", "--exclude=node7"} <= set(method)
    assert not {"--gpus=1", "-C"} & set(collect)
    assert not (tmp_path / "x").exists()
    notices = ["Guessed SLURM account: physics", "jobs go to short", "one by one", "(PENDING PartitionDown)"]
    assert [done.stderr.count(notice) for notice in notices] == [1] * 4
    assert done.stderr.count("It is tried again.") == 6
    assert "MinJobAge" not in done.stderr
    expected = run_study(study, None, tmp_path / "laptop").layout.summary
    assert (study.parent / "results/study/summary.csv").read_bytes() == expected.read_bytes()


def test_a_memory_error_doubles_the_memory_and_a_bug_doubles_nothing(tmp_path):
    code = """
    import os
    def m(data):
        if os.path.exists("has failed"):
            return data[9]
        open("has failed", "w").close()
        raise MemoryError
    """
    study = small_study(tmp_path)
    write_study(tmp_path, study.read_text().replace("jackknife", "f.py:m, repeatable: false"), code)
    env = install(tmp_path / "slurm", [ORDINARY, ORDINARY, {"sacct": ["PREEMPTED"]}])
    done = command(tmp_path, *RUN, env=env, code=1)
    assert asked(tmp_path / "slurm", "--mem", "-t") == [("500", "10"), ("1000", "10"), ("1000", "10")]
    assert "An earlier try ran out of memory" in done.stderr
    assert re.search(r"(?s)\(FAILED\)\. It is tried again\.\n.*return data\[9\]", done.stderr)


def test_every_key_of_resources_reaches_sbatch_and_a_methods_goes_first(tmp_path):
    of_study = {"slurm_account": "biology", "slurm_partition": "long", "qos": "low", "mem_mb_per_cpu": 300}
    of_methods = {
        "plain": {},
        "large": {"mem_mb": 9000, "runtime": 9, "cpus_per_task": 3, "constraint": "fat", "qos": None},
        "card": {"gpu": 2, "gpu_model": "a100", "cpus_per_gpu": 4, "slurm_partition": "gpus"},
        "far": {"slurm_cluster": "north", "gres": "disk:10G", "slurm_extra": "--nice=5"},
    }
    expected = {
        "plain": ["-A biology", "-p long", "--qos=low", "--mem-per-cpu 300", "--cpus-per-task=1", "-t 120"],
        "large": ["-A biology", "--mem 9000", "-t 9", "--cpus-per-task=3", "-C fat"],
        "card": ["--gpus=a100:2", "--cpus-per-gpu=4", "-p gpus"],
        "far": ["--clusters north", "--gres=disk:10G", "--nice=5"],
    }
    assert set(of_study).union(*of_methods.values()) == set(Resources.model_fields)
    study = small_study(tmp_path, resources=json.dumps(of_study))
    for name, resources in of_methods.items():
        study.write_text(study.read_text() + f"  {name}: {json.dumps({'use': 'jackknife', 'resources': resources})}\n")
    env = install(tmp_path / "slurm", ordinary={"sacct": ["FAILED"]})
    command(tmp_path, *RUN, "--retries", 0, "--keep-going", env=env, code=1)

    calls = [" ".join(job["arguments"]).partition("--wrap")[0] for job in jobs_of(tmp_path / "slurm")]
    call_of = {name: call for name in of_methods for call in calls if f"_study_{name}-" in call}
    for name, flags in expected.items():
        assert [flag for flag in flags if f" {flag} " not in call_of[name]] == []
    assert not re.search("--qos|--mem-per-cpu", call_of["large"])
    assert not re.search("--gpus|--gres|--nice|--clusters| -C ", call_of["plain"])


def test_without_accounting_and_with_a_queue_that_forgets_at_once_the_results_tell(tmp_path):
    small_study(tmp_path, resources="{slurm_account: 1234}")
    env = install(tmp_path / "slurm", failing=["sacct", "sacctmgr", "sshare"])
    (tmp_path / "results/study/replicates.parquet").write_text("from an earlier run")
    command(tmp_path, *RUN, "--retries", 0, env=env)
    assert asked(tmp_path / "slurm", "-A") == [("1234",)] * 3


def test_an_old_result_does_not_pass_for_that_of_a_vanished_job(tmp_path):
    study = small_study(tmp_path)
    run_study(study, until="collect")
    (tmp_path / "results/study/replicates.parquet").write_text("from an earlier run")
    done = command(tmp_path, *RUN, "--retries", 0, env=install(tmp_path / "slurm", [{}]), code=1)
    assert "(collect of study) has vanished" in done.stderr


def test_a_refusal_comes_in_slurms_words_with_the_cure_and_is_not_tried_again(tmp_path):
    small_study(tmp_path)
    env = install(tmp_path / "slurm", [{"sacct": ["TIMEOUT"]}, {"refusal": SUBMIT_LIMIT}])
    done = command(tmp_path, *RUN, env=env, code=1)
    assert SUBMIT_LIMIT in done.stderr
    assert "--jobs N" in done.stderr
    assert "An earlier try ran out of time" in done.stderr
    assert len(jobs_of(tmp_path / "slurm")) == 2


@pytest.mark.parametrize(
    ("folder", "resources", "message"),
    [
        ("a $(touch x)", "{}", "A shell would misread"),
        ("plain", "{slurm_account: chemistry}", "(?s)chemistry appears to be invalid.*biology.*`slurm_account`"),
    ],
)
def test_what_cannot_work_never_reaches_sbatch(tmp_path, folder, resources, message):
    small_study(tmp_path / folder, resources=resources)
    done = command(tmp_path / folder, *RUN, env=install(tmp_path / "slurm"), code=1)
    assert re.search(message, done.stderr)
    assert jobs_of(tmp_path / "slurm") == []
    assert not list(tmp_path.rglob("x"))


def test_a_slurm_that_never_answers_ends_the_run(tmp_path):
    small_study(tmp_path)
    env = install(tmp_path / "slurm", [{}], failing=["squeue", "sacct", "scancel"])
    done = command(tmp_path, *RUN, program=IMPATIENT, env=env, code=1)
    assert "squeue fails, and was given up" in done.stderr
    assert "scancel --name" in done.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
def test_an_interrupt_cancels_every_job_without_waiting_for_the_next_check(tmp_path, number):
    small_study(tmp_path, jobs=40)
    env = install(tmp_path / "slurm", ordinary={"squeue": ["PENDING short Priority"]})
    arguments = [*LEAVEOUT, *RUN[:4], "--", "--seconds-between-status-checks", "3000"]
    arguments += ["--slurm-init-seconds-before-status-checks", "3000"]
    with subprocess.Popen(arguments, cwd=tmp_path, env=os.environ | env) as run:
        try:
            wait_for(lambda: run.poll() is not None or jobs_of(tmp_path / "slurm"))
            run.send_signal(number)
            assert run.wait(timeout=300) == 128 + number
        finally:
            run.kill()
    state = state_of(tmp_path / "slurm")
    assert sorted(state["cancelled"]) == list(range(FIRST_ID, FIRST_ID + len(state["jobs"])))


def test_a_ctrl_c_that_another_thread_receives_is_not_slept_through(tmp_path):
    small_study(tmp_path)
    env = os.environ | JOB_ENVIRONMENT | install(tmp_path / "slurm", [{"squeue": ["PENDING short Priority"]}])
    with subprocess.Popen([*INTERRUPTED_IN_A_THREAD, *RUN], cwd=tmp_path, env=env, stdin=subprocess.PIPE) as run:
        try:
            wait_for(lambda: run.poll() is not None or any(job["checks"] > 0 for job in jobs_of(tmp_path / "slurm")))
            run.communicate(b"now\n", timeout=300)
        finally:
            run.kill()
    assert run.returncode == 130
    assert state_of(tmp_path / "slurm")["cancelled"] == [FIRST_ID]


def test_a_local_run_does_not_contact_the_cluster_unless_the_environment_names_a_profile(tmp_path):
    small_study(tmp_path)
    env = install(tmp_path / "slurm", ordinary={"refusal": "sbatch: error: closed for repairs"})
    (tmp_path / "slurm/scontrol").write_text("#!/bin/sh\ntouch contacted\n")
    with_profile = env | {"SNAKEMAKE_PROFILE": str(ROOT / "profiles/slurm")}
    assert "closed for repairs" in command(tmp_path, "run", "study.yaml", env=with_profile, code=1).stderr
    (tmp_path / "contacted").unlink()
    command(tmp_path, "run", "study.yaml", env=env)
    assert not (tmp_path / "contacted").exists()


def test_plain_snakemake_has_the_same_mends(tmp_path):
    small_study(tmp_path)
    env = install(tmp_path / "slurm", [{"sacct": ["CANCELLED by 1234"]}, {"sacct": ["PREEMPTED"]}, {}])
    flags = ["--profile", ROOT / "profiles/slurm", *QUICKLY, "--config", "studies=[study.yaml]"]
    done = command(tmp_path, *flags, program=SNAKEMAKE, env=env, code=1)
    assert re.search("has vanished.*\n.*CANCELLED by 1234.*\n.*PREEMPTED", done.stderr)


def test_so_has_a_study_from_python(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", install(tmp_path / "slurm", ordinary={"sacct": ["OUT_OF_MEMORY"]})["PATH"])
    (tmp_path / "cluster").mkdir()
    settings = "executor: slurm\njobs: 1\nslurm-init-seconds-before-status-checks: 1\nseconds-between-status-checks: 1"
    (tmp_path / "cluster/config.yaml").write_text(settings)
    methods = {"m": {"use": lambda data: data[0], "resources": {"gpu": 1}}}
    study = lo.Study(
        "live", replicates=2, generate=lambda rng: rng.random(1), methods=methods, resources={"qos": "low"}
    )
    with pytest.raises(Exception, match=r"ran out of memory.*Raise `mem_mb`"):
        study.run(profile="cluster")
    assert "jobs go to short" in capsys.readouterr().err
    assert "--qos=low" in jobs_of(tmp_path / "slurm")[0]["arguments"]
