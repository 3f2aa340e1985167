"""What Slurm's words for a job mean: whether to wait, how long, and what to tell the user."""

import math
import re
from dataclasses import dataclass, replace

from leaveout.runner.slurm.resources import MEMORY, TIME

SECONDS_TO_WAIT = 3600
"""Seconds for which a job may be held, or be in a state that should soon pass."""
SECONDS_AT_SHARED_LIMIT = 2 * 24 * 3600
"""Seconds for which a job may wait at a limit that others share. Their jobs may be hidden, so only time can tell."""
_CHECKS = 3
"""The number of checks in a row that must show a state before it is believed, since it could be a glitch."""

COMPLETED = "COMPLETED"
MISSING = "missing"
"""A state of our own: Slurm answers, and does not know the job."""
SILENT = "silent"
"""A state of our own: Slurm does not answer."""
UNCONFIRMED = "unconfirmed"
"""A state of our own: only sacct says that the job is alive, and the accounts may never learn of its end."""


@dataclass(frozen=True)
class Status:
    state: str
    reason: str = ""
    partitions: str = ""
    seconds_to_wait: float = math.inf
    """Seconds to wait in this state, where that depends on more than its name."""

    @classmethod
    def of_sacct(cls, text: str) -> "Status":
        """Parse a state as sacct prints it.

        >>> [Status.of_sacct(text).state for text in ("CANCELLED by 1234", "CANCELLED+", "OUT_OF_ME+")]
        ['CANCELLED', 'CANCELLED', 'OUT_OF_MEMORY']
        """
        state, _, reason = text.partition(" ")
        if state.endswith("+"):  # cut to the width of its column
            state = next((whole for whole in _ENDED if whole.startswith(state[:-1])), state[:-1])
        return cls(state, reason)

    @classmethod
    def of_squeue(cls, text: str) -> "Status":
        """Parse squeue's format `%T %P %r`. Only a pending job has a reason worth keeping."""
        state, partitions, reason = [*text.split(" ", 2), "", ""][:3]
        return cls(state, reason if state == "PENDING" and reason != "None" else "", partitions)

    @property
    def is_at_limit(self) -> bool:
        """Whether it waits at a limit on the total of many jobs.

        Slurm gives the same reason whether the running jobs leave no room, or this job alone is above the limit.
        """
        return bool(_USERS_LIMIT.match(self.reason) or _SHARED_LIMIT.match(self.reason))

    def __str__(self) -> str:
        return f"{self.state} {self.reason}".strip()


@dataclass(frozen=True)
class Verdict:
    """What has become of a job. The texts are templates, which `SlurmExecutor` fills in."""

    what: str = ""
    """What happened, in words that follow the job's name. Empty for a job that goes its usual way."""
    cure: str = ""
    doubles: tuple[str, ...] = ()
    """The resources that double at the retry."""
    is_retried: bool = True
    checks: int = 1
    seconds: float = 0
    """The job is given up once it has kept its status for both this many seconds and `checks` checks."""


_RUN_AGAIN = "The same command goes on from the finished shards."
_ASK_FOR_LESS = "Ask for less under `resources`, or name another `slurm_partition`."
_BOTH = (MEMORY, TIME)

_ENDED = {
    COMPLETED: Verdict(),
    "FAILED": Verdict("failed ({status})", doubles=_BOTH),
    "TIMEOUT": Verdict("ran out of time ({status})", "Raise {time_key}, or give a smaller `shard`.", (TIME,)),
    "OUT_OF_MEMORY": Verdict("ran out of memory ({status})", "Raise {memory_key}.", (MEMORY,)),
    # Some clusters enforce their limits by cancelling.
    "CANCELLED": Verdict("was cancelled ({status})", _RUN_AGAIN, _BOTH),
    "PREEMPTED": Verdict("had to make way for another job ({status})", "Raise `-- --retries`, or change `qos`."),
    "NODE_FAIL": Verdict("was on a node that failed ({status})", _RUN_AGAIN),
    "BOOT_FAIL": Verdict("was given a node that did not start ({status})", _RUN_AGAIN),
    "DEADLINE": Verdict(
        "could not finish by its deadline ({status})", "Change --deadline in `slurm_extra`.", is_retried=False
    ),
}
_ALIVE_IN_ACCOUNTS = ("PENDING", "RUNNING", "SUSPENDED", "REQUEUED", "RESIZING")
_USUAL_REASONS = ("", "Priority", "Resources", "BeginTime", "Cleaning", "Prolog", "WaitingForScheduling")
_NEVER_STARTS = re.compile(
    r"(QOS|Assoc)Max\w+Per(Job|Node)|QOSMin|QOSNotAllowed|AccountNotAllowed|"
    r"Partition(Time|Node)Limit|PartitionConfig|MaxMemPerLimit|BadConstraints|DependencyNeverSatisfied"
)
_USERS_LIMIT = re.compile(r"QOSMax\w+PerUser")
_SHARED_LIMIT = re.compile(r"(Assoc|QOS)Grp|Max\w+PerAccount")


def verdict_on(status: Status) -> Verdict:
    if status.state in _ENDED:
        return _ENDED[status.state]
    match status.state:
        case "RUNNING":
            return Verdict(seconds=math.inf)  # its time limit ends it
        case "PENDING":
            return _verdict_on_waiting(status)
        case "SUSPENDED":  # Slurm resumes it when the job that displaced it is done
            return Verdict("is suspended ({status})", seconds=math.inf)
        case "REQUEUE_HOLD" | "SPECIAL_EXIT" | "RESV_DEL_HOLD":
            return Verdict("was put on hold by Slurm itself ({status})", _RUN_AGAIN, checks=_CHECKS)
        case "STOPPED":
            return _held("has been stopped ({status})", "`scancel --signal=CONT {id}` lets such a job go on.")
        case "missing":
            return Verdict("has vanished from squeue and sacct, and left no result", _RUN_AGAIN, checks=_CHECKS)
        case "unconfirmed":
            what = f"is {status.reason} in sacct, but squeue does not show it"
            return Verdict(what, _RUN_AGAIN, checks=_CHECKS, seconds=status.seconds_to_wait)
        case "silent":
            return _held("cannot be followed, since squeue fails", "Try `squeue`, and ask whether Slurm is down.")
    # COMPLETING, CONFIGURING, REQUEUED and the like soon pass. So may a state that a later Slurm adds.
    cure = "`scontrol show job {id}` may tell why."
    return Verdict("is stuck in the state {status}", cure, checks=_CHECKS, seconds=SECONDS_TO_WAIT)


def _verdict_on_waiting(status: Status) -> Verdict:
    reason = status.reason
    if reason in _USUAL_REASONS:
        return Verdict(seconds=math.inf)
    if reason.startswith("JobHeld"):
        return _held("is held ({status})", "`scontrol release {id}` lets such a job start.")
    if "held" in reason:  # as in "launch failed requeued held"
        return verdict_on(Status("REQUEUE_HOLD"))
    if reason in ("InvalidAccount", "InvalidQOS"):  # Slurm also says this while it cannot reach its accounts
        return _held("cannot start ({status})", "If that lasts, check `slurm_account` and `qos`.")
    seconds = 0 if _NEVER_STARTS.match(reason) else status.seconds_to_wait
    # Of a job that may run in several partitions, Slurm gives the reason of only one.
    if seconds < math.inf and "," not in status.partitions:
        what = "does not start, though no job of yours runs ({status})" if seconds else "can never start ({status})"
        cure = f"It asked for {{request}}. {_ASK_FOR_LESS}"
        return Verdict(what, cure, is_retried=False, checks=_CHECKS, seconds=seconds)
    return Verdict("is waiting ({status})", seconds=math.inf)


def _held(what: str, cure: str) -> Verdict:
    """Return a verdict to wait, and not to retry: a person may yet mend the fault, and another job would meet it."""
    return Verdict(what, cure, is_retried=False, checks=_CHECKS, seconds=SECONDS_TO_WAIT)


def verdict_on_refusal(words: str) -> Verdict:
    """Return the verdict on a job that could not be submitted. `words` is the error from sbatch or the plugin."""
    refusal = Verdict("was not accepted:\n{status}", is_retried=False)
    if re.search("Socket timed out|Unable to contact|temporarily un", words):
        return replace(refusal, cure=f"Slurm is busy or down. {_RUN_AGAIN}", is_retried=True)
    cures = {
        r"Submit\w*Limit": "Keep fewer jobs in the queue: add `-- --jobs N`, with N below your cluster's limit.",
        r"(sbatch|sinfo): (command )?not found|directory: 'sinfo'": "Run this where Slurm is, as on a login node.",
        r"(?i)invalid account|account .* invalid": "Give your `slurm_account` under `resources`.",
        r"(?i)invalid partition": "Give a `slurm_partition` that `sinfo` lists.",
        r"(?i)invalid qos": "Check `qos` under `resources`.",
        r"(?i)invalid feature": "Check `constraint` under `resources`.",
        r"(?i)invalid (generic|GRES|GPU)": "Check `gres`, `gpu` and `gpu_model` under `resources`.",
        "slurm_extra|(unrecognized|invalid) option": "Check `slurm_extra` under `resources`.",
        "sbatch: error": f"It asked for {{request}}. {_ASK_FOR_LESS}",
    }
    fitting = [cure for pattern, cure in cures.items() if re.search(pattern, words)]
    return replace(refusal, cure=fitting[0] if fitting else "")


class Watch:
    """The status of one submitted job, and how long it has lasted."""

    def __init__(self) -> None:
        self.status = Status("")
        self.time_limit = math.inf
        """The job's time limit, in seconds."""
        self._was_in_queue = False
        self._has_waited_for_others = False
        self._checks = 0
        self._since = 0.0

    def note(self, in_queue: Status | None, in_accounts: Status | None, now: float, *, is_idle: bool = False) -> None:
        """Update the status from what squeue and sacct say.

        `in_queue` is SILENT where squeue failed. `is_idle` means that the user has no job running.
        """
        status = self._believed(in_queue, in_accounts)
        if _SHARED_LIMIT.match(status.reason) and is_idle:
            status = replace(status, seconds_to_wait=SECONDS_AT_SHARED_LIMIT)
        elif status.is_at_limit and is_idle:  # a reason from before stays until Slurm looks at the job again
            status = replace(status, seconds_to_wait=SECONDS_TO_WAIT if self._has_waited_for_others else 0)
        elif status.is_at_limit:
            self._has_waited_for_others = True
        if status != self.status:
            self.status = status
            self._checks = 0
            self._since = now
        self._checks += 1

    def _believed(self, in_queue: Status | None, in_accounts: Status | None) -> Status:
        """Choose between the statuses from squeue and sacct.

        The queue is always current, but soon forgets a job that has ended. The accounts may lag, or be stale.
        """
        is_silent = in_queue == Status(SILENT)
        if in_queue and not is_silent:
            self._was_in_queue = in_queue.state != "REVOKED"  # which means that another cluster took the job
            if self._was_in_queue:
                return in_queue
        if in_accounts and in_accounts.state in _ENDED:
            return in_accounts
        if in_accounts and in_accounts.state in _ALIVE_IN_ACCOUNTS and (is_silent or not self._was_in_queue):
            return Status(UNCONFIRMED, in_accounts.state, seconds_to_wait=self.time_limit + SECONDS_TO_WAIT)
        return Status(SILENT if is_silent else MISSING)

    @property
    def has_ended(self) -> bool:
        return self.status.state in _ENDED

    @property
    def has_lasted(self) -> bool:
        return self._checks >= _CHECKS

    def is_over(self, now: float) -> bool:
        """Return whether to stop waiting for the job."""
        verdict = verdict_on(self.status)
        return self._checks >= verdict.checks and now - self._since >= verdict.seconds
