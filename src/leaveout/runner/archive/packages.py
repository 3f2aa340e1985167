"""What a referee must install: leaveout as a wheel, the other Python packages, and R's."""

import base64
import hashlib
import importlib.metadata
import json
import re
import shutil
import sys
import tomllib
import zipfile
from collections.abc import Iterable, Mapping
from email import message_from_string
from pathlib import Path

from leaveout.bundle import ROOT
from leaveout.errors import InputError
from leaveout.fingerprints import PACKAGE, names_needed, providers, with_dependencies
from leaveout.simulation.functions.protocol import UserFunction

_WORKFLOW = ("Snakefile", "workflow/rules/*.smk", "profiles/default/config.yaml", "profiles/slurm/config.yaml")
_METADATA = ("WHEEL", "entry_points.txt", "licenses/LICENSE")
_NO_STUDIES = b"studies: []\nfollow_ups: []\nreplications: []\n"


def write_zip(path: Path, members: Mapping[str, bytes | Path], comment: bytes = b"") -> None:
    """Write a zip file whose bytes depend only on its members' names and content, and on which can be executed."""
    with zipfile.ZipFile(path, "w") as archive:
        archive.comment = comment
        for name, content in members.items():
            is_folder = isinstance(content, Path) and content.is_dir()
            can_execute = isinstance(content, Path) and content.stat().st_mode & 0o100
            member = zipfile.ZipInfo(f"{name}/" if is_folder else name)
            member.create_system = 3  # Unix, whose modes follow
            member.external_attr = (0o40755 if is_folder else 0o100755 if can_execute else 0o100644) << 16
            member.compress_type = zipfile.ZIP_DEFLATED
            if isinstance(content, bytes) or is_folder:
                archive.writestr(member, content if isinstance(content, bytes) else b"")
                continue
            member.file_size = content.stat().st_size
            with content.open("rb") as source, archive.open(member, "w") as target:
                shutil.copyfileobj(source, target)


def _own_distribution() -> importlib.metadata.Distribution:
    for distribution in providers("leaveout"):
        return distribution
    raise InputError("leaveout is not installed, so its wheel cannot be made. In its folder, run `pip install .`.")


def _metadata() -> str:
    """Return leaveout's METADATA. A checkout may need other packages by now than when it was installed."""
    text = _own_distribution().read_text("METADATA") or ""
    if ROOT.is_relative_to(PACKAGE):
        return text
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    lines = "".join(f"Requires-Dist: {requirement}\n" for requirement in needed)
    return re.sub(r"(?m)(^Requires-Dist: [^;\n]*\n)+", lines, text, count=1)


def write_wheel(folder: Path) -> Path:
    """Write a wheel of the leaveout that is running, whether that is installed or a checkout. Return its path.

    It has the code and the workflow, and nothing from `config/` but the template: an author's own studies may be there.
    """
    distribution = _own_distribution()
    code = [
        path
        for path in PACKAGE.rglob("[!.]*")
        if path.suffix in (".py", ".R", ".typed") or (path.parent.name == "templates" and path.is_file())
    ]
    files = {path.relative_to(PACKAGE): path for path in code if not path.is_relative_to(PACKAGE / "_bundle")}
    for pattern in (*_WORKFLOW, "config/template/study.*"):
        files |= {"_bundle" / path.relative_to(ROOT): path for path in ROOT.glob(pattern)}
    members = {f"leaveout/{name.as_posix()}": path.read_bytes() for name, path in sorted(files.items())}
    members["leaveout/_bundle/config/config.yaml"] = _NO_STUDIES

    stem = f"leaveout-{distribution.version}"
    members |= {f"{stem}.dist-info/{name}": (distribution.read_text(name) or "").encode() for name in _METADATA}
    members[f"{stem}.dist-info/METADATA"] = _metadata().encode()
    record = f"{stem}.dist-info/RECORD"
    lines = []
    for name, content in members.items():
        digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).decode().rstrip("=")
        lines.append(f"{name},sha256={digest},{len(content)}\n")
    members[record] = "".join([*lines, f"{record},,\n"]).encode()
    wheel = folder / f"{stem}-py3-none-any.whl"
    write_zip(wheel, members)
    return wheel


def python_packages(modules: Iterable[str]) -> tuple[dict[str, str], dict[str, str]]:
    """Return the versions of all that leaveout and some modules need: those from an index, and the others."""
    of_leaveout = with_dependencies(
        package for name in names_needed(message_from_string(_metadata())) for package in providers(name)
    )
    tops = sorted({module.partition(".")[0] for module in modules} - sys.stdlib_module_names)
    versions = of_leaveout | with_dependencies(package for top in tops for package in providers(top))
    own = sorted(versions.keys() - of_leaveout)
    others = {name: versions[name] for name in own if is_from_elsewhere(importlib.metadata.distribution(name))}
    return {name: version for name, version in sorted(versions.items()) if name not in others}, others


def is_from_elsewhere(package: importlib.metadata.Distribution) -> bool:
    """Return whether a package came from a folder or an address. On an index, its name may be a stranger's."""
    # conda's packages name the folder that they were built in.
    return bool(package.read_text("direct_url.json")) and (package.read_text("INSTALLER") or "").strip() != "conda"


def requirements_text(versions: Mapping[str, str]) -> str:
    return "".join(f"{name}=={version}\n" for name, version in versions.items())


def r_descriptions(functions: Iterable[UserFunction]) -> list[Path]:
    """Return the files that stand, among the sources of some functions, for R's installed packages."""
    return [path for function in functions for path in function.sources if path.name == "DESCRIPTION"]


def renv_lock(r_version: str, descriptions: Iterable[Path]) -> str:
    """Return an renv.lock for the packages with these DESCRIPTION files. It names no repository's address."""
    packages = {}
    for path in descriptions:
        fields = message_from_string(path.read_text(encoding="utf-8", errors="replace"))
        if fields["Priority"] == "base":
            continue
        record = {"Package": fields["Package"], "Version": fields["Version"], "Source": "unknown"}
        if fields["RemoteType"] == "github":
            keys = ("RemoteType", "RemoteUsername", "RemoteRepo", "RemoteSubdir", "RemoteSha")
            record |= {"Source": "GitHub", **{key: fields[key] for key in keys if key in fields}}
        elif fields["Repository"] in ("CRAN", "RSPM", "P3M") or fields["Priority"]:
            record |= {"Source": "Repository", "Repository": "CRAN"}
        elif "biocViews" in fields:
            record["Source"] = "Bioconductor"
        packages[record["Package"]] = record
    return json.dumps({"R": {"Version": r_version}, "Packages": dict(sorted(packages.items()))}, indent=2) + "\n"
