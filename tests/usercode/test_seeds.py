"""The quick ways to seed a replicate give the numbers of the slow ways."""

import copy
import pickle
import random

import numpy as np
import pytest
from studies import results_of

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


DRAW = "def draw(rng): return rng.normal(size=3)\n"
DICE = "import random\nclass Dice:\n    def roll(self): return random.random()\n"
# Each is the user's code, and more keys for the study.
ROUTES_TO_RANDOM = {
    "an import": (DRAW + "import random\ndef m(data): return random.random()", ""),
    "a name from it": (DRAW + "from random import random as u\ndef m(data): return u()", ""),
    "an import in the function": (DRAW + "def m(data):\n    import random\n    return random.random()", ""),
    "a helper in another file": (DRAW + "import dice\ndef m(data): return dice.Dice().roll()", ""),
    "another package": (DRAW + "import statistics\ndef m(data): return statistics.random.random()", ""),
    "a name in a text": (DRAW + "def m(data): return __import__('ran' + 'dom').random()", ""),
    "a pickle that it loads": (
        DRAW + "dice = np.load(__file__[:-4] + 'dice.npy', allow_pickle=True)\ndef m(data): return dice.item()()",
        "",
    ),
    "the data": (DICE + "def draw(): return Dice()\ndef m(data): return data.roll()", ""),
    "a setup": (DRAW + DICE + "def make(): return Dice()\ndef m(data, d): return d.roll()", "setup: {d: f.py:make}"),
}


@pytest.mark.parametrize(("code", "keys"), ROUTES_TO_RANDOM.values(), ids=ROUTES_TO_RANDOM)
def test_pythons_generator_is_seeded_for_all_code_that_can_reach_it(tmp_path, code, keys):
    (tmp_path / "dice.py").write_text(DICE + "def roll(): return random.random()")
    (tmp_path / "dice.npy").write_bytes(b"cnumpy\narray\n(cdice\nroll\ntR.")  # a pickle of np.array(dice.roll)
    study = f"seed: 1\nreplicates: 4\ngenerate: f.py:draw\nmethods: {{m: f.py:m}}\ntruth: 0\n{keys}"
    results = results_of(tmp_path, study, code)
    key = int.from_bytes(Streams(1, {}, "method", "m").seed(0).entropy.astype("<u4").tobytes())
    assert results.replicates.estimate.tolist() == [random.Random(key + number).random() for number in range(1, 5)]
