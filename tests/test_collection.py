import os
import subprocess
import sys
from pathlib import Path

import pytest


def names(hash_seed):
    command = [sys.executable, "-m", "pytest", "--collect-only", "-q", "-p", "no:cacheprovider"]
    environment = os.environ | {"PYTHONHASHSEED": hash_seed}
    run = subprocess.run(command, cwd=Path(__file__).parents[1], env=environment, capture_output=True, check=True)
    return [line for line in run.stdout.splitlines() if b"::" in line]


@pytest.mark.slow
def test_no_test_is_named_by_the_clock_or_by_chance():
    """Parallel workers refuse to start unless they collect the same names, which such a name does only sometimes."""
    first = names("1")
    assert first
    assert first == names("2")
