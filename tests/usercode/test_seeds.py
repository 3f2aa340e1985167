"""The quick ways to seed a replicate give what NumPy's and Python's own ways do."""

import copy
import pickle
import random

import numpy as np
import pytest

from leaveout.usercode.seeds import Streams

NUMBERS = [0, 1, 2, 1023, 1024, 5, 123_456_789, 2**31, 2**32 - 1, 2**32 + 1]


@pytest.mark.parametrize("seed", range(5))
def test_a_generator_has_the_state_that_numpy_gives_it(seed):
    streams = Streams(seed, {"n": 10}, "generator")
    for number in [*NUMBERS, *range(1000, 1100)]:
        expected = np.random.default_rng(streams.seed(number))
        assert streams.rng(number).bit_generator.state == expected.bit_generator.state


USES = {
    "spawn twice": lambda rng: [child.random() for child in [*rng.spawn(2), *rng.spawn(1)]],
    "spawn from a pickle": lambda rng: (rng.spawn(1), pickle.loads(pickle.dumps(rng)).spawn(1)[0].random())[1],
    "spawn from a copy": lambda rng: copy.deepcopy(rng).spawn(1)[0].random(),
    "spawn seeds": lambda rng: [seed.spawn_key for seed in rng.bit_generator.seed_seq.spawn(2)],
    "seed another kind": lambda rng: np.random.MT19937(rng.bit_generator.seed_seq).random_raw(),
    "four short words": lambda rng: rng.bit_generator.seed_seq.generate_state(4).tolist(),
    "read the entropy": lambda rng: rng.bit_generator.seed_seq.entropy.tolist(),
    "test the type": lambda rng: isinstance(rng.bit_generator.seed_seq, np.random.SeedSequence),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_its_seed_does_all_that_numpys_does(use):
    streams = Streams(1, {}, "generator")
    assert use(streams.rng(7)) == use(np.random.default_rng(streams.seed(7)))


def test_pythons_generator_is_seeded_as_by_its_own_function():
    streams = Streams(1, {}, "generator")
    key = int.from_bytes(streams.seed(0).entropy.astype("<u4").tobytes())
    random.gauss()  # which keeps a second number for the next call
    streams.seed_globals(7)
    assert random.getstate() == random.Random(key + 7).getstate()
