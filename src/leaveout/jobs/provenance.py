"""What produced a result: the study, the code and the machine."""

import platform
import subprocess
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from leaveout import __version__
from leaveout.files.fingerprints import version
from leaveout.files.parquet import FORMAT
from leaveout.rcode.rfunction import RFunction
from leaveout.results.stored import Results
from leaveout.study.plan import Plan

_PACKAGES = ("numpy", "scipy", "pyarrow", "matplotlib", "snakemake")


def environment(folder: Path, imported: Iterable[str] = ()) -> dict[str, Any]:
    versions = {"leaveout": __version__, "python": platform.python_version()}
    for name in [*_PACKAGES, *sorted(set(imported) - set(sys.stdlib_module_names))]:
        if name not in versions and version(name):
            versions[name] = version(name)
    return {"format": FORMAT, "packages": versions, "git_commit": _git_commit(folder), "platform": platform.platform()}


def study_provenance(plan: Plan, results: Results, fingerprints: Mapping[str, str]) -> dict[str, Any]:
    study = plan.study
    imported = {module.partition(".")[0] for function in study.functions for module in function.packages}
    provenance = environment(study.folder, imported)
    for function in study.functions:
        if isinstance(function, RFunction):
            provenance["packages"] |= function.versions
    return provenance | {
        "study": {
            "name": study.name,
            "title": study.title,
            "file": study.file.name if study.file else None,
            "text": study.text,
            "replicates": plan.target.model_dump() if plan.target else plan.most,
        },
        "fingerprints": dict(fingerprints),
        "cpu_seconds": results.cpu_seconds,
    }


def _git_commit(folder: Path) -> str | None:
    """Of the repository that the folder is in, ending in -dirty if tracked files have changed since."""
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None
