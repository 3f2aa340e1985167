"""What produced a result: the study, the code and the machine."""

import platform
import subprocess
import sys
from pathlib import Path
from typing import Any

from leaveout import __version__
from leaveout.files.fingerprints import version
from leaveout.files.parquet import FORMAT
from leaveout.results.stored import Results
from leaveout.study.plan import Plan

_PACKAGES = ("numpy", "scipy", "pyarrow", "matplotlib", "snakemake")


def environment(folder: Path, more: set[str] | None = None) -> dict[str, Any]:
    names = dict.fromkeys([*_PACKAGES, *sorted((more or set()) - set(sys.stdlib_module_names))])
    versions = {"leaveout": __version__, "python": platform.python_version()} | {name: version(name) for name in names}
    return {
        "format": FORMAT,
        "packages": {name: own for name, own in versions.items() if own},
        "git_commit": _git_commit(folder),
        "platform": platform.platform(),
    }


def study_provenance(plan: Plan, results: Results) -> dict[str, Any]:
    study = plan.study
    imported = {name.partition(".")[0] for work in plan.works.values() for name in work.packages()}
    return environment(study.source.path.parent, imported) | {
        "study": {
            "name": study.name,
            "title": study.title,
            "file": study.source.path.name,
            "text": study.source.text,
            "replicates": plan.target.model_dump() if plan.target else plan.most,
        },
        "fingerprints": plan.stages,
        "cpu_seconds": results.cpu_seconds,
    }


def _git_commit(folder: Path) -> str | None:
    """Of the repository that the folder is in, ending in -dirty if tracked files have changed since."""
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None
