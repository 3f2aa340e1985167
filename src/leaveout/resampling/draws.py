"""Random rows, drawn for each data set of a batch from its own stream."""

import math
from collections.abc import Sequence

import numpy as np

from leaveout.formula.arrays import Indices

Streams = Sequence[np.random.Generator]


def draw_integers(streams: Streams, bound: int, shape: tuple[int, ...]) -> Indices:
    """Uniform integers below `bound`, as (data set, *shape).

    Raw words fall into `bound` bins of equal width, and the few beyond the last bin are drawn again. That is
    exact, and several times as fast as `Generator.integers`.
    """
    drawn = np.zeros((len(streams), math.prod(shape)), dtype=np.min_scalar_type(bound))
    bits = next(bits for bits in (16, 32, 64) if 2**bits % bound < 2**bits / 32)
    word = np.dtype(f"u{bits // 8}")
    for own, stream in zip(drawn, streams, strict=True) if bound > 1 else []:
        words = stream.bit_generator.random_raw(-(-len(own) * bits // 64)).view(word)[: len(own)]
        words //= word.type(2**bits // bound)
        own[...] = words
        if len(rejected := (words >= bound).nonzero()[0]):
            own[rejected] = stream.integers(bound, size=len(rejected))
    return drawn.reshape(len(streams), *shape)


def draw_subsets(streams: Streams, n: int, size: int, count: int) -> Indices:
    """`count` subsets of `size` distinct rows, as (data set, subset, row)."""
    if n <= 1000:
        return np.stack([np.argsort(stream.random((count, n)), axis=-1)[:, :size] for stream in streams])
    return np.array([[stream.choice(n, size, replace=False) for _ in range(count)] for stream in streams])
