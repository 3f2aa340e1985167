"""Snakemake's Slurm plugin, with all our workarounds. Its settings reach none of these faults of version 2.8:

- It waits for ever on a job that is `CANCELLED by 1234`, PREEMPTED, held or forgotten, and wherever sacct fails.
- It drops the jobs of an array that do not all come at once, and gives an array's jobs the resources of the first.
- It hands paths to a shell in double quotes.
- After Ctrl-C it goes on submitting, misses the jobs that it is just checking, and sleeps for up to three minutes.

The plugin still builds and runs every command. tests/workflow/test_cluster_plugin.py fails when it changes.
"""

import asyncio
import contextlib
import logging
import math
import re
import shlex
import threading
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from snakemake.rules import RuleProxy
from snakemake_executor_plugin_slurm import Executor
from snakemake_executor_plugin_slurm.job_status_query import (
    query_job_status,
    query_job_status_sacct,
    query_job_status_squeue,
)
from snakemake_interface_common.exceptions import WorkflowError

from leaveout.errors import counted, duration
from leaveout.files import write_text
from leaveout.runner.failures import NOTICE, OUT_OF_MEMORY, failure_file
from leaveout.runner.slurm.resources import MEMORY, MEMORY_PER_CORE, TIME, Requests
from leaveout.runner.slurm.states import (
    COMPLETED,
    MISSING,
    SILENT,
    UNCONFIRMED,
    Status,
    Verdict,
    Watch,
    verdict_on,
    verdict_on_refusal,
)

SnakemakeJob = Any
Submitted = Any
"""The plugin's record of a job: `job`, `external_jobid` and `aux`."""

_LONGEST_PAUSE = 180
"""The most seconds between checks of the jobs. By default squeue forgets a job 300 seconds after its end."""
_LINES_OF_LOG = 12
_NEEDLESS_WARNINGS = re.compile("MinJobAge|not able to get a SLURM account via sacct")
"""The warnings to hide: advice on a choice that we do not need, and sacct's complaint of the plugin's `| tail -1`."""


def executor_for(requests: Requests, our_outputs: Collection[list[str]]) -> type:
    """Return the class of one run's executor. Our rules are told from a host workflow's by `our_outputs`."""

    class ForThisRun(SlurmExecutor):
        def __init__(self, workflow: Any, logger: Any) -> None:
            super().__init__(workflow, logger, requests, our_outputs)

    return ForThisRun


class _Notices(logging.LoggerAdapter[logging.Logger]):
    """A logger that marks warnings for the user to see, once for each topic."""

    def __init__(self, logger: logging.Logger) -> None:
        super().__init__(logger)
        self._topics: set[object] = set()

    def warning(self, msg: object, *_: object, topic: object = None, **__: object) -> None:
        text = str(msg).strip()
        topic = topic or text
        if topic not in self._topics and not _NEEDLESS_WARNINGS.search(text):
            self._topics.add(topic)
            self.logger.warning(text, extra={NOTICE: True})


class SlurmExecutor(Executor):  # type: ignore[misc]
    logger: _Notices

    def __init__(self, workflow: Any, logger: Any, requests: Requests, our_outputs: Collection[list[str]]) -> None:
        self._requests = requests
        self._our_outputs = our_outputs
        self._unsettled: dict[str, Submitted] = {}
        """The jobs that the run is waiting for, by their numbers."""
        self._watches: dict[str, Watch] = defaultdict(Watch)
        self._times_before: dict[SnakemakeJob, list[int]] = {}
        """The modification times of each job's outputs when it was submitted."""
        self._earlier_tries: dict[SnakemakeJob, list[str]] = defaultdict(list)
        self._stopping = threading.Event()
        super().__init__(workflow, _Notices(logger))  # last, as it starts the thread that checks the jobs
        if self.array_jobs:
            self.logger.warning("Job arrays can hang the run, so the jobs go to Slurm one by one.")
        self.array_jobs: set[str] = set()

    def _our_jobs(self, job: SnakemakeJob) -> list[SnakemakeJob]:
        """Return the job, or the members of a group job, if all belong to leaveout's rules. Otherwise return none."""
        members = list(job.jobs) if job.is_group() else [job]
        outputs = [list(map(str, RuleProxy(member.rule).output)) for member in members]
        return members if all(output in self._our_outputs for output in outputs) else []

    # Submitting

    def run_job(self, job: SnakemakeJob) -> None:
        try:
            self._times_before[job] = _write_times(job)
            super().run_job(job)
        except Exception as error:  # the plugin's thread would swallow it, and the run would wait for the job
            self.workflow.scheduler.executor_error_callback(error)

    def format_job_exec(self, job: SnakemakeJob) -> str:
        command: str = super().format_job_exec(job)
        unsafe = re.search(r"\S*[$`\\]\S*", command)
        if unsafe and self._our_jobs(job):
            raise WorkflowError(f"A shell would misread the $, ` or \\ in {unsafe[0]}. Rename that file or folder.")
        return command

    def get_account_arg(self, job: SnakemakeJob) -> Iterator[str]:
        """Yield sbatch's account flag.

        Without accounting, the plugin can neither guess an account nor check one. Then sbatch is the judge.
        """
        account = job.resources.get("slurm_account")
        try:
            yield from super().get_account_arg(job)
        except (WorkflowError, OSError) as error:
            if account and "appears to be invalid" in str(error):
                raise
            yield f" -A {shlex.quote(str(account))}" if account else ""

    def get_partition_arg(self, job: SnakemakeJob) -> str:
        flag: str = super().get_partition_arg(job)
        if flag and not job.resources.get("slurm_partition"):
            self.logger.warning(f"No slurm_partition is given, so jobs go to {shlex.split(flag)[1]}.")
        return flag

    def report_job_submission(self, job_info: Submitted, register_job: bool = True) -> None:
        self._unsettled[job_info.external_jobid] = job_info
        minutes = job_info.job.resources.get(TIME)
        if isinstance(minutes, int):
            self._watches[job_info.external_jobid].time_limit = 60 * minutes
        super().report_job_submission(job_info, register_job)

    def report_job_error(self, job_info: Submitted, msg: str = "") -> None:
        """Fail a job that was not accepted. The plugin calls this when it could not submit one."""
        quoted = re.search(r"The error message was '(.*?)'\.\n +sbatch call:", msg, re.DOTALL)
        words = quoted[1] if quoted else msg.removeprefix("Job submission failed with exception: ")
        self._fail(job_info, verdict_on_refusal(words), words)

    # Following

    async def check_active_jobs(self, active_jobs: list[Submitted]) -> AsyncIterator[Submitted]:
        """Report the jobs that are over, and yield those that are still to be waited for."""
        if active_jobs:
            await self._note_states([submitted.external_jobid for submitted in active_jobs])
        waiting = [submitted for submitted in active_jobs if not await self._settle(submitted)]
        pause = self.workflow.executor_settings.init_seconds_before_status_checks
        if waiting and len(waiting) == len(active_jobs):
            pause = max(pause, min(self.next_seconds_between_status_checks + pause / 4, _LONGEST_PAUSE))
        self.next_seconds_between_status_checks: float = pause
        for submitted in waiting:
            yield submitted

    async def _note_states(self, ids: list[str]) -> None:
        everywhere = "--all --clusters=all" if self._submitted_job_clusters else "--all"
        answer = await self._ask(query_job_status_squeue(self.run_uuid).replace("%T", "%T %P %r") + f" {everywhere}")
        if answer is None:
            queue = dict.fromkeys(ids, Status(SILENT))
        else:
            queue = {number: Status.of_squeue(text) for number, text in answer.items()}
        accounts = {}
        if any(number not in queue or queue[number].state in (SILENT, "REVOKED") for number in ids):
            answer = await self._ask(query_job_status_sacct(self.run_uuid))
            accounts = {number: Status.of_sacct(text) for number, text in (answer or {}).items()}
        is_idle = False
        if any(status.is_at_limit for status in queue.values()):
            own_jobs = await self._ask(f"squeue --me --noheader '--format=%i|%T' {everywhere}")
            is_idle = own_jobs is not None and all(state.startswith("PENDING") for state in own_jobs.values())
        # The queue may show a job that was submitted after this check began. Its watch must know that it was there.
        for number in {*ids, *queue}:
            self._watches[number].note(queue.get(number), accounts.get(number), time.monotonic(), is_idle=is_idle)

    async def _ask(self, command: str) -> dict[str, str] | None:
        """Run a status command. Return what it says of each job, by the job's number, or None if it fails."""
        async with self.status_rate_limiter:
            answer: dict[str, str] | None = (await query_job_status(command, self.logger))[0]
        return answer

    async def _settle(self, submitted: Submitted) -> bool:
        """Return whether the wait for a job is over. If it is, tell Snakemake how the job ended."""
        number = submitted.external_jobid
        watch = self._watches[number]
        is_done = watch.status.state in (MISSING, UNCONFIRMED) and self._has_left_results(submitted.job)
        if not (is_done or watch.is_over(time.monotonic())):
            self._mention_wait(submitted, watch)
            return False
        del self._unsettled[number]
        if not (is_done or watch.has_ended or watch.status.state == MISSING):
            self._cancel([submitted])
        if watch.status.state == COMPLETED or (not watch.has_ended and self._has_left_results(submitted.job)):
            if not self.workflow.executor_settings.keep_successful_logs:
                submitted.aux["slurm_logfile"].unlink(missing_ok=True)
            self.report_job_success(submitted)
            return True
        if watch.status.state == "NODE_FAIL":
            await self._exclude_node_of(number)
        self._fail(submitted, self._last_verdict(submitted, watch.status), str(watch.status))
        return True

    async def _exclude_node_of(self, number: str) -> None:
        sacct = query_job_status_sacct(self.run_uuid).replace(",State", ",NodeList")
        nodes = await self._ask(sacct) or {}
        self._failed_nodes.update(re.findall(r"^[\w.-]+$", nodes.get(number, "")))

    def _last_verdict(self, submitted: Submitted, status: Status) -> Verdict:
        """Return the verdict on a failed job. Its log and its own failure file may tell more than its state."""
        verdict = verdict_on(status)
        if verdict.seconds:
            return replace(verdict, what=f"{verdict.what}, and was given up after {duration(verdict.seconds)}")
        if status.state not in ("FAILED", MISSING):
            return verdict
        own_reason = self._own_reason(submitted.job)
        ending = _end_of_log(submitted)
        if OUT_OF_MEMORY in own_reason or re.search("oom[-_]kill", ending):  # of a step, and not the whole job
            return verdict_on(Status("OUT_OF_MEMORY"))
        if "DUE TO TIME LIMIT" in ending:
            return verdict_on(Status("TIMEOUT"))
        if own_reason:  # such as a bug in a method, which more memory or time would not mend
            return replace(verdict_on(Status("FAILED")), doubles=())
        return verdict

    def _own_reason(self, job: SnakemakeJob) -> str:
        """Return the reason that the job itself wrote for its failure, or an empty string."""
        files = [file for file in map(_reason_file, self._our_jobs(job)) if file.is_file()]
        return files[0].read_text(encoding="utf-8") if files else ""

    def _has_left_results(self, job: SnakemakeJob) -> bool:
        """Return whether a job of ours has written all its outputs since it was submitted.

        Our jobs write each file whole or not at all, which other rules may not.
        """
        pairs = zip(_write_times(job), self._times_before[job], strict=True)
        return bool(self._our_jobs(job)) and all(now not in (0, before) for now, before in pairs)

    def _mention_wait(self, submitted: Submitted, watch: Watch) -> None:
        verdict = verdict_on(watch.status)
        if verdict.what and verdict.seconds and watch.has_lasted:
            limit = "as long as it takes" if verdict.seconds == math.inf else f"up to {duration(verdict.seconds)}"
            text = self._filled(f"{verdict.what}. The run waits {limit}. {verdict.cure}", submitted, str(watch.status))
            self.logger.warning(f"{self._name(submitted)} {text}", topic=(watch.status.state, watch.status.reason))

    # Failing

    def _fail(self, submitted: Submitted, verdict: Verdict, status: str) -> None:
        if self._stopping.is_set():
            return
        job = submitted.job
        our_jobs = self._our_jobs(job)
        what = self._filled(verdict.what, submitted, status)
        headline = f"{self._name(submitted)} {what}".removesuffix(".") + "."
        message = self._explanation(submitted, headline, verdict, status)
        if not verdict.is_retried:
            job.attempt = job.restart_times + 1
        if job.attempt <= job.restart_times:
            self._earlier_tries[job].append(what)
            notice = f"{headline} It is tried again.\n{self._own_reason(job)}"
            self.logger.warning(notice, topic=("retry", what))
            for member in our_jobs:
                _reason_file(member).unlink(missing_ok=True)
                for key in {MEMORY, TIME}.difference(verdict.doubles):
                    self._requests.spare(key, member.wildcards, member.rule.name)
        else:
            if self._unsettled:
                remaining = f"The run will fail, but first waits for {counted(len(self._unsettled), 'other job')}"
                self.logger.warning(f"{message}\n{remaining}. Ctrl-C cancels those.", topic="failure")
            for member in our_jobs[:1]:
                with contextlib.suppress(OSError):
                    write_text(_reason_file(member), message)
        super().report_job_error(submitted, msg=f"{message}\n")

    def _explanation(self, submitted: Submitted, headline: str, verdict: Verdict, status: str) -> str:
        cure = self._filled(verdict.cure, submitted, status)
        lines = [f"{headline} {cure}".strip()]
        if submitted.external_jobid:  # the job itself knows best
            lines.append(self._own_reason(submitted.job) or ("" if cure else _end_of_log(submitted)))
        lines += [f"An earlier try {what}." for what in dict.fromkeys(self._earlier_tries[submitted.job])]
        logs = [*submitted.job.log, *(submitted.aux or {}).values()]
        lines += [f"Log: {log}" for log in logs if submitted.external_jobid and Path(log).is_file()]
        return "\n".join(filter(None, lines))

    def _name(self, submitted: Submitted) -> str:
        job = submitted.job
        work = self._requests.describe(job.wildcards, job.name) if self._our_jobs(job) == [job] else job.name
        return f"Slurm's job {submitted.external_jobid} ({work})" if submitted.external_jobid else f"A job ({work})"

    def _filled(self, template: str, submitted: Submitted, status: str) -> str:
        job = submitted.job
        our_jobs = self._our_jobs(job)
        memory_key = MEMORY_PER_CORE if job.resources.get(MEMORY_PER_CORE) else MEMORY
        memory = f"{memory_key}: {job.resources.get(memory_key)}"
        runtime = f"{TIME}: {job.resources.get(TIME)}"
        method = self._requests.method(job.wildcards) if our_jobs == [job] else None
        place = f"under `resources` of the method {method.key}" if method else "under `resources`"
        return template.format(
            id=submitted.external_jobid,
            status=status,
            request=f"`{memory}` and `{runtime}`",
            memory_key=f"`{memory_key}` {place} (this try had {job.resources.get(memory_key)} MB)",
            time_key=f"`{TIME}` {place} (this try had {job.resources.get(TIME)} min)",
        )

    # Ending

    async def sleep(self) -> None:
        await asyncio.to_thread(self._stopping.wait, self.next_seconds_between_status_checks)

    def cancel(self) -> None:
        self.shutdown()

    def shutdown(self) -> None:
        """Stop the executor and cancel its jobs, however the run ends. Only --immediate-submit leaves them queued."""
        self.wait = False
        self._stopping.set()
        is_leaving_jobs = self.workflow.remote_execution_settings.immediate_submit
        self._job_submission_executor.shutdown(cancel_futures=not is_leaving_jobs)
        if not is_leaving_jobs:
            self._cancel(list(self._unsettled.values()))
        super().shutdown()

    def _cancel(self, jobs: list[Submitted]) -> None:
        try:
            self.cancel_jobs(jobs)
        except (WorkflowError, OSError) as error:
            self.logger.warning(f"{error}. To cancel the run's jobs yourself: scancel --name {self.run_uuid}")


def _reason_file(job: SnakemakeJob) -> Path:
    return failure_file(Path(job.log[0]))


def _write_times(job: SnakemakeJob) -> list[int]:
    """Return the modification time of each of a job's outputs, in nanoseconds, or 0 for one that is missing."""
    paths = map(Path, job.output)
    return [path.stat().st_mtime_ns if path.exists() else 0 for path in paths]


def _end_of_log(submitted: Submitted) -> str:
    try:
        text = submitted.aux["slurm_logfile"].read_text(errors="replace")
    except OSError:
        return "It left no log. Check that the nodes can write to the working folder."
    return "\n".join(text.strip().splitlines()[-_LINES_OF_LOG:])
