"""Errors and warnings carry fields, from which each front end words them."""

import pickle

import numpy as np
import pytest

import leaveout as lo
from leaveout.cli.output import COMMAND_WORDS, in_flags
from leaveout.errors import PYTHON_WORDS, ArgumentError, LibraryError


def error_of(function, *arguments, **options):
    with pytest.raises(LibraryError) as caught:
        function(*arguments, **options)
    return caught.value


def test_an_error_holds_the_rows_as_the_user_gave_them():
    error = error_of(lo.jackknife, [np.nan, 1, 0, 2, 0], "mean(log(x))", nan_policy="omit")
    assert error.notice.rows.positions == (2, 4)
    assert str(error).startswith("statistic is not finite in rows 2 and 4 of data (counting from 0). Look for")
    assert in_flags(error, lambda rows: "two lines").startswith("the statistic is not finite in two lines. Look for")


def test_an_error_holds_the_argument_at_fault():
    error = error_of(lo.jackknife, [1, 2, 3], "mean", scheme=lo.MovingBlocks(3))
    assert error.notice.argument == "scheme"
    assert str(error) == "scheme: MovingBlocks(length=3) needs more than 3 rows, and there are 3."
    assert in_flags(error) == "--blocks 3 needs more than 3 rows, and there are 3."


def test_a_bad_value_names_its_argument():
    error = error_of(lo.bootstrap, [1, 2, 3], "mean", n_resamples=1)
    assert isinstance(error, ArgumentError)
    assert error.argument == "n_resamples"


def test_a_warning_holds_its_cure():
    with pytest.warns(lo.ResamplingWarning) as caught:
        lo.jackknife(np.arange(60), "median", scheme=lo.DeleteD(3, n_subsets=20), rng=1)
    warning = caught[0].message
    assert str(warning) == "Random subsets make the bias noisy. Raise n_subsets to 1,900, or raise d."
    assert in_flags(warning) == "Random subsets make the bias noisy. Raise --subsets to 1900, or raise --delete."


@pytest.mark.parametrize("name", ["{rows}", "{", "DeleteD(3)", 'method="bca"', "Raise n_resamples"])
def test_a_users_text_is_never_reworded(name):
    summary_error = error_of(lo.summarise, {"estimate": [1, 2]}, name)
    column_error = error_of(lo.summarise, {"estimate": [1, 2]}, "empirical_se", by=name)
    for error in (summary_error, column_error):
        assert repr(name) in str(error)
        assert repr(name) in in_flags(error)


def test_an_error_keeps_its_fields_between_processes():
    error = error_of(lo.jackknife, [1, np.inf, 3], "mean")
    copy = pickle.loads(pickle.dumps(error))
    assert (str(copy), copy.notice.rows) == (str(error), error.notice.rows)


def test_the_commands_word_only_what_the_library_says():
    assert COMMAND_WORDS.keys() == PYTHON_WORDS.keys()
