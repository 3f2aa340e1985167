"""A time limit on each of a series of calls, which holds even inside compiled code."""

import multiprocessing
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def limited(function: Callable[[Item], Result], items: Sequence[Item], seconds: float) -> Iterator[Result | None]:
    """`map` in a child process, with None for a call that took too long. A new child goes on from there."""
    done = 0
    while done < len(items):
        context = multiprocessing.get_context("fork")
        receiver, sender = context.Pipe(duplex=False)
        child = context.Process(target=_serve, args=(function, items[done:], seconds, receiver, sender))
        child.start()
        sender.close()
        try:
            receiver.recv()  # the clock starts once the child is ready
            while done < len(items):
                done += 1
                if not receiver.poll(seconds):
                    yield None
                    break
                if isinstance(result := receiver.recv(), BaseException):
                    raise result
                yield result
        except EOFError:
            raise ChildProcessError("the method ended its own process.") from None
        finally:
            child.kill()
            child.join()
            receiver.close()


def _serve(
    function: Callable[[Any], Any], items: Sequence[Any], seconds: float, receiver: Connection, sender: Connection
) -> None:
    receiver.close()
    sender.send(None)
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    for item in items:
        signal.setitimer(signal.ITIMER_REAL, min(2 * seconds + 60, 1e8))  # ends a hang whose parent has been killed
        try:
            result = function(item)
        except Exception as error:
            result = error
        sys.stdout.flush()
        sender.send(result)
