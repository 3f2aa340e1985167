"""One run at a time for each study. The system lets go of a lock when its process dies, so none is ever stale."""

import contextlib
import json
import os
import socket

import filelock

from leaveout.files.atomic import PARTIAL
from leaveout.files.errors import InputError
from leaveout.files.parquet import DamagedFile, Reader, require_known_format
from leaveout.jobs.failures import failure_files
from leaveout.study.layout import Layout

_held: dict[Layout, filelock.BaseFileLock] = {}


def claim(layout: Layout) -> None:
    """Lock a study's folder until this process ends, and clear what a dead run left behind."""
    if layout in _held:
        return
    layout.state.mkdir(parents=True, exist_ok=True)
    lock, owner = filelock.FileLock(layout.state / "lock", blocking=False, thread_local=False), layout.state / "owner"
    try:
        lock.acquire()
    except filelock.Timeout:
        who = f" ({owner.read_text()})" if owner.is_file() else ""
        raise InputError(f"another run{who} is working on {layout.folder}. Wait for it to end, or stop it.") from None
    _held[layout] = lock
    _refuse_newer_results(layout)
    owner.write_text(f"process {os.getpid()} on {socket.gethostname()}")
    for path in [*layout.folder.rglob(f".*{PARTIAL}"), *failure_files(layout.logs)]:
        path.unlink(missing_ok=True)


def _refuse_newer_results(layout: Layout) -> None:
    """A later leaveout's results are never overwritten. Missing or damaged ones are simply made again."""
    with contextlib.suppress(FileNotFoundError, DamagedFile):
        Reader(layout.replicates)
    with contextlib.suppress(FileNotFoundError, json.JSONDecodeError, UnicodeError, KeyError, TypeError):
        require_known_format(layout.provenance, json.loads(layout.provenance.read_bytes())["format"])
