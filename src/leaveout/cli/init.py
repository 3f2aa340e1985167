"""leaveout init"""

import json
import shlex
from pathlib import Path
from typing import Annotated

import typer

from leaveout.files.errors import InputError
from leaveout.messages import listed


def init(folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.", show_default=False)]) -> None:
    """Write a small study of your own that runs as it is."""
    from leaveout.jobs.bundle import ROOT
    from leaveout.study.model import StudyFile

    template = ROOT / "config" / "template"
    files = {folder / name: (template / name).read_text(encoding="utf-8") for name in ("study.yaml", "study.py")}
    files[folder / "study.schema.json"] = json.dumps(StudyFile.model_json_schema(), indent=2) + "\n"
    if existing := [path.name for path in files if path.exists() or path.is_symlink()]:
        raise InputError.at(
            folder, None, f"this already has {listed(existing)}, so nothing was written. Name a new folder."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in files.items():
            with path.open("x", encoding="utf-8") as file:
                file.write(text)
    except OSError as error:
        raise InputError.at(folder, None, f"cannot be written to: {error.strerror}. Name another folder.") from None
    print(f"Wrote {listed(path.name for path in files)} in {folder}. Next:\n")
    print(f"  cd {shlex.quote(str(folder))}\n  leaveout check study.yaml\n  leaveout run study.yaml")
