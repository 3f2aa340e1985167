"""What may be a code for a missing value stops a command, until --missing settles it either way."""

import shlex

import pytest

NUMBERS = "y\n10\n12\n-999\n15\n11\n"
LABELS = "g,y\na,1\na,3\nb,5\nb,7\nNA,20\nNA,30\n"


@pytest.mark.parametrize(
    ("text", "arguments", "code", "if_missing", "if_real"),
    [
        (NUMBERS, ["mean(y)"], "-999", 12, -190.2),
        (LABELS, ["mean(y)", "--strata", "g"], "NA", 4, 11),
        (LABELS, ["mean(y, where=g != 'a')"], "NA", 6, 15.5),
        *(
            (LABELS.replace("NA", code), ["mean(y)", "--cluster", "g"], code, 4, 11)
            for code in ["NA", ".", "NaN", "nan", "<NA>", "NULL", "\\N", "#N/A", "#WERT!", "-999"]
        ),
    ],
)
def test_a_possible_code_is_refused_until_the_flag_settles_it(run, text, arguments, code, if_missing, if_real):
    start = ["jackknife", "-", *arguments]
    refused = run(*start, given=text)
    assert refused.code == 2
    assert f"--missing {shlex.quote(code)}. If it is a real value, pass --missing none" in refused.err
    for flags, expected in [([code, "--drop-missing"], if_missing), (["none"], if_real)]:
        assert run(*start, "--missing", *flags, given=text).floats("estimate") == pytest.approx([expected])


@pytest.mark.parametrize("label", ["none", "null", "Na", "-", "#3"])
def test_a_word_that_is_often_a_level_is_one(run, label):
    result = run("jackknife", "-", "mean(y)", "--cluster", "g", given=LABELS.replace("NA", label))
    assert result.floats("estimate") == [11]


def test_a_code_that_is_a_number_matches_a_label_in_any_spelling(run):
    flags = ["--cluster", "g", "--missing", "-999", "--drop-missing"]
    result = run("jackknife", "-", "mean(y)", *flags, given=LABELS.replace("NA", "-999.0"))
    assert result.floats("n", "estimate", "se") == [4, 4, 2]
