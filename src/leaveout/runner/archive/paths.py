"""The paths of the author's machine: find them in a file, and take them out of the stored messages."""

import base64
import copy
import json
import mmap
import os
import re
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from leaveout import parquet
from leaveout.errors import InputError
from leaveout.simulation.finished import ERROR, encode_index, read_index

_PATH = re.compile(rb"/(?<![\w.)\]/]/)([\w.@+-]{1,100})/[\w.@+-]{1,100}")
_ON_EVERY_MACHINE = {b"bin", b"dev", b"etc", b"lib", b"lib64", b"opt", b"proc", b"sbin", b"sys", b"usr", b"Library"}
_FOLDERS_OF_PATH = re.compile(r"""(?<![\w.…/)\]])(?:[A-Za-z]:|file://)?(?:[/\\]+[^\s/\\'":,;()]+)+(?=[/\\])""")


class AuthorsPaths:
    """Knows the paths that are particular to this machine. `folder` is the study's."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        known = {Path.home(), Path.cwd(), folder, *folder.parents}
        names = {str(path) for path in known if len(path.parts) > 2}
        self._known = sorted(names, key=lambda name: (-len(name), name))

    def first_in(self, content: bytes | mmap.mmap) -> str | None:
        """Return a path in some content: a known folder, or any that starts as a path on this machine does."""
        for known in reversed(self._known):
            if content.find(os.fsencode(known + os.sep)) >= 0:
                return known
        starts = dict.fromkeys(match[0] for match in _PATH.finditer(content) if match[1] not in _ON_EVERY_MACHINE)
        return next((start.decode() for start in starts if b"/." not in start[:2] and os.path.lexists(start)), None)

    def first_in_file(self, file: Path) -> str | None:
        if file.is_dir() or not file.stat().st_size:
            return None
        with file.open("rb") as opened, mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ) as content:
            return self.first_in(content)

    def without(self, message: str) -> str:
        """Return a message whose paths start from the study's folder, or else from an ellipsis.

        >>> AuthorsPaths(Path("/a/b c/d")).without("no /a/b c/d/e/x.csv, /a/b c/y.csv or '/lib/f/g.py', in 1/2/3")
        "no ./e/x.csv, …/y.csv or '…/g.py', in 1/2/3"
        """
        for known in self._known:
            message = re.sub(rf"{re.escape(known)}(?![\w-])", "." if known == str(self._folder) else "…", message)
        return _FOLDERS_OF_PATH.sub("…", message)


def clean_replicates(source: Path, target: Path, provenance: Mapping[str, Any], paths: AuthorsPaths) -> None:
    """Copy replicates.parquet, with this provenance, and without the paths in its failures and warnings.

    Raise InputError if a path is among the results themselves.
    """
    reader = parquet.Reader(source)
    notes = copy.deepcopy(reader.notes)
    for message in [*notes["failures"], *notes["warnings"]]:
        message["message"] = paths.without(message["message"])
    # A setup that the index lacks is made again.
    parts = [part for part in read_index(reader) if not paths.first_in(base64.b64decode(part.get("value", "")))]
    for part in parts:
        _clean_part(part, paths.without)
    notes["parts"] = encode_index(parts)
    notes["provenance"] = {key: provenance[key] for key in notes["provenance"]}

    texts = {json.dumps(parts)}
    for group in range(reader.groups):
        for column in reader.read(group, notes["text_columns"]).values():
            texts.update(parquet.present(column).values())
    if found := paths.first_in("\n".join(sorted(texts)).encode()):
        raise InputError.at(source, None, f"a method gives the path {found} as a result. Give a file's name alone.")

    if notes == reader.notes:
        shutil.copyfile(source, target)
        return
    types = {name: column.type for name, column in reader.read(0).items()}
    attributes = {key: notes[key] for key in ("level", "dimensions")}
    with parquet.writing(target, types, compress=True, attributes=attributes) as writer:
        writer.notes = notes
        for group in range(reader.groups):
            columns = reader.read(group)
            errors = {row: paths.without(error) for row, error in parquet.present(columns[ERROR]).items()}
            writer.write(columns | {ERROR: parquet.sparse_texts(errors, len(columns[ERROR]))})
        writer.seal()


def _clean_part(part: dict[str, Any], clean: Callable[[str], str]) -> None:
    """Clean the messages in the notes of one part of the index."""
    for notes in filter(None, [part, part.get("generator")]):
        cleaned: dict[str, list[int]] = {}
        for message, (count, replicate) in notes["warnings"].items():
            cleaned.setdefault(clean(message), [0, replicate])[0] += count
        notes["warnings"] = cleaned
    for sources, *_ in part.get("statistics", {}).values():
        if errors := sources[ERROR].get("values"):
            sources[ERROR]["values"] = {replicate: clean(error) for replicate, error in errors.items()}
