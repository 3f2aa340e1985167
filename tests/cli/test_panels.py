"""Fixed effects and the wild bootstrap on the command line give what the library gives."""

import numpy as np
import pandas as pd
import pytest

import leaveout as lo

RNG = np.random.default_rng(1)
FIRM = np.repeat(np.arange(8), 5)
DATA = pd.DataFrame({"firm": FIRM, "x": RNG.normal(size=40), "y": RNG.normal(FIRM), "w": RNG.gamma(3, size=40)})
SLOPE = "ols(y ~ x | firm)"


@pytest.mark.parametrize("labels", ["1.1 1.10 01 1 2 3 4 5", "1 2 3 4 5 6 7 A8", "a b c d e f g h"])
def test_a_fixed_effect_is_read_as_labels(run, labels):
    table = DATA.assign(firm=np.array(labels.split())[FIRM])
    expected = lo.jackknife(DATA, SLOPE)
    assert run("jackknife", "-", SLOPE, given=table).floats("estimate", "se") == pytest.approx(
        [*expected.estimate, *expected.se]
    )


def test_a_fixed_effect_may_be_a_number_too(run):
    text = "ols(y ~ I(x * firm) | firm, where=firm > 1)"
    assert run("jackknife", "-", text, given=DATA).floats("se") == pytest.approx(lo.jackknife(DATA, text).se)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--cluster firm", {"scheme": lo.Wild("firm")}),
        (
            "--cluster firm --wild-weights rademacher --weights w",
            {"scheme": lo.Wild("firm", "rademacher"), "weights": "w"},
        ),
        ("", {"scheme": lo.Wild()}),
    ],
)
def test_wild(run, flags, options):
    ours = run("bootstrap", "-", SLOPE, "--wild", "--null", 0.2, "--seed", 1, *flags.split(), given=DATA)
    result = lo.bootstrap(DATA, f"{SLOPE}[x]", rng=1, **options)
    assert ours.floats("se", "low", "high", "pvalue") == pytest.approx(
        [result.se, *result.interval(), result.pvalue(0.2)]
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--wild --interval expanded_bca", "Leave out --interval expanded_bca"),
        ("--wild --simultaneous", "--wild gives no simultaneous"),
        ("--wild --strata firm", "--wild cannot be used with --strata"),
        ("--wild --blocks 3", "--wild cannot be used with --blocks"),
        ("--wild --se-of-se", "not defined with --wild"),
        ("--wild --influence", "do not draw whole rows"),
        ("--wild-weights webb", "--wild-weights needs --wild"),
    ],
)
def test_a_flag_that_does_not_suit_wild_is_refused(run, flags, message):
    result = run("bootstrap", "-", SLOPE, *flags.split(), given=DATA)
    assert result.code == 2
    assert message in result.err
