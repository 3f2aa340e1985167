"""A folder that cannot be used is named, with the cause and the cure."""

import errno
import fcntl
import os
from pathlib import Path

import pytest
from studies import LEAVEOUT, command, write_study

import leaveout as lo
from leaveout.errors import InputError
from leaveout.reporting.layout import Layout
from leaveout.runner.folders import lock_results
from leaveout.runner.snakemake_runner import RunSettings, run_studies

STUDY = "replicates: 5\nconstants: {population: norm, n: 4}\nstatistics: [mean]\nmethods: {jack: jackknife}"
# root may write anywhere, unless it gives that up.
AS_A_USER = ["setpriv", "--bounding-set", "-dac_override"] if os.geteuid() == 0 else []


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS])
def test_a_disk_without_locks_is_refused_and_leaves_no_lock(tmp_path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    layout = Layout(tmp_path / "study")
    with monkeypatch.context() as patched:
        patched.setattr(fcntl, "flock", refuse)
        with pytest.raises(InputError, match=f"{layout.folder}: its disk has no file locks .* on another disk"):
            lock_results(layout)
    lock_results(layout).release()


@pytest.mark.parametrize("name", ["results", "results/study"])
def test_a_dangling_link_or_a_file_in_the_place_of_the_results(tmp_path, monkeypatch, name):
    monkeypatch.chdir(write_study(tmp_path, STUDY).parent)
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).symlink_to("/no/such/scratch")
    with pytest.raises(InputError, match=f"^{name}: this is a link to /no/such/scratch, .* remove the link"):
        run_studies(["study.yaml"], Path("results"), RunSettings())
    Path(name).unlink()
    Path(name).touch()
    with pytest.raises(InputError, match=f"^{name}: this is a file, .* Rename it"):
        run_studies(["study.yaml"], Path("results"), RunSettings())


def test_a_dangling_link_for_a_study_from_python(tmp_path, monkeypatch):
    monkeypatch.chdir(write_study(tmp_path, STUDY).parent)
    Path(".snakemake").symlink_to("gone")
    with pytest.raises(InputError, match=r"^\.snakemake: this is a link to gone"):
        lo.Study.from_file("study.yaml").run()


@pytest.mark.slow
@pytest.mark.parametrize("name", [".", ".snakemake", "results/study/shards/samples"])
def test_a_read_only_folder(tmp_path, name):
    write_study(tmp_path, STUDY)
    (tmp_path / name).mkdir(parents=True, exist_ok=True)
    (tmp_path / name).chmod(0o555)
    errors = command(tmp_path, "run", "study.yaml", program=[*AS_A_USER, *LEAVEOUT], code=2).stderr
    (message,) = [line for line in errors.splitlines() if not line.startswith("study: ")]
    assert message.startswith(f"Error: {tmp_path / name}")
    assert "Permission denied. Change the permissions" in message
