"""The same seed gives the numbers of every earlier release, to rounding. A later one may add rows and columns."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from gate import named, released
from studies import run_study

STORED = released.ROOT / "tests" / "stored" / "release_0_1"
LIBRARY = json.loads((STORED / "library.json").read_text())
NAMED = json.loads((STORED.with_name("release_0_2") / "library.json").read_text())
CHANGED = {"jackknife of median with clusters", "jackknife of median with threshold"}
"""Their se was inconsistent, and has no name."""
COMMANDS = json.loads((STORED / "commands.json").read_text())
ROUNDING = {"rtol": 1e-9, "atol": 1e-12}


def assert_holds(stored_text, text, first_number):
    """Every stored row is there, with its numbers. The columns before `first_number` are labels."""
    stored, now = (pd.read_csv(io.StringIO(csv), dtype=str, keep_default_na=False) for csv in (stored_text, text))
    labels = list(stored.columns[: stored.columns.get_loc(first_number)])
    stored = stored.set_index(labels)
    now = now.set_index(labels).loc[stored.index, stored.columns]
    assert len(stored) > 0
    np.testing.assert_allclose(
        now.replace("", "nan").astype(float), stored.replace("", "nan").astype(float), **ROUNDING
    )


@pytest.mark.parametrize("name", sorted(LIBRARY.keys() - CHANGED))
def test_the_library(name):
    numbers = released.library_numbers(released.library_cases()[name])
    np.testing.assert_allclose(numbers, LIBRARY[name], **ROUNDING)


@pytest.mark.parametrize("name", NAMED)
def test_named_methods_and_defaults_that_were_right(name):
    is_drawn_otherwise = name.startswith("bootstrap") and name.endswith(("by weights", "by a survey"))
    kept = slice(1 if is_drawn_otherwise else None)  # the changelog says so, and only the estimate is left to compare
    np.testing.assert_allclose(released.library_numbers(named.cases()[name])[kept], NAMED[name][kept], **ROUNDING)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_data_commands(name):
    first_number = {"compare": "f", "summarise": "value"}.get(name.split()[0], "estimate")
    stored = pd.read_csv(io.StringIO(COMMANDS[name].replace("\nmedian,", "\nmedian(a),")), dtype=str)
    if name.startswith("bootstrap"):  # it was Efron's, which the library's cases hold as se_of_se_jab
        stored = stored.drop(columns="se_of_se")
    assert_holds(stored.to_csv(index=False), released.command_output(name), first_number)


@pytest.mark.parametrize("name", released.STUDIES)
def test_the_bundled_studies(name, tmp_path):
    summary = run_study(released.STUDIES[name], released.REPLICATES, tmp_path).layout.summary
    assert_holds((STORED / f"{name}.csv").read_text(encoding="utf-8"), summary.read_text(encoding="utf-8"), "value")
