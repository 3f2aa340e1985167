import csv
import io
import re
import sys
from dataclasses import dataclass

import pandas as pd
import pytest

from leaveout.cli import main, output

PYTHON_WORDS = re.compile(
    r"n_resamples|n_subsets|scheme|DeleteD|MovingBlocks|Threshold|method=|counting from|frame|direct="
)


@dataclass
class Run:
    code: int
    out: str
    err: str

    @property
    def rows(self):
        assert self.code == 0, self.err
        return list(csv.DictReader(io.StringIO(self.out)))

    def floats(self, *names):
        return [float(row[name] or "nan") for row in self.rows for name in names]


@pytest.fixture
def run(monkeypatch, capsys):
    """A command in this process. `given` is its standard input, and the output is CSV unless it says otherwise."""
    monkeypatch.setattr(output, "DELAY", 600)

    def run(command, *arguments, given=""):
        given = given if isinstance(given, str) else pd.DataFrame(given).to_csv(index=False)
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(given.encode())))
        monkeypatch.setattr(sys, "argv", ["leaveout", command, "--format", "csv", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        result = Run(stop.value.code, *capsys.readouterr())
        assert not PYTHON_WORDS.search(result.err)
        return result

    return run
