"""What leaveout.runner.snakemake_internals assumes of Snakemake.

When one of these fails, Snakemake has changed. Read the change, run the other tests in this folder, and then update
this one and Snakemake's bounds in pyproject.toml.
"""

import ast
import importlib.metadata
import inspect
import os
import re
import subprocess
import sys
import tomllib

import pytest
from snakemake.api import DAGSettings, ResourceSettings, StorageSettings
from snakemake.cli import get_argument_parser
from snakemake.dag import DAG
from snakemake.resources import Resource
from snakemake.rules import Rule
from snakemake.scheduling.job_scheduler import JobScheduler
from snakemake.settings.types import MaxJobsPerTimespan, SchedulingSettings
from snakemake.workflow import Workflow
from snakemake_interface_common import plugin_registry
from studies import ROOT, write_study

from leaveout.processes import JOB_ENVIRONMENT
from leaveout.runner import snakemake_internals
from leaveout.runner.snakemake_runner import RunSettings

SOURCE = inspect.getsource(snakemake_internals)
OWNERS = {
    "workflow": [Workflow],
    "dag": [DAG],
    "rule": [Rule],
    "rate": [MaxJobsPerTimespan],
    "scheduler": [JobScheduler],
    "JobScheduler": [JobScheduler],
    "settings": [DAGSettings, SchedulingSettings],
    "dag_settings": [DAGSettings],
    "storage_settings": [StorageSettings],
    "resource_settings": [ResourceSettings],
    "plugin_registry": [plugin_registry],
}
"""The classes that a variable or an attribute of each name may have."""


def has_attribute(kind, name):
    return hasattr(kind, name) or re.search(rf"(self\.|\n +){name}\b *[:=]", inspect.getsource(kind))


def test_every_attribute_that_we_use_is_still_there():
    uses = {
        (ast.unparse(node.value).rpartition(".")[2].lstrip("_"), node.attr)
        for node in ast.walk(ast.parse(SOURCE))
        if isinstance(node, ast.Attribute)
    }
    assert OWNERS.keys() <= {owner for owner, _ in uses}
    known = [(owner, name) for owner, name in uses if owner in OWNERS]
    assert [
        (owner, name) for owner, name in known if not any(has_attribute(kind, name) for kind in OWNERS[owner])
    ] == []


@pytest.mark.parametrize(
    ("code", "line"),
    [
        (JobScheduler, "self._open_jobs.acquire()"),
        (JobScheduler, "signal.signal(signal.SIGTERM, self.exit_gracefully)"),
        (JobScheduler, "self.workflow.scheduling_settings.max_jobs_per_timespan"),
        (JobScheduler, "random.sample(tuple(needrun), k=self.subsample)"),
        (plugin_registry, "for moduleinfo in pkgutil.iter_modules():"),
        (DAG, "not self.forcefiles.isdisjoint(job.output)"),
        (Resource.evaluate, "def evaluate(self, *args: Any, **kwargs: Any)"),
    ],
)
def test_what_we_change_still_has_its_effect(code, line):
    assert line in inspect.getsource(code)


def test_the_options_are_as_we_know_them():
    options = get_argument_parser().parse_args([])
    assert not any(getattr(options, name) for name in snakemake_internals.LOOKING)
    assert (options.max_jobs_per_timespan.max_jobs, options.max_jobs_per_timespan.timespan) == (100, 1)


def test_no_other_module_reaches_into_snakemake():
    documented = r"snakemake\.(io import ancient, local|logging import logger|cli import main)$"
    for path in (ROOT / "src").rglob("*.py"):
        if path.name not in ("snakemake_internals.py", "executor.py"):
            imports = re.findall(r"(?m)^ *(?:from|import) (snakemake.*)", path.read_text(encoding="utf-8"))
            assert all(re.match(documented, text) for text in imports), path


def test_only_the_minor_release_that_is_tested_is_allowed():
    major, minor = map(int, importlib.metadata.version("snakemake").split(".")[:2])
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert f"snakemake>={major}.{minor},<{major}.{minor + 1}" in project["dependencies"]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [("-np", True), ("-Fn", True), ("--dag dot", True), ("--lint=json", True), ("-pk", False), ("--no-such", False)],
)
def test_a_dry_run_is_known_however_it_is_spelled(flags, expected):
    assert RunSettings(flags=flags.split()).only_looks == expected


def test_a_profile_may_ask_for_a_dry_run(tmp_path):
    (tmp_path / "config.yaml").write_text("dry-run: true")
    assert RunSettings(profile=str(tmp_path)).only_looks


@pytest.mark.slow
def test_a_local_run_imports_no_plugin(tmp_path):
    study = "replicates: 5\nconstants: {population: norm, n: 5}\nstatistics: [mean]\nmethods: {jackknife: jackknife}"
    write_study(tmp_path, study)
    code = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); from leaveout.cli import run_here"
    arguments = [sys.executable, "-c", f"{code}; run_here()", "run", "study.yaml"]
    printed = subprocess.run(arguments, cwd=tmp_path, env=os.environ | JOB_ENVIRONMENT, capture_output=True, check=True)
    modules = set(printed.stdout.decode().split())
    assert "snakemake.workflow" in modules
    assert "snakemake_executor_plugin_slurm" not in modules
