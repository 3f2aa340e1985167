"""Random streams, keyed by what they are for and never by when they are used."""

import hashlib
import json
import random
from collections.abc import Mapping
from typing import Any

import numpy as np


class Streams:
    """The random streams of one scenario, for one consumer: the generator, a setup, the truth, or a named method."""

    def __init__(self, seed: int, factors: Mapping[str, Any], *who: str) -> None:
        text = json.dumps([seed, _canonical(factors), who], sort_keys=True)
        key = hashlib.sha256(text.encode()).digest()
        self.entropy = np.frombuffer(key, dtype="<u4").astype(np.uint32)
        self._key = int.from_bytes(key)
        self._start = int(self.entropy[0])
        self._step = int(self.entropy[1]) | 1

    def seed(self, number: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.entropy, spawn_key=(number,))

    def rng(self, number: int) -> np.random.Generator:
        return np.random.Generator(np.random.PCG64(self.seed(number)))

    def global_seeds(self, number: int) -> tuple[int, int]:
        """Return the seeds of `np.random` and of `random`, for older code that draws from those."""
        # NumPy's quick seed has 32 bits. With an odd step, no two replicates of a stream share one.
        return (self._start + self._step * number) % 2**32, self._key + number

    def seed_global_generators(self, number: int) -> None:
        numpys_seed, pythons_seed = self.global_seeds(number)
        np.random.seed(numpys_seed)  # noqa: NPY002
        random.seed(pythons_seed)


def _canonical(value: Any) -> Any:
    """Return a value as it keys a stream: 10.0 as 10, and an object that JSON cannot hold as its `plain`."""
    value = getattr(value, "plain", value)
    if isinstance(value, dict):
        return {key: _canonical(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_canonical(item) for item in value]
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value
