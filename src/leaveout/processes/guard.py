"""A small process that ends our families when its input ends, as it does if we are killed."""

from __future__ import annotations

import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import psutil

from leaveout.processes import families
from leaveout.processes.families import GUARDS_MARK, MARK, Family

# It starts without `site`, which would take most of its time, and so is told where psutil is.
_CODE = """
import signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
signal.signal(signal.SIGTERM, signal.SIG_IGN)
families = "[]"
for line in sys.stdin:
    families = line
import runpy
sys.path.append(sys.argv[2])
runpy.run_path(sys.argv[1], {"FAMILIES": families}, "__main__")
"""


class Guard:
    def __init__(self) -> None:
        self._popen = subprocess.Popen(
            [sys.executable, "-P", "-S", "-c", _CODE, families.__file__, str(Path(psutil.__file__).parents[1])],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {MARK: GUARDS_MARK},
            process_group=0,
        )
        assert self._popen.stdin
        self._input = self._popen.stdin

    def watch(self, watched: Sequence[Family]) -> None:
        """These, in place of those that it was told before."""
        with contextlib.suppress(OSError):
            self._input.write(f"{json.dumps(watched)}\n".encode())

    def disown(self) -> None:
        self._input.close()

    def dismiss(self) -> None:
        with self._popen:
            self._popen.kill()
