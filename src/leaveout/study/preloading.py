"""Importing slow packages once, in the process from which the workers are forked."""

import importlib
import sys
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain
from pathlib import Path

from leaveout.processes import CAN_FORK, SAFE_TO_SHARE
from leaveout.simulation.functions.modules import import_folders
from leaveout.simulation.functions.sources import Sources


def preload(modules: Iterable[str]) -> None:
    """Import those of the modules that are safe to share. A name may end in a function's, as `scipy.stats.t` does."""
    for module in sorted(modules) if CAN_FORK else []:
        while module.partition(".")[0] in {"leaveout", *SAFE_TO_SHARE} and module not in sys.modules:
            with suppress(Exception):  # the user's file will meet the error again, and report it
                importlib.import_module(module)
                break
            module = module.rpartition(".")[0]


def preload_imports_of(path: Path, study_folder: Path) -> bool:
    """Preload what a user's file and its helpers import, without running them. Return whether any of that was new.

    The fork that inspects the file then shares these packages with the jobs, and does not import its own.
    """
    sources = Sources(import_folders(path, study_folder))
    with suppress(Exception):  # the inspection reports what is wrong with the file
        sources.add(path)
    n_before = len(sys.modules)
    preload(chain(*sources.imports.values()))
    return len(sys.modules) > n_before
