"""Every state that Slurm can report, on a made-up clock."""

import math

import pytest

from leaveout.runner.slurm.states import SECONDS_TO_WAIT, SILENT, Status, Watch, verdict_on, verdict_on_refusal

# The 24 states in the manual page of squeue 22.05, by what the run is to do about them.
FAILED = ["BOOT_FAIL", "CANCELLED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"]
ENDED = ["COMPLETED", *FAILED]
LOST = ["REQUEUE_HOLD", "RESV_DEL_HOLD", "REVOKED", "SPECIAL_EXIT"]
PASSING = ["COMPLETING", "CONFIGURING", "REQUEUED", "REQUEUE_FED", "RESIZING", "SIGNALING", "STAGE_OUT", "STOPPED"]
LASTING = ["PENDING", "RUNNING", "SUSPENDED"]

HOUR = SECONDS_TO_WAIT // 60
"""In checks, which come once a minute."""


def minutes_waited(*answers, runtime=math.inf, idle_from=math.inf):
    """Each answer is squeue's and sacct's, and the last one stays. None if the job is still waited for after a week."""
    watch = Watch()
    watch.time_limit = 60 * runtime
    for minute in range(7 * 24 * HOUR):
        squeue, sacct = answers[min(minute, len(answers) - 1)]
        in_queue, in_accounts = squeue and Status.of_squeue(squeue), sacct and Status.of_sacct(sacct)
        watch.note(in_queue, in_accounts, 60 * minute, is_idle=minute >= idle_from)
        if watch.is_over(60 * minute):
            return minute
    return None


@pytest.mark.parametrize(
    ("states", "minutes"), [(ENDED, 0), (LOST, 2), ([*PASSING, "OF_A_LATER_SLURM"], HOUR), (LASTING, None)]
)
def test_how_long_each_state_in_the_queue_is_waited_for(states, minutes):
    waited = {state: minutes_waited((f"{state} main None", None)) for state in states}
    assert waited == dict.fromkeys(states, minutes)


@pytest.mark.parametrize("state", ENDED + LOST + PASSING + LASTING)
def test_a_job_that_has_left_the_queue_is_over_whatever_the_accounts_say(state):
    assert minutes_waited(("RUNNING main None", None), (None, state)) == (1 if state in ENDED else 3)


@pytest.mark.parametrize("state", FAILED)
def test_each_spelling_of_a_failure_is_named(state):
    for spelling in [state, f"{state} by 1234", f"{state[:9]}+"]:
        status = Status.of_sacct(spelling)
        assert minutes_waited((None, spelling)) == 0
        assert state in verdict_on(status).what.format(status=status)


@pytest.mark.parametrize(
    ("reason", "minutes"),
    [
        ("PartitionTimeLimit", 2),
        ("PartitionNodeLimit", 2),
        ("QOSMaxWallDurationPerJobLimit", 2),
        ("AssocMaxMemPerNode", 2),
        ("QOSMinGRES", 2),
        ("DependencyNeverSatisfied", 2),
        ("launch failed requeued held", 2),
        ("JobHeldUser", HOUR),
        ("InvalidAccount", HOUR),
        ("QOSMaxJobsPerUserLimit", None),
        ("AssocGrpCPUMinutesLimit", None),
        ("ReqNodeNotAvail, Reserved for maintenance", None),
    ],
)
def test_a_pending_job_is_waited_for_only_if_it_may_yet_start_and_its_reason_is_told(reason, minutes):
    line = f"PENDING main {reason}"
    assert minutes_waited((line, None)) == minutes
    status = Status.of_squeue(line)
    assert reason in verdict_on(status).what.format(status=status)


def test_a_job_that_one_partition_bars_may_start_in_another():
    assert minutes_waited(("PENDING short,long PartitionTimeLimit", None)) is None


def test_a_requeued_job_is_not_taken_for_its_earlier_try():
    assert minutes_waited(("PENDING main BeginTime", "PREEMPTED")) is None


def test_a_job_that_only_the_accounts_know_is_followed_there():
    assert minutes_waited(*[(None, "RUNNING")] * 500, (None, "COMPLETED")) == 500


@pytest.mark.parametrize("in_queue", [None, SILENT])
@pytest.mark.parametrize("state", ["RUNNING", "PENDING"])
def test_the_accounts_alone_are_believed_for_the_jobs_time_limit_and_an_hour(in_queue, state):
    assert minutes_waited((in_queue, state), runtime=90) == 90 + HOUR


@pytest.mark.parametrize("reason", ["QOSMaxMemoryPerUser", "QOSMaxCpuPerUserLimit", "QOSMaxGRESPerUser"])
@pytest.mark.parametrize(("idle_from", "minutes"), [(0, 2), (300, 300 + HOUR), (math.inf, None)])
def test_a_limit_on_the_user_is_waited_for_while_other_jobs_may_be_its_cause(reason, idle_from, minutes):
    assert minutes_waited((f"PENDING main {reason}", None), idle_from=idle_from) == minutes


@pytest.mark.parametrize("reason", ["AssocGrpMemLimit", "QOSGrpCpuLimit", "MaxCpuPerAccount"])
@pytest.mark.parametrize(("idle_from", "minutes"), [(0, 48 * HOUR), (300, 300 + 48 * HOUR), (math.inf, None)])
def test_a_limit_that_others_share_is_given_up_two_days_after_the_users_last_job(reason, idle_from, minutes):
    assert minutes_waited((f"PENDING main {reason}", None), idle_from=idle_from) == minutes


def test_a_glitch_ends_no_job():
    running = ("RUNNING main None", None)
    assert minutes_waited(*[running, (None, None), (None, None), (SILENT, None)] * 100, running) is None


def test_a_silent_slurm_is_given_up_unless_its_accounts_answer():
    assert minutes_waited((SILENT, None)) == HOUR
    assert minutes_waited(*[(SILENT, "RUNNING")] * 500, (SILENT, "TIMEOUT")) == 500


@pytest.mark.parametrize(
    ("words", "cure", "is_retried"),
    [
        ("sbatch: error: AssocMaxSubmitJobLimit", "--jobs N", False),
        ("sbatch: error: QOSMaxSubmitJobPerUserLimit", "--jobs N", False),
        ("sbatch: error: Invalid account or account/partition combination specified", "`slurm_account`", False),
        ("sbatch: error: invalid partition specified: x", "`slurm_partition` that `sinfo` lists", False),
        ("sbatch: error: QOSMaxWallDurationPerJobLimit", "Ask for less", False),
        ("sbatch: error: Batch job submission failed: Invalid qos specification", "`qos`", False),
        ("sbatch: error: Batch job submission failed: Invalid feature specification", "`constraint`", False),
        ("sbatch: error: Invalid generic resource (gres) specification", "`gres`", False),
        ("sbatch: unrecognized option '--nicely'", "`slurm_extra`", False),
        ("/bin/sh: 1: sbatch: not found", "login node", False),
        ("sbatch: error: Unable to contact slurm controller (connect failure)", "busy or down", True),
    ],
)
def test_a_refusal_has_its_cure(words, cure, is_retried):
    verdict = verdict_on_refusal(words)
    assert cure in verdict.cure
    assert verdict.is_retried == is_retried
