"""What a user's code can set for its whole process, and which must hold for that code alone."""

import os
import warnings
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
