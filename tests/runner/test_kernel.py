"""Studies in a real Jupyter kernel."""

import os
import signal
from pathlib import Path

import filelock
import nbformat
import pytest
from jupyter_client.manager import KernelManager
from nbclient import NotebookClient
from studies import ROOT, modified, wait_for

pytestmark = pytest.mark.tools


def test_the_example_notebook_runs(tmp_path):
    notebook = nbformat.read(ROOT / "config/examples/skew.ipynb", as_version=4)
    manager = KernelManager(transport="ipc", ip=str(tmp_path / "kernel"))
    client = NotebookClient(notebook, km=manager, timeout=600, resources={"metadata": {"path": tmp_path}})
    client.execute(cleanup_kc=True)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    pages = [output.data["text/html"] for output in outputs if "text/html" in output.get("data", {})]
    assert pages[0].startswith("<progress")
    assert "Intervals for the mean of skewed data" in pages[1]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 1
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert outputs[-1].text.startswith("Nothing to do")


class Kernel:
    def __init__(self, folder):
        self.folder = folder
        self.start()

    def start(self):
        self.manager = KernelManager(transport="ipc", ip=str(self.folder / "kernel"))
        self.manager.start_kernel(cwd=str(self.folder))
        self.client = self.manager.client()
        self.client.start_channels()
        self.client.wait_for_ready(timeout=120)

    def stop(self):
        self.client.stop_channels()
        self.manager.shutdown_kernel(now=True)

    def run(self, *cells):
        for cell in cells:
            reply = self.client.execute(cell, reply=True, timeout=600)["content"]
            assert reply["status"] == "ok", "\n".join(reply["traceback"])

    def simulated_by(self, *cells):
        """The methods, and the generator as "samples", whose shards those cells write."""
        before = modified(self.folder, "*.*-*.parquet")
        self.run(*cells)
        written = [path for path, time in modified(self.folder, "*.*-*.parquet").items() if before.get(path) != time]
        return {"samples" if path.parent.name == "samples" else path.name.partition("-")[0] for path in written}


@pytest.fixture
def kernel(tmp_path):
    kernel = Kernel(tmp_path)
    yield kernel
    kernel.stop()


CELLS = {
    "imports": "from dataclasses import dataclass\nimport numpy as np\nimport leaveout as lo",
    "class": "@dataclass\nclass Sample:\n    x: np.ndarray",
    "draw": "def draw(rng):\n    return Sample(rng.normal(size=5))",
    "variable": "SHIFT = 1",
    "helper": "def helper(x):\n    return x.max() + 1",
    "own": "def own(data):\n    return data.x.mean() + 1",
    "others": "methods = {'reads': lambda data: data.x[0] + SHIFT, 'calls': lambda data: helper(data.x)}",
    "study": "study = lo.Study('s', replicates=20, generate=draw, truth=0, methods=methods | {'own': own})",
    "run": "results = study.run(cores=1)",
}


def test_an_edit_reruns_only_its_method_and_a_restart_reruns_nothing(kernel):
    cells = dict(CELLS)
    assert kernel.simulated_by(*cells.values()) == {"samples", "reads", "calls", "own"}
    kernel.run("before = results.replicates.estimate")
    for name, method, also in [("variable", "reads", []), ("helper", "calls", []), ("own", "own", [cells["study"]])]:
        cells[name] = cells[name].replace("1", "3")
        assert kernel.simulated_by(cells[name], *also, cells["run"]) == {method}
    kernel.run("assert np.allclose(results.replicates.estimate - before, 2)")

    kernel.stop()
    kernel.start()
    before = modified(kernel.folder / "results/s", "*.[pch]*")
    cells["own"] = "# A comment.\n\n" + cells["own"]
    kernel.run("unrelated = 5", *cells.values())
    assert modified(kernel.folder / "results/s", "*.[pch]*") == before


def test_a_bug_shows_the_line_of_its_cell(kernel):
    kernel.run(*list(CELLS.values())[:-1], "def helper(x):\n    return x[99]  # too far")
    reply = kernel.client.execute("study.run(cores=1)", reply=True, timeout=600, stop_on_error=False)["content"]
    assert "return x[99]  # too far" in reply["evalue"]
    reply = kernel.client.execute("study.replay(method='calls')", reply=True, timeout=600)["content"]
    assert reply["ename"] == "IndexError"


HANGING = """
import os, subprocess, time
from pathlib import Path
import leaveout as lo

def hangs(data):
    if Path("hang").exists():
        program = subprocess.Popen(["sleep", "600"])
        Path("started").touch()
        program.wait()
    return data[0]

keys = dict(replicates=20, constants={"population": "norm", "n": 3}, truth=0)
study = lo.Study("s", methods={"quick": lambda data: data[0], "hangs": {"use": hangs, "repeatable": False}}, **keys)
"""


def processes_in(folder):
    """Those that work in a folder. A process that has ended has none."""
    found = set()
    for link in Path("/proc").glob("[0-9]*/cwd"):
        if os.path.realpath(link) == str(folder):
            found.add(int(link.parent.name))
    return found


def start_to_hang(kernel):
    """Gives the id of the kernel's process."""
    (kernel.folder / "hang").touch()
    kernel.run(HANGING)
    (process,) = processes_in(kernel.folder)
    kernel.client.execute("study.run(cores=2)", stop_on_error=False)
    wait_for((kernel.folder / "started").exists)
    assert len(processes_in(kernel.folder)) >= 5  # the kernel, the run, a worker, its job and that job's program
    return process


def test_an_interrupt_leaves_no_process_or_lock_and_the_kernel_goes_on(kernel):
    process = start_to_hang(kernel)
    kernel.manager.interrupt_kernel()
    assert kernel.client.get_shell_msg(timeout=120)["content"]["ename"] == "KeyboardInterrupt"
    assert processes_in(kernel.folder) == {process}
    assert not list(kernel.folder.glob(".snakemake/leaveout-*"))
    with filelock.FileLock(kernel.folder / "results/s/.state/lock", blocking=False):
        (kernel.folder / "hang").unlink()

    simulated = kernel.simulated_by("first = study.run(cores=1)")
    assert simulated - {"quick"} == {"hangs"}
    kernel.run("second = lo.Study('t', methods={'m': hangs}, **keys).run(cores=1)")
    kernel.run("assert list(second.replicates.estimate) * 2 == list(first.replicates.estimate)")


def test_a_kernel_that_is_killed_takes_its_run_with_it(kernel):
    os.kill(start_to_hang(kernel), signal.SIGKILL)
    wait_for(lambda: not processes_in(kernel.folder))
    assert not list(kernel.folder.glob(".snakemake/leaveout-*"))
