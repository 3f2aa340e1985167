"""What produced a result: the study, the code and the machine."""

import json
import platform
import subprocess
import sys
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from leaveout import __version__
from leaveout.files.atomic import write_text
from leaveout.files.fingerprints import version
from leaveout.files.parquet import FORMAT
from leaveout.rcode.rfunction import RFunction
from leaveout.study.plan import Plan
from leaveout.study.study import LoadedStudy

USED_BY_EVERY_STUDY = ("numpy", "scipy", "pyarrow", "matplotlib", "snakemake")


def package_versions(study: LoadedStudy | None = None) -> dict[str, str]:
    """Return the versions of leaveout, Python, the packages that every study uses, and those that this one uses."""
    imported = imported_packages(study) if study else set()
    versions = {"leaveout": __version__, "python": platform.python_version()}
    for name in [*USED_BY_EVERY_STUDY, *sorted(imported)]:
        if name not in versions and version(name):
            versions[name] = version(name)
    in_r = defaultdict(set)  # two files may load two versions of a package
    for function in study.functions if study else []:
        for name, its_version in function.versions.items() if isinstance(function, RFunction) else []:
            in_r[name].add(its_version)
    return versions | {name: " and ".join(sorted(found)) for name, found in in_r.items()}


def imported_packages(study: LoadedStudy) -> set[str]:
    """Return the top-level modules that a study's functions use, without the standard library's."""
    modules = {module.partition(".")[0] for function in study.functions for module in function.packages}
    return modules - sys.stdlib_module_names


def environment(folder: Path, study: LoadedStudy | None = None) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "packages": package_versions(study),
        "git_commit": _git_commit(folder),
        "platform": platform.platform(),
    }


def study_provenance(plan: Plan, fingerprints: Mapping[str, str]) -> dict[str, Any]:
    study = plan.study
    provenance = environment(study.folder, study)
    return provenance | {
        "study": {
            "name": study.name,
            "title": study.title,
            "file": study.file.name if study.file else None,
            "text": study.text,
            "replicates": plan.target.model_dump() if plan.target else plan.most,
        },
        "fingerprints": dict(fingerprints),
    }


def write_provenance(path: Path, provenance: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(provenance, indent=2, ensure_ascii=False) + "\n")


def _git_commit(folder: Path) -> str | None:
    """Return the commit of a folder's git repository, if any. It ends in -dirty if tracked files have changed."""
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None
