"""Fingerprints: short names for everything that a result depends on."""

import dataclasses
import hashlib
import importlib.metadata
import json
import sys
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).parents[1]
LIBRARY = ("formula", "resampling", "summaries")
SIMULATION = ("formula", "resampling", "methods", "simulation", "usercode", "files")
EVERYTHING = (".",)


def fingerprint(*parts: Any) -> str:
    """Of plain values and dataclasses. A field with `compare=False` does not count."""
    return hashlib.sha256(json.dumps(parts, default=_plain).encode()).hexdigest()[:20]


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        own = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.compare}
        return [type(value).__name__, own]
    if hasattr(value, "model_dump"):
        return value.model_dump()
    raise TypeError(f"{value!r} has no fingerprint")


def content(path: Path) -> str:
    """Of a file's bytes, or of the names and bytes of a folder's files."""
    if path.is_dir():
        return fingerprint([(own.relative_to(path).as_posix(), content(own)) for own in _files(path, set())])
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:20]


def _files(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """Through links too, but each folder once."""
    seen.add(folder.resolve())
    for path in sorted(folder.iterdir()):
        if path.is_file():
            yield path
        elif path.is_dir() and path.name != "__pycache__" and path.resolve() not in seen:
            yield from _files(path, seen)


@cache
def own_code(parts: tuple[str, ...]) -> str:
    """Of some of this package's source, as this process loaded it, and of what its arithmetic stands on."""
    python = ".".join(map(str, sys.version_info[:2]))
    return fingerprint([content(PACKAGE / part) for part in parts], python, version("numpy"), version("scipy"))


@cache
def version(module: str) -> str:
    """Of the installed package that provides a top-level module."""
    return " ".join(sorted(own.version for own in _providers(module)))


@cache
def build(module: str) -> str:
    """The version; and for a package installed from a folder, which may change under one version, its files' hashes."""
    records = [own.read_text("RECORD") for own in _providers(module) if own.read_text("direct_url.json")]
    return fingerprint(version(module), records)


@cache
def _providers(module: str) -> list[importlib.metadata.Distribution]:
    try:
        return [importlib.metadata.distribution(module)]
    except importlib.metadata.PackageNotFoundError:
        return [importlib.metadata.distribution(name) for name in _distributions().get(module, [])]


@cache
def _distributions() -> Mapping[str, list[str]]:
    return importlib.metadata.packages_distributions()
