"""What a user's code can set for its whole process, and which must hold for that code alone."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class ProcessSettings(NamedTuple):
    folder: str
    warning_filters: list[Any]
    numpy_errors: Any

    @classmethod
    def now(cls) -> "ProcessSettings":
        try:
            folder = os.getcwd()  # noqa: PTH109
        except FileNotFoundError:  # a temporary one, since deleted
            folder = os.sep
        return cls(folder, list(warnings.filters), np.geterr())

    def apply(self) -> "ProcessSettings":
        """Gives those that held before."""
        if (before := self.now()) != self:
            os.chdir(self.folder)
            warnings.resetwarnings()
            warnings.filters[:] = self.warning_filters  # type: ignore[index]
            np.seterr(**self.numpy_errors)
        return before


_of_files: dict[Path, ProcessSettings] = {}


@contextmanager
def learning_settings(path: Path) -> Iterator[None]:
    """Keep what a file sets as it loads, and then undo it.

    A module that it imports sets nothing if another file has loaded it before. So what does not change now is as
    it was when the study was read, which loads each file alone.
    """
    ours = ProcessSettings.now()
    try:
        warnings.simplefilter("always", append=True)  # so that each warning can be counted
        before = ProcessSettings.now()
        yield
        fields = zip(ProcessSettings.now(), before, _of_files.get(path, before), strict=True)
        _of_files[path] = ProcessSettings._make(now if now != old else alone for now, old, alone in fields)
    finally:
        ours.apply()


def settings_of(path: Path) -> ProcessSettings:
    return _of_files.get(path) or ProcessSettings.now()


def forget_settings(path: Path) -> None:
    _of_files.pop(path, None)
