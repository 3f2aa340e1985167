"""The folders that a run writes to and locks, and what to say when it cannot."""

import errno
import os
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

from leaveout.errors import InputError, is_disk_full
from leaveout.reporting.layout import Layout

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


def require_writable(folder: Path) -> None:
    """Make a folder if it is missing, and raise InputError if it cannot be written to."""
    with _writing_in(folder):
        for path in [folder, *folder.parents]:
            if path.is_symlink() and not path.exists():
                cure = "Make that folder, mount its disk, or remove the link."
                raise InputError.at(path, None, f"this is a link to {path.readlink()}, which is not there. {cure}")
            if path.is_file():
                raise InputError.at(path, None, "this is a file, and the run needs a folder of that name. Rename it.")
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()


def require_writable_results(layout: Layout) -> None:
    """Check that every folder of a study's results is writable. A job would find out only once its work is done."""
    links = [path for path in (layout.shards, layout.logs) if path.is_symlink()]
    for folder in [*links, *layout.folder.glob("**/")]:
        require_writable(folder)


@contextmanager
def _writing_in(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if is_disk_full(error):
            raise
        if error.errno in _NO_LOCKS:
            message = (
                f"its disk has no file locks ({error.strerror}), and a run needs one to keep other runs out. "
                "Keep the results on another disk, or have this one mounted with locks."
            )
        else:
            message = (
                f"cannot be written to: {error.strerror}. "
                "Change the permissions, or run from a folder of your own and give the study's path."
            )
        raise InputError.at(folder.absolute(), None, message) from None


def lock_results(layout: Layout) -> filelock.BaseFileLock:
    """Lock a study's results against other runs. The system unlocks when a process dies, so no lock is ever stale."""
    require_writable(layout.folder)
    require_writable(layout.state)
    owner = layout.state / "owner"
    # A soft lock is a file that would outlive a run that is killed.
    lock = filelock.FileLock(layout.state / "lock", blocking=False, thread_local=False, fallback_to_soft=False)
    with _writing_in(layout.folder):
        try:
            lock.acquire()
        except filelock.Timeout:
            who = f" ({owner.read_text()})" if owner.is_file() else ""
            message = f"another run{who} is working on {layout.folder}. Wait for it to end, or stop it."
            raise InputError(message) from None
        owner.write_text(f"process {os.getpid()} on {socket.gethostname()}")
    return lock
