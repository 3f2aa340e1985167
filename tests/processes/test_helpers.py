"""An interrupt closes a helper in one thread, while another is waiting for it."""

import contextlib
import io
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from leaveout.processes.pythons import Channel, Forked
from leaveout.processes.system import CAN_FORK


@pytest.mark.skipif(not CAN_FORK, reason="only a fork is waited for by its number")
def test_two_threads_learn_the_exit_code_that_the_system_tells_only_once(monkeypatch):
    fork = Forked(lambda _: os._exit(7))
    os.waitid(os.P_PID, fork.family.leader, os.WEXITED | os.WNOWAIT)
    waitpid = os.waitpid
    both_have_asked = threading.Barrier(2)

    def slow_waitpid(*arguments):
        try:
            return waitpid(*arguments)
        finally:
            with contextlib.suppress(threading.BrokenBarrierError):
                both_have_asked.wait(timeout=0.2)

    with contextlib.closing(fork), monkeypatch.context() as patched, ThreadPoolExecutor(2) as threads:
        patched.setattr(os, "waitpid", slow_waitpid)
        assert list(threads.map(Forked.poll, [fork, fork])) == [7, 7]


def test_a_channel_that_was_closed_has_ended():
    channel = Channel(io.BytesIO(), io.BytesIO())
    channel.close()
    with pytest.raises(EOFError):
        channel.receive()
