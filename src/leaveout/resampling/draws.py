"""Random rows, drawn for each data set of a batch from its own stream."""

from collections.abc import Sequence

import numpy as np

from leaveout.formula.arrays import Indices

Streams = Sequence[np.random.Generator]


def draw_integers(streams: Streams, bound: int, shape: tuple[int, ...]) -> Indices:
    """Uniform integers below `bound`, as (data set, *shape)."""
    drawn = np.empty((len(streams), *shape), dtype=np.min_scalar_type(bound))
    for own, stream in zip(drawn, streams, strict=True):
        if not 1 < bound <= 1024:  # above that, the quick way would reject too many
            own[...] = stream.integers(bound, size=shape, dtype=np.uint32 if bound < 2**32 else np.int64)
        else:
            _fill(own.reshape(-1), bound, stream)
    return drawn


def _fill(out: Indices, bound: int, stream: np.random.Generator) -> None:
    """Exactly uniform, from 16 raw bits each: several times as fast as `Generator.integers`."""
    width = 2**16 // bound
    words = stream.bit_generator.random_raw(-(-out.size // 4)).view(np.uint16)[: out.size]
    words //= np.uint16(width)
    rejected = np.flatnonzero(words >= bound)
    out[...] = words
    out[rejected] = stream.integers(bound, size=len(rejected))


def draw_subsets(streams: Streams, n: int, size: int, count: int) -> Indices:
    """`count` subsets of `size` distinct rows, as (data set, subset, row)."""
    if n <= 1000:
        return np.stack([np.argsort(stream.random((count, n)), axis=-1)[:, :size] for stream in streams])
    return np.array([[stream.choice(n, size, replace=False) for _ in range(count)] for stream in streams])
