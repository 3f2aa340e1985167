"""Random streams, keyed by what they are for and never by when they are used."""

import hashlib
import json
import random
from typing import Any

import numpy as np

from leaveout.study.tasks import GenerateTask


class Streams:
    """Those of one scenario, for one user of random numbers: the generator, the truth, or a method by name."""

    def __init__(self, draw: GenerateTask, *who: str) -> None:
        key = hashlib.sha256(json.dumps([draw.seed, _canonical(draw.values), who], sort_keys=True).encode()).digest()
        self._entropy = np.frombuffer(key, dtype="<u4").astype(np.uint32)
        self._whole, self._start, self._step = int.from_bytes(key), int(self._entropy[0]), int(self._entropy[1]) | 1

    def seed(self, number: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._entropy, spawn_key=(number,))

    def rng(self, number: int) -> np.random.Generator:
        return np.random.Generator(np.random.PCG64(self.seed(number)))

    def seed_globals(self, number: int) -> None:
        """For older code that draws from `np.random` or `random`."""
        # NumPy's quick seed has 32 bits. With an odd step, no two replicates of a stream share one.
        np.random.seed((self._start + self._step * number) % 2**32)  # noqa: NPY002
        random.seed(self._whole + number)


def _canonical(value: Any) -> Any:
    """10 and 10.0 are one value."""
    if isinstance(value, dict):
        return {key: _canonical(own) for key, own in value.items()}
    if isinstance(value, list):
        return [_canonical(own) for own in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value
