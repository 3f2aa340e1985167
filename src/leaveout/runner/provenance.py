"""What produced a result: the study, the code and the machine."""

import json
import platform
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError

from leaveout import __version__
from leaveout.errors import InputError, listed
from leaveout.files import write_text
from leaveout.fingerprints import providers, version, with_dependencies
from leaveout.parquet import FORMAT
from leaveout.reporting.layout import Layout
from leaveout.reporting.stored import Results
from leaveout.simulation.functions.protocol import UserFunction
from leaveout.study.keys import ReservedKeys, StudyKeys
from leaveout.study.plan import Plan
from leaveout.study.study import LoadedStudy

USED_BY_EVERY_STUDY = ("numpy", "scipy", "pyarrow", "matplotlib", "snakemake")

Provenance = Mapping[str, Any]


def package_versions(study: LoadedStudy | None = None) -> dict[str, str]:
    """Return the versions of leaveout, Python, the packages that every study uses, and those that this one uses."""
    imported = imported_packages(study) if study else set()
    versions = {"leaveout": __version__, "python": platform.python_version()}
    for name in [*USED_BY_EVERY_STUDY, *sorted(imported)]:
        if name not in versions and version(name):
            versions[name] = version(name)
    in_r = defaultdict(set)  # two files may load two versions of a package
    for function in study.functions if study else []:
        if not function.environment:
            for name, its_version in getattr(function, "versions", {}).items():  # only a function in R has them
                in_r[name].add(its_version)
    return versions | {name: " and ".join(sorted(found)) for name, found in in_r.items()}


def method_environments(study: LoadedStudy) -> dict[str, dict[str, Any]]:
    """Return the language, the version and the packages of each interpreter that a method names, by its path."""
    environments: dict[str, dict[str, Any]] = {}
    for own in filter(None, (function.environment for function in study.functions)):
        others = environments.get(own.interpreter, {}).get("packages", {})
        packages = dict(sorted((others | own.packages).items()))
        environments[own.interpreter] = {"language": own.language, "version": own.version, "packages": packages}
    return environments


def imported_packages(study: LoadedStudy) -> set[str]:
    """Return the top-level modules that a study's functions use, without the standard library's."""
    modules = {module.partition(".")[0] for function in study.functions for module in function.packages}
    return modules - sys.stdlib_module_names


def environment(folder: Path, study: LoadedStudy | None = None) -> dict[str, Any]:
    """Return the software and the machine that made a result, with the commit of the repository at `folder`."""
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
        "environments": method_environments(study),
        "fingerprints": dict(fingerprints),
    }


def write_provenance(path: Path, provenance: Provenance) -> None:
    write_text(path, json.dumps(provenance, indent=2, ensure_ascii=False) + "\n")


def _git_commit(folder: Path) -> str | None:
    """Return the commit of a folder's git repository, if any. It ends in -dirty if tracked files have changed."""
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None


PRESENTING_KEYS = (
    "title",
    "aims",
    "per_replicate",
    "summaries",
    "failures",
    "null_value",
    "effects",
    "labels",
    "style",
    "tables",
    "figures",
    "published",
)
"""The keys that change nothing in replicates.parquet. The others, but for `shard` and `resources`, are the design."""
DESIGN_KEYS = [key for key in StudyKeys.model_fields if key not in (*PRESENTING_KEYS, "shard", "resources")]
_NO_PART_IN_NUMBERS = ("pyarrow", "matplotlib", "snakemake")


def written_provenance(layout: Layout) -> Provenance | None:
    """Return provenance.json, unless it is missing or damaged."""
    try:
        provenance: Provenance = json.loads(layout.provenance.read_bytes())
        return provenance if provenance["study"]["text"] and provenance["packages"] else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def read_provenance(layout: Layout) -> Provenance | None:
    """Return provenance.json if it belongs to replicates.parquet, and otherwise what that file says itself."""
    written = written_provenance(layout)
    with suppress(OSError, InputError):
        own = Results(layout.replicates).provenance
        if own and own["fingerprints"]["collect"] != (written or {}).get("fingerprints", {}).get("collect"):
            return own
    return written


# What made the numbers


def by_role(
    setups: Mapping[str, Any], generator: Any, methods: Mapping[str, Any], truths: Mapping[str | None, Any]
) -> dict[str, Any]:
    """Return a study's functions in one dict, under the role names that provenance.json uses, such as "setup x"."""
    roles = {f"setup {name}": setup for name, setup in setups.items()}
    roles["the generator"] = generator
    roles |= methods
    roles |= {f"the truth of {key}" if key else "the truth": truth for key, truth in truths.items()}
    return roles


def function_provenance(study: LoadedStudy) -> dict[str, Any]:
    """Return the provenance of a study's functions, inputs and file of cases, for a later run to compare."""
    roles = by_role(study.setups, study.generator, {method.key: method.use for method in study.methods}, study.truths)
    functions = {
        role: {
            "name": str(function),
            "fingerprint": function.code,
            "files": function.file_contents(),
            "parameters": list(function.parameters),
            "required": [name for name, is_required in function.parameters.items() if is_required],
            "takes_any": function.signature.takes_any,
            "doc": function.signature.doc,
        }
        for role, function in roles.items()
        if isinstance(function, UserFunction)
    }
    inputs = {name: given.content for name, given in study.inputs.items()}
    cases = {"file": study.cases_file, "rows": study.spelled["cases"]} if study.cases_file else None
    return {"functions": functions, "inputs": inputs, "cases": cases, "reserved_keys": list(ReservedKeys.model_fields)}


def requirements(study: LoadedStudy) -> str:
    """The text of requirements.txt: the Python packages that the study used, and those that they need."""
    modules = sorted(imported_packages(study).union(USED_BY_EVERY_STUDY) - {"leaveout"})
    pins = with_dependencies(package for module in modules for package in providers(module))
    others = [f"{name} {version}" for name, version in package_versions(study).items() if name not in modules]
    lines = [f"# Also needed, and not installed by this file: {listed(others, most=100)}."]
    lines += [f"{name}=={version}" for name, version in sorted(pins.items())]
    return "".join(f"{line}\n" for line in lines)


# What has changed


def changed_packages(study: LoadedStudy, provenance: Provenance) -> list[str]:
    """Describe each package whose version differs from that in the provenance, if it can change a number."""
    unused = set(_NO_PART_IN_NUMBERS) - imported_packages(study)
    then = provenance["packages"]
    changes = [
        f"{name} is {version}, and was {then[name]}"
        for name, version in package_versions(study).items()
        if name not in unused and then.get(name, version) != version
    ]
    for interpreter, own in method_environments(study).items():
        stored = provenance.get("environments", {}).get(interpreter, own)
        now, then = ({side["language"]: side["version"], **side["packages"]} for side in (own, stored))
        changes += [
            f"in {interpreter}, {name} is {now.get(name, 'absent')}, and was {then.get(name, 'absent')}"
            for name in now | then
            if now.get(name) != then.get(name)
        ]
    return changes


def changed_code(study: LoadedStudy, provenance: Provenance) -> Iterator[str]:
    """Describe each function and input that has changed. Results of format 1 record no code, so they give nothing."""
    now = function_provenance(study)
    has_new_packages = bool(changed_packages(study, provenance))
    for role, function in now["functions"].items():
        then = provenance.get("functions", {}).get(role)
        if then and then["fingerprint"] != function["fingerprint"]:
            files = [name for name, content in function["files"].items() if then["files"].get(name) != content]
            if files or not has_new_packages:
                yield f"{role}: {listed(files) or function['name']} changed"
    for name, content in now["inputs"].items():
        if provenance.get("inputs", {}).get(name, content) != content:
            yield f"the input {name} changed"
    if now["cases"] and provenance.get("cases") and now["cases"]["rows"] != provenance["cases"]["rows"]:
        yield f"{study.cases_file} changed"


def changed_design(text: str, replicates: object, provenance: Provenance) -> Iterator[str]:
    """Describe each change to the design. `text` is the study as it now stands, and `replicates` its count."""
    try:
        now = YAML(typ="safe", pure=True).load(text)
        then = YAML(typ="safe", pure=True).load(provenance["study"]["text"])
    except (YAMLError, ValueError):
        return
    for key in DESIGN_KEYS:
        if key == "methods":
            yield from _changed_methods(now[key], then[key])
        elif key != "replicates" and now.get(key) != then.get(key):
            yield f"`{key}` changed"
    if replicates != provenance["study"]["replicates"]:
        yield f"`replicates` is {replicates}, and was {provenance['study']['replicates']}"


def keys_of(method: Any) -> dict[str, Any]:
    """Return the keys of a method or a generator, which may be written as its `use` alone."""
    return method if isinstance(method, dict) else {"use": method}


def _design_of(method: Any) -> dict[str, Any]:
    """Return a method's keys, without those that change no replicate."""
    return {key: value for key, value in keys_of(method).items() if key not in ("fallback", "resources")}


def _changed_methods(now: dict[str, Any], then: dict[str, Any]) -> Iterator[str]:
    for name in now | then:
        if name not in then or name not in now:
            yield f"the method {name} is {'new' if name in now else 'gone'}"
        elif _design_of(now[name]) != _design_of(then[name]):
            yield f"the keys of {name} changed"


def count_of(study: LoadedStudy) -> object:
    """Return a study's `replicates` as provenance.json stores it: a number, or the keys of a target MCSE."""
    count = study.spec.replicates
    return count if isinstance(count, int) else count.model_dump()


def reasons_to_simulate(study: LoadedStudy, layout: Layout, *, keeps_all: bool = False) -> list[str]:
    """Return a line or two on why a study that has results must simulate, though it `keeps_all` of them or not."""
    provenance = read_provenance(layout)
    if provenance is None:
        return []
    packages = changed_packages(study, provenance)
    edits = [*changed_design(study.text, count_of(study), provenance), *changed_code(study, provenance)]
    if packages and not (edits or keeps_all):
        command = f"leaveout render {study.file}" if study.file else "study.render()"
        cure = f"To keep the stored numbers, stop this run: `{command}` makes the tables and figures from them."
        return [f"Simulating {study.name} again: {'; '.join(packages)}.", cure]
    reasons = [*edits, *packages] or ["its stored replicates are missing, damaged, or from another build of leaveout"]
    shown = reasons if len(reasons) <= 6 else [*reasons[:5], f"{len(reasons) - 5} more changes"]
    if keeps_all:
        return [f"Keeping what {study.name} has, and simulating the rest: {'; '.join(shown)}."]
    return [f"Simulating {study.name} again: {'; '.join(shown)}."]
