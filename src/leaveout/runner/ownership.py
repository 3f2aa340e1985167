"""leaveout replaces only what it wrote, and a folder of results belongs to one study file."""

import contextlib
import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path

from leaveout.bundle import EXAMPLES, bundled_studies
from leaveout.errors import InputError, listed
from leaveout.files import write_text
from leaveout.parquet import DamagedFile, Reader, require_known_format
from leaveout.reporting.layout import Layout, file_name
from leaveout.runner.stages import Files, Step, is_reserved, reserve
from leaveout.runner.worked_examples import EXAMPLES_STAGE
from leaveout.study.pickled import SUFFIX

_INDEX_MARKS = (b'<link rel="icon" href="data:,">', b'<ul class="reports">', b"<p>There are no reports here yet.</p>")
"""The marks of leaveout's own index.html. Every release writes the first, and one of the others."""
_INTERIM_RECORD = "written.json"


def require_own_index(results: Path) -> None:
    index = results / "index.html"
    page = index.read_bytes() if index.is_file() else b""
    if sum(mark in page for mark in _INDEX_MARKS) < 2:
        _require_absent([index])


def require_own_files(layout: Layout, steps: Iterable[Step], files_of: Callable[[Step], Files]) -> None:
    """Raise InputError if a step's files exist, and neither a record nor the stored results show them to be ours."""
    vouched = _vouched_steps(layout)
    paths = []
    for step in steps:
        if not (step.key in vouched or is_reserved(step.record)):
            paths += [*files_of(step).values(), step.record]
            if not layout.state.exists():  # a job that fails leaves a log and no record
                paths.append(layout.logs / f"{step.key}.log")
    _require_absent(paths)


def adopt_stored_results(layout: Layout) -> None:
    """Give records to results that have none, since the report's job is going to delete their provenance.json."""
    vouched = _vouched_steps(layout)
    if not layout.records.exists():
        for key in vouched:
            reserve(layout.records / f"{key}.json")


def record_interim(layout: Layout, names: list[Path]) -> None:
    """Remove the earlier interim results, and mark these files of their folder as leaveout's."""
    remove_interim(layout)
    _require_absent([layout.interim / name for name in names])
    write_text(layout.interim / _INTERIM_RECORD, json.dumps([name.as_posix() for name in names]) + "\n")


def remove_interim(layout: Layout) -> None:
    """Remove the interim results, and their folder unless the user has put other files there."""
    record = layout.interim / _INTERIM_RECORD
    with contextlib.suppress(OSError, ValueError):
        ours = {*json.loads(record.read_bytes()), _INTERIM_RECORD}
        for path in sorted(layout.interim.rglob("*"), reverse=True):
            if path.relative_to(layout.interim).as_posix() in ours:
                path.unlink(missing_ok=True)
            elif path.is_dir() and not any(path.iterdir()):
                path.rmdir()
        layout.interim.rmdir()


def _require_absent(paths: list[Path]) -> None:
    foreign = list(filter(os.path.lexists, paths))
    if foreign:
        raise InputError(
            f"leaveout replaces only what it wrote, and has no record of writing {listed(foreign, most=5)}. "
            "Move or delete what is there, or run from another folder."
        )


def _vouched_steps(layout: Layout) -> list[str]:
    """Return the steps that stored results name as leaveout's, and refuse the results of a later leaveout."""
    keys = []
    with contextlib.suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError, DamagedFile):
        Reader(layout.replicates)
        keys.append("collect")
    with contextlib.suppress(OSError, json.JSONDecodeError, UnicodeError, KeyError, TypeError):
        provenance = json.loads(layout.provenance.read_bytes())
        require_known_format(layout.provenance, provenance["format"])
        keys += [EXAMPLES_STAGE] if layout.folder.name == EXAMPLES else map(str, provenance["fingerprints"])
    return [key for key in keys if all(part == file_name(part) for part in key.split(".", 1))]


def record_source(layout: Layout, file: Path | None) -> None:
    """Note the study's file: by its name if it is bundled, and otherwise so that the project can be moved."""
    if file is None:
        layout.source.unlink(missing_ok=True)
        return
    is_bundled = file in bundled_studies().values()
    source = os.fsencode(file.stem if is_bundled else os.path.relpath(file.resolve(), layout.project.resolve()))
    if not layout.source.is_file() or layout.source.read_bytes() != source:
        layout.source.write_bytes(source)


def refuse_namesake(layout: Layout, file: Path) -> None:
    """Raise InputError if the folder holds the results of another study file of the same name.

    Every study that `init` writes is called study, so two may well meet in one folder of results.
    """
    if not layout.source.is_file():
        return
    source = os.fsdecode(layout.source.read_bytes())
    owner = bundled_studies().get(source) or layout.project / source
    if owner.is_file() and not owner.samefile(file):
        newcomer = "this study" if file.suffix == SUFFIX else file
        raise InputError(
            f"{layout.folder} holds the results of {owner}. To keep those, give {newcomer} another name. "
            f"To let it replace them, delete {layout.source}."
        )
