"""Build a second Python environment, with an old NumPy and no leaveout. This needs a package index."""

import sys

import pytest
from studies import command

UV = [sys.executable, "-m", "uv"]


def old_python(folder, *packages):
    """The Python of a new environment in `folder`, which has NumPy 1.24 and the packages."""
    if sys.version_info >= (3, 12):
        pytest.skip("NumPy 1.24 has wheels for the lowest Python only")
    folder.parent.mkdir(parents=True, exist_ok=True)
    command(folder.parent, "venv", "--python", sys.executable, folder, program=UV)
    install(folder / "bin" / "python", "numpy==1.24.4", *packages)
    return folder / "bin" / "python"


def install(python, *packages):
    command(python.parent, "pip", "install", "--python", python, *packages, program=UV)
