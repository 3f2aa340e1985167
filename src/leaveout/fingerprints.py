"""Fingerprints: short names for everything that a result depends on."""

import ast
import dataclasses
import hashlib
import importlib.metadata
import json
import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).parent

# The files of leaveout that decide a shard's numbers. A release that leaves them alone keeps those shards.
_RESAMPLING = "resampling/*.py"
SHARD_CODE = ("fingerprints.py", "parquet.py", "simulation/*.py", "simulation/functions/*.py")
"""The code for streams, calls and storage: all that the shards of users' own functions rest on."""
R_CODE = ("simulation/sessions/*.py", "simulation/r/*.py", "simulation/r/*.R")
ENVIRONMENT_CODE = ("simulation/sessions/*.py", "simulation/environments/*.py")
BUILTIN_CODE = ("formula/**/*.py", _RESAMPLING, "study/builtin_*.py")
LIBRARY_CODE = ("formula/**/*.py", _RESAMPLING, "reporting/summaries/*.py")
"""The code that counts for a user's function that imports leaveout."""


def fingerprint(*parts: Any) -> str:
    """Return a short hash of plain values and dataclasses. A field with `compare=False` does not count."""
    text = json.dumps(parts, default=_as_plain_value)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def _as_plain_value(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.compare]
        return [type(value).__name__, {name: getattr(value, name) for name in names}]
    if hasattr(value, "model_dump"):
        return dict(value)  # model_dump would take in every field of the dataclasses inside it
    raise TypeError(f"{value!r} has no fingerprint")


# Files


def content_hash(path: Path) -> str:
    """Return a short hash of a file's bytes, or of the names and bytes of a folder's files."""
    if path.is_dir():
        return fingerprint([(file.relative_to(path).as_posix(), content_hash(file)) for file in files_under(path)])
    with path.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()[:20]


def portable(text: str, folder: Path) -> str:
    """Make the paths in a text relative to a study's folder, so that it is the same in a copy of the project.

    >>> [portable(text, Path("/a/b")) for text in ("/a/b/c.csv", "/a/data", "/data", "sh /a/b/fit.sh")]
    ['c.csv', '../data', '/data', 'sh ./fit.sh']
    """
    if text.startswith(os.path.join(*folder.parts[:2], "")) or text in map(str, folder.parents[:-1]):  # noqa: PTH118
        return os.path.relpath(text, folder)
    return text.replace(str(folder), ".")


def write_times(path: Path) -> list[tuple[int, int]]:
    """When a file, or each file of a folder, was last written. Unlike a hash, this shows an undone edit."""
    files = files_under(path) if path.is_dir() else [path]
    states = [file.stat() for file in files if file.exists()]
    return [(state.st_mtime_ns, state.st_ctime_ns) for state in states]


def files_under(folder: Path, seen: set[Path] | None = None) -> Iterator[Path]:
    """Yield the files under a folder, outside `__pycache__`. Links are followed, but each folder comes once."""
    seen = set() if seen is None else seen
    seen.add(folder.resolve())
    for path in sorted(folder.iterdir()):
        if path.is_file():
            yield path
        elif path.is_dir() and path.name != "__pycache__" and path.resolve() not in seen:
            yield from files_under(path, seen)


# Code


def code_hash(path: Path) -> str:
    """Return a hash of a Python file's syntax tree, or of any other file's bytes."""
    if path.suffix == ".py":
        with suppress(SyntaxError, ValueError):
            return fingerprint(ast.dump(syntax_tree(path.read_bytes())))
    return content_hash(path)


def syntax_tree(source: bytes | str, file: str = "<unknown>") -> ast.Module:
    """Parse Python code into a tree without its comments, docstrings and layout."""
    tree = ast.parse(source, file)
    _drop_docstrings(tree)
    return tree


def _drop_docstrings(node: ast.AST) -> None:
    if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef):
        node.body = [statement for statement in node.body if not _is_bare_constant(statement)] or [ast.Pass()]
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.expr):
            _drop_docstrings(child)


def _is_bare_constant(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


@cache
def code_of(patterns: tuple[str, ...]) -> str:
    """Return a hash of the files of leaveout that match some patterns, and of the versions under their arithmetic."""
    files = [file for pattern in patterns for file in sorted(PACKAGE.glob(pattern))]
    scipy = version("scipy") if _RESAMPLING in patterns else ""
    return fingerprint([content_hash(file) for file in files], _foundations(), scipy)


@cache
def all_code() -> str:
    """Return a hash of all of leaveout's code as this process found it, with Python's, NumPy's and SciPy's versions.

    That is quick to compute, and serves for results that are cheap to make again.
    """
    code = [path for path in sorted(PACKAGE.iterdir()) if path.name not in ("_bundle", "__pycache__")]
    return fingerprint([(path.name, content_hash(path)) for path in code], _foundations(), version("scipy"))


def _foundations() -> list[Any]:
    return [sys.version_info[:2], version("numpy")]


# Installed packages


@cache
def version(module: str) -> str:
    """Return the version of the installed package that provides a top-level module, or an empty string."""
    return " ".join(sorted(package.version for package in providers(module)))


@cache
def build(module: str) -> str:
    """The fingerprint of the package that provides a top-level module, with SciPy's version if it needs that.

    One that was installed from a folder may change under one version, so its files' hashes count too.
    """
    from_folders = [package for package in providers(module) if package.read_text("direct_url.json")]
    scipy = version("scipy") if "scipy" in with_dependencies(providers(module)) else ""
    return fingerprint(version(module), scipy, [package.read_text("RECORD") for package in from_folders])


def with_dependencies(packages: Iterable[importlib.metadata.Distribution]) -> dict[str, str]:
    """The version of each package, and of all that they need in turn, by name."""
    pins: dict[str, str] = {}
    asked: set[str] = set()
    waiting = list(packages)
    while waiting:
        metadata = waiting.pop().metadata
        name = _normalised(metadata["Name"])
        if name in pins or name == "leaveout":
            continue
        pins[name] = metadata["Version"]
        needed = names_needed(metadata)
        for other in needed - asked:
            waiting += islice(importlib.metadata.distributions(name=other), 1)
        asked |= needed
    return pins


def names_needed(metadata: Any) -> set[str]:
    """Return the names of the packages that a package needs itself, without its extras, from its metadata."""
    requirements = [text for text in metadata.get_all("Requires-Dist", []) if not re.search(r"\bextra *==", text)]
    return {_normalised(re.split(r"[^\w.-]", text)[0]) for text in requirements}


def _normalised(package: str) -> str:
    return re.sub(r"[-_.]+", "-", package).lower()


@cache
def providers(module: str) -> list[importlib.metadata.Distribution]:
    try:
        return [importlib.metadata.distribution(module)]
    except importlib.metadata.PackageNotFoundError:
        return [importlib.metadata.distribution(name) for name in _distributions().get(module, [])]


_distributions = cache(importlib.metadata.packages_distributions)
