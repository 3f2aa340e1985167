"""Random streams, keyed by what they are for and never by when they are used."""

import hashlib
import json
import random
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

_AT_ONCE = 1024
"""How many generators' seeds are worked out together."""


class Streams:
    """Those of one scenario, for one user of random numbers: the generator, the truth, or a method by name."""

    def __init__(self, seed: int, factors: Mapping[str, Any], *who: str) -> None:
        text = json.dumps([seed, _canonical(factors), who], sort_keys=True)
        key = hashlib.sha256(text.encode()).digest()
        self._entropy = np.frombuffer(key, dtype="<u4").astype(np.uint32)
        self._key = int.from_bytes(key)
        self._start = int(self._entropy[0])
        self._step = int(self._entropy[1]) | 1
        self._block = -1
        self._block_words = np.empty((0, 4), np.uint64)

    def seed(self, number: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._entropy, spawn_key=(number,))

    def rng(self, number: int) -> np.random.Generator:
        """The same as `np.random.default_rng(self.seed(number))`, in a fifth of the time."""
        if number >= 2**32:  # it would go into the hash as two words
            return np.random.default_rng(self.seed(number))
        block, place = divmod(number, _AT_ONCE)
        if block != self._block:
            numbers = np.arange(block * _AT_ONCE, (block + 1) * _AT_ONCE, dtype=np.uint32)
            self._block_words = _seed_words(self._entropy, numbers)
            self._block = block
        seed: Any = _ReadySeed(self, number, self._block_words[place])
        return np.random.Generator(np.random.PCG64(seed))

    def seed_global_generators(self, number: int) -> None:
        """Seed `np.random` and `random`, for older code that draws from those."""
        # NumPy's quick seed has 32 bits. With an odd step, no two replicates of a stream share one.
        np.random.seed((self._start + self._step * number) % 2**32)  # noqa: NPY002
        random.seed(self._key + number)


class _ReadySeed:
    """Stands in for the SeedSequence `streams.seed(number)`, which is slow to make.

    PCG64 asks a seed only for four words, and this has them ready. Any other use, such as `spawn`, makes the real one.
    """

    __class__ = np.random.SeedSequence  # type: ignore[assignment]  # for `isinstance`

    def __init__(self, streams: Streams, number: int, words: NDArray[np.uint64]) -> None:
        self._streams = streams
        self._number = number
        self._words = words

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> NDArray[Any]:
        if n_words == len(self._words) and dtype is np.uint64:
            return self._words.copy()
        return self._sequence.generate_state(n_words, dtype)

    @cached_property
    def _sequence(self) -> np.random.SeedSequence:
        return self._streams.seed(self._number)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sequence, name)

    def __reduce__(self) -> Any:
        return self._sequence.__reduce__()


def _seed_words(entropy: NDArray[np.uint32], numbers: NDArray[np.uint32]) -> NDArray[np.uint64]:
    """A row for each number: `SeedSequence(entropy, spawn_key=[number]).generate_state(4, np.uint64)`.

    The hash is O'Neill's seed_seq_fe, which NumPy promises never to change. It takes four steps for each word that
    goes in, and the number goes in last. So only the last four steps differ between the rows.
    """
    shared_pool = np.random.SeedSequence(entropy).pool
    last_steps = 4 * len(entropy) + np.arange(4)
    hashed_numbers = _hashed(numbers[:, np.newaxis], start=0x43B0D7E5, multiplier=0x931E8875, steps=last_steps)
    pools = _folded(0xCA01F9DD * shared_pool - 0x4973F715 * hashed_numbers)
    halves = _hashed(np.tile(pools, 2), start=0x8B51F9DD, multiplier=0x58F38DED, steps=np.arange(8))
    words = halves.astype("<u4").view("<u8")  # the lower half comes first, on any processor
    return words.astype(np.uint64)


def _hashed(words: NDArray[Any], start: int, multiplier: int, steps: NDArray[Any]) -> NDArray[Any]:
    """Each step has its own constant. All products wrap round at 32 bits."""
    constants = start * multiplier ** steps.astype(np.uint32)
    return _folded((words ^ constants) * (constants * multiplier))


def _folded(words: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(words ^ (words >> 16))


def _canonical(value: Any) -> Any:
    """10 and 10.0 are one value. A value that JSON cannot hold says what stands for it."""
    value = getattr(value, "plain", value)
    if isinstance(value, dict):
        return {key: _canonical(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_canonical(item) for item in value]
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value
