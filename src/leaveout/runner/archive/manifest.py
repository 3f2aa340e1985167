"""leaveout-archive.json, which says where the study is in an unpacked archive."""

import json
import os
import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

from leaveout.errors import InputError

MANIFEST = "leaveout-archive.json"


@dataclass(frozen=True)
class Manifest:
    working_folder: str
    """The folder in which the study runs, and which has `results`. It starts from the archive's top."""
    study: str
    """The study's file, from the working folder."""
    import_folders: list[str]
    """The folders that must be on Python's path, from the working folder."""

    def write(self, top: Path) -> None:
        (top / MANIFEST).write_text(json.dumps(asdict(self), indent=2) + "\n", encoding="utf-8", newline="")

    @classmethod
    def read(cls, top: Path) -> Self:
        try:
            return cls(**json.loads((top / MANIFEST).read_bytes()))
        except (ValueError, TypeError):
            raise InputError.at(top / MANIFEST, None, "this is damaged. Unpack the archive again.") from None

    def enter(self, top: Path) -> Path:
        """Make this process, and those that it starts, work in the archive at `top`. Return the study's file."""
        os.chdir(top / self.working_folder)
        folders = [str(Path(folder).resolve()) for folder in self.import_folders]
        sys.path[:0] = folders
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [*folders, os.environ.get("PYTHONPATH")]))
        return Path(self.study)


def find_archive(path: Path) -> Path | None:
    """Return the top of the unpacked archive that a folder is, or that is the only study in it."""
    if path.suffix == ".zip" and path.is_file():
        raise InputError.at(path, None, "unpack this first, and then name its folder.")
    if (path / MANIFEST).is_file():
        return path
    inside = [] if (path / "study.yaml").is_file() else list(path.glob(f"*/{MANIFEST}"))
    return inside[0].parent if len(inside) == 1 else None
