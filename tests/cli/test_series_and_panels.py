"""The flags for two-way clusters and time series give what the library gives."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import leaveout as lo

RNG = np.random.default_rng(1)
DATA = pd.DataFrame({"firm": np.resize(list("abc"), 120), "year": np.arange(120) // 12, "w": RNG.uniform(1, 3, 120)})
DATA["y"] = signal.lfilter([1], [1, 0, 0, -0.7], RNG.normal(size=120))
TWO_WAYS = ["--cluster", "firm", "--cluster", "year", "--two-way"]


@pytest.mark.parametrize("weights", [None, "w"])
def test_two_way_clusters(run, weights):
    flags = ["--weights", weights] if weights else []
    result = lo.jackknife(DATA, "sum(y)", scheme=lo.TwoWay("firm", "year"), weights=weights)
    printed = run("jackknife", "-", "sum(y)", *TWO_WAYS, *flags, given=DATA)
    assert printed.floats("se", "low", "high") == pytest.approx([result.se, *result.interval()])


@pytest.mark.parametrize("formula", ["mean(y)", "corr(y, lag(y))"])
@pytest.mark.parametrize(
    ("flags", "scheme"),
    [
        (["--blocks", "auto"], lo.MovingBlocks()),
        (["--stationary"], lo.StationaryBlocks()),
        (["--stationary", "--blocks", "2.5"], lo.StationaryBlocks(2.5)),
    ],
)
def test_each_group_is_a_series_that_keeps_its_gaps(run, formula, flags, scheme):
    data = DATA.assign(y=DATA.y.mask(DATA.index.isin([30, 31, 32])))
    flags = [*flags, "--by", "firm", "--drop-missing", "--resamples", 99, "--seed", 1]
    printed = run("bootstrap", "-", formula, *flags, given=data)
    options = {"scheme": scheme, "nan_policy": "omit", "n_resamples": 99, "rng": 1}
    results = [lo.bootstrap(group, formula, **options) for _, group in data.groupby("firm")]
    assert printed.floats("n", "se") == pytest.approx(np.ravel([(result.n, result.se) for result in results]))
    if scheme.length is None:
        assert printed.floats("block_length") == pytest.approx([result.block_length for result in results])


LAG = ["jackknife", "-", "mean(y - lag(y))", "--blocks", 2, "--drop-missing"]


@pytest.mark.parametrize(
    ("arguments", "given", "message"),
    [
        (["jackknife", "-", "mean(y)", *TWO_WAYS[:4]], DATA, "use --two-way"),
        (["jackknife", "-", "mean(y)", *TWO_WAYS[2:]], DATA, "needs two --cluster"),
        (["jackknife", "-", "mean(y)", "--cluster", "year", *TWO_WAYS[2:]], DATA, "two different columns"),
        (["jackknife", "-", "mean(y)", *TWO_WAYS, "--nested"], DATA, "cannot be used with --nested"),
        (["jackknife", "-", "mean(y)", *TWO_WAYS, "--strata", "firm"], DATA, "cannot be used with --strata"),
        (["jackknife", "-", "mean(y)", "--blocks", "2.5"], DATA, "auto or a whole number"),
        (["jackknife", "-", "mean(y)", "--blocks", "0"], DATA, "at least 1"),
        (["jackknife", "-", "mean(y)", "--blocks", "auto", "--se-of-se"], DATA, "not defined with --blocks"),
        (["bootstrap", "-", "mean(y)", "--stationary", "--blocks", "nan"], DATA, "auto or a number"),
        (["bootstrap", "-", "mean(y)", "--stationary", "--blocks", "90"], DATA, "--blocks 90 needs more than 135"),
        (["bootstrap", "-", "mean(y)", "--stationary", "--no-circular"], DATA, "cannot be used with --no-circular"),
        (["bootstrap", "-", "mean(y)", "--stationary", "--weights", "w"], DATA, "cannot be used with --weights"),
        (["bootstrap", "-", "mean(lag(y))"], DATA, "Use --blocks"),
        (LAG, "y\n1\n2\n4\n\n3\n7\n5\n", "line 6: an empty line"),
        ([*LAG, "--by", "g"], "g,y\na,1\na,2\n,4\na,3\na,7\na,5\n", "line 4: a label is missing"),
    ],
)
def test_a_bad_call_is_refused_with_its_cause(run, arguments, given, message):
    result = run(*arguments, given=given)
    assert (result.code, result.out) == (2, "")
    assert message in result.err
