"""What leaveout.runner.slurm.executor assumes of Snakemake's Slurm plugin.

When one of these fails, the plugin has changed. Read the change, drop any workaround that it makes needless, run
the other test_cluster files, and then update this one and the plugin's bounds in pyproject.toml.
"""

import asyncio
import errno
import hashlib
import inspect
from unittest.mock import MagicMock

import pytest
import snakemake_executor_plugin_slurm as plugin
from snakemake_interface_executor_plugins.executors.remote import RemoteExecutor
from stand_in_slurm import FIRST_ID, install

from leaveout.runner.slurm.executor import SlurmExecutor

RELIED_ON = {
    plugin.Executor.__post_init__: "a2516401a2d4",
    plugin.Executor.run_jobs: "237137067302",
    plugin.Executor._submit_job: "9220e03682ba",
    plugin.Executor.run_job: "d8a8af5d4605",
    plugin.Executor.get_account_arg: "f49dd1922c96",
    plugin.Executor.get_partition_arg: "55c3a67244db",
    plugin.Executor.check_active_jobs: "a15ec905e07e",
    plugin.Executor.shutdown: "67e48b94f0bc",
    plugin.accounts: "328289dce3d9",
    plugin.job_status_query: "9155ed9d1ef8",
    RemoteExecutor._wait_for_jobs: "7b4ab4f49ea0",
    RemoteExecutor.shutdown: "7a05ff99a40a",
}


def digest(code):
    return hashlib.sha256(inspect.getsource(code).encode()).hexdigest()[:12]


@pytest.mark.parametrize("code", RELIED_ON, ids=lambda code: code.__name__)
def test_the_code_that_we_replace_or_build_on_is_as_it_was(code):
    assert digest(code) == RELIED_ON[code]


def test_each_public_method_of_ours_still_overrides_one_of_the_plugins():
    ours = {name for name in vars(SlurmExecutor) if not name.startswith("_")}
    assert ours <= set(dir(plugin.Executor))


@pytest.mark.parametrize(("state", "waits"), [("COMPLETED", False), ("CANCELLED by 1234", True), ("PREEMPTED", True)])
def test_the_plugin_alone_still_waits_for_a_job_that_has_ended(tmp_path, monkeypatch, state, waits):
    monkeypatch.setenv("PATH", install(tmp_path / "slurm", submitted=[{"sacct": [state]}])["PATH"])
    executor = MagicMock(run_uuid="run", next_seconds_between_status_checks=1, _status_query_min_seconds=None)
    executor.configure_mock(_status_query_calls=0, _status_query_max_seconds=0)
    executor.workflow.executor_settings = plugin.ExecutorSettings(status_command="sacct")
    executor.get_status_command.return_value = "sacct"
    job = MagicMock(external_jobid=str(FIRST_ID))

    async def waited_for():
        return [job async for job in plugin.Executor.check_active_jobs(executor, [job])]

    assert (asyncio.run(waited_for()) == [job]) == waits


def test_the_plugin_alone_still_drops_the_jobs_of_an_incomplete_array(monkeypatch):
    monkeypatch.setattr(plugin, "pending_jobs_for_rule", lambda dag, rule: 3)
    executor = MagicMock(array_jobs={"all"}, max_array_size=1000)
    job = MagicMock(is_group=lambda: False)
    plugin.Executor.run_jobs(executor, [job] * 2)
    assert not executor._submit_job.called
    assert not executor._submit_array_jobs.called
    plugin.Executor.run_jobs(executor, [job] * 3)
    assert executor._submit_array_jobs.called


def test_a_fault_in_the_thread_that_submits_reaches_the_scheduler():
    executor = MagicMock(spec=SlurmExecutor, workflow=MagicMock())
    SlurmExecutor.run_job(executor, MagicMock(output=["too long" * 1000]))
    (error,) = executor.workflow.scheduler.executor_error_callback.call_args.args
    assert error.errno == errno.ENAMETOOLONG
