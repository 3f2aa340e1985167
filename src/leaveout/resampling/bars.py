"""A progress bar for a terminal or a notebook."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from leaveout.formula.statistic import Advance

Watcher = Callable[[int], AbstractContextManager[Advance | None]]
"""Takes the number of replicates to come, and gives what is to be told of them as they are done."""


def unwatched(total: int) -> AbstractContextManager[None]:
    return nullcontext()


@contextmanager
def progress_bar(total: int) -> Iterator[Advance]:
    from tqdm import tqdm

    with tqdm(total=total, unit=" replicates") as bar:
        yield bar.update
