"""Linux with things taken away, to stand in for macOS and Windows."""

import os
import subprocess
from dataclasses import dataclass, field

import pytest

_TAKE_AWAY = """
import os, select, signal
for module in (os, select, signal):
    for name in {names!r}:
        vars(module).pop(name, None)
"""
_LINUX_ONLY = "sched_getaffinity sched_setaffinity pidfd_open pidfd_send_signal memfd_create eventfd epoll O_TMPFILE"
_FORKS = "fork forkpty register_at_fork"
_POSIX_ONLY = "killpg setpgid poll pthread_kill pthread_sigmask"
# An empty folder covers /proc, for the one command and its family alone.
_WITHOUT_PROC = ["unshare", "--map-root-user", "--mount", "sh", "-c", 'mount -t tmpfs none /proc && exec "$@"', "sh"]


@dataclass(frozen=True)
class System:
    prefix: list = field(default_factory=list)
    """It goes before a command."""
    env: dict = field(default_factory=dict)


def system(name, folder):
    """The name is "linux", "no /proc" or "no groups". The last two have no fork and no Linux-only call either."""
    if name == "linux":
        return System()
    names = f"{_FORKS} {_LINUX_ONLY} {_POSIX_ONLY if name == 'no groups' else ''}".split()
    (folder / "site").mkdir()
    (folder / "site" / "sitecustomize.py").write_text(_TAKE_AWAY.format(names=names))
    env = {"PYTHONPATH": os.pathsep.join(filter(None, [str(folder / "site"), os.environ.get("PYTHONPATH")]))}
    if name == "no groups":
        return System([], env)
    if subprocess.run([*_WITHOUT_PROC, "test", "!", "-e", "/proc/self"], capture_output=True).returncode:
        pytest.skip("this machine does not let a process have mounts of its own")
    return System(_WITHOUT_PROC, env)
