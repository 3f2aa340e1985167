"""What may be a code for a missing value stops a command, until --missing settles it either way."""

import io

import pandas as pd
import pytest
from studies import command

NUMBERS = "y\n10\n12\n-999\n15\n11\n"
LABELS = "g,y\na,1\na,3\nb,5\nb,7\nNA,20\nNA,30\n"


@pytest.mark.parametrize(
    ("text", "arguments", "code", "if_missing", "if_real"),
    [
        (NUMBERS, ["mean(y)"], "-999", 12, -190.2),
        (LABELS, ["mean(y)", "--cluster", "g"], "NA", 4, 11),
        (LABELS, ["mean(y)", "--strata", "g"], "NA", 4, 11),
        (LABELS, ["mean(y, where=g != 'a')"], "NA", 6, 15.5),
    ],
)
def test_a_possible_code_is_refused_until_the_flag_settles_it(tmp_path, text, arguments, code, if_missing, if_real):
    (tmp_path / "data.csv").write_text(text)
    start = ["jackknife", "data.csv", *arguments, "--format", "csv"]
    message = command(tmp_path, *start, code=2).stderr
    assert f"--missing {code}. If it is a real value, pass --missing none" in " ".join(message.split())
    for flags, expected in [([code, "--drop-missing"], if_missing), (["none"], if_real)]:
        printed = command(tmp_path, *start, "--missing", *flags).stdout
        assert pd.read_csv(io.StringIO(printed)).estimate[0] == pytest.approx(expected)
