"""Python's global generator is seeded before every call."""

import random

import pytest
from studies import results_of

from leaveout.simulation.seeds import Streams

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
