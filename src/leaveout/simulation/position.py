"""The part and the replicate that a job is computing, in a file that outlasts a crash of its process."""

import mmap
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeVar

Part = TypeVar("Part")

_LAYOUT = struct.Struct("qq")
_PART, _REPLICATE = range(2)
_position = memoryview(bytearray(_LAYOUT.size)).cast("q")


def keep_position_in(path: Path) -> None:
    """Keep the position in a memory-mapped file, so that noting it takes no system call."""
    global _position
    path.write_bytes(bytes(_LAYOUT.size))
    with path.open("r+b") as file:
        _position = memoryview(mmap.mmap(file.fileno(), 0)).cast("q")


def noting_parts(parts: Iterable[Part]) -> Iterator[Part]:
    """Yield each part of a shard, having noted its index."""
    for index, part in enumerate(parts):
        _position[_PART] = index
        yield part
        _position[_REPLICATE] = 0


def note_replicate(replicate: int) -> None:
    _position[_REPLICATE] = replicate


def last_position(path: Path) -> tuple[int, int]:
    """Return the part's index and the replicate. The replicate is 0 if the part had not called a user's function."""
    try:
        return _LAYOUT.unpack(path.read_bytes())
    except (FileNotFoundError, struct.error):  # the job ended before it began
        return 0, 0
