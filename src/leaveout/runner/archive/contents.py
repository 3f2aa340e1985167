"""The files of a study that go into its archive, and the name of each there.

Files keep their places relative to each other, so code that finds them by a relative path runs unchanged.
"""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

from leaveout.errors import InputError
from leaveout.fingerprints import files_under, portable
from leaveout.reporting.layout import RESULTS, file_name
from leaveout.runner.archive.environments import own_environments
from leaveout.runner.archive.manifest import MANIFEST, Manifest
from leaveout.runner.archive.packages import r_descriptions
from leaveout.simulation.functions.modules import is_installed, users_folders
from leaveout.simulation.functions.pickled import LiveFunction, LiveValue, Pickle
from leaveout.simulation.functions.protocol import UserFunction
from leaveout.simulation.functions.python import PythonFunction
from leaveout.simulation.functions.sources import local_files
from leaveout.study.pickled import SOURCE, SUFFIX, PickledStudy, PickledValue, replaced
from leaveout.study.study import LoadedStudy

README = "README.md"
REQUIREMENTS = "requirements.txt"
RENV_LOCK = "renv.lock"


def normal(path: Path) -> Path:
    """Return a path as absolute and without `..`. Its links are not followed."""
    return Path(os.path.abspath(path))  # noqa: PTH100


def code_files(function: UserFunction) -> list[Path]:
    return list(map(normal, function.sources.keys() - r_descriptions([function])))


def files_read(function: UserFunction) -> list[Path]:
    """Return the data files that a function opens by itself, as it loads or when it is called."""
    record = function.record
    recorded = [record.folder / name for name, _ in record.entries(function.code)] if record else []
    return [normal(path) for path in [*function.data_files, *recorded] if path.is_file()]


def _read_by_pickles(study: LoadedStudy) -> set[Path]:
    """Return the data files that the user's modules read as the pickles of a study from Python import them."""
    live: list[LiveFunction | LiveValue] = [own for own in study.functions if isinstance(own, LiveFunction)]
    values = [study.spec.grid, study.spec.cases, study.spec.constants, [method.options for method in study.methods]]
    replaced(values, LiveValue, live.append)
    return {normal(path) for own in live for path in own.examined.all_read if path.is_file()}


class Contents:
    """A study's own files. `file` is the study's, which is a pickle if the study is from Python."""

    def __init__(self, study: LoadedStudy, file: Path) -> None:
        self._study = study
        self._folder = study.folder.resolve()
        self.file = self._folder / file.name
        self.sources: dict[Path, Path] = {}
        """The file or empty folder to copy, by the path at which the archived study looks for it."""
        self.pickled: PickledStudy | None = None
        """A study from Python, with the paths that it has in the archive."""
        self.modules = {module for function in study.functions for module in function.imports}
        """The installed modules that it imports."""
        self.environments = own_environments(study)
        self._code = {path for function in study.functions for path in code_files(function)}
        self._import_folders: set[Path] = set()

        if file.suffix == SUFFIX:
            self._add_pickled(PickledStudy.read(file))
        else:
            self.sources[self.file] = file
            for place, given in _named_files(dict(study.spec) | {"cases": study.cases_file}):
                self._add_named(place, given, given)
        self._on_path = sorted(self._folders_on_path())
        read = {path for function in study.functions for path in files_read(function)} | _read_by_pickles(study)
        read -= self.sources.keys()
        for path in sorted(read | self._code):
            self._require_publishable(path, is_code=path in self._code)
            self.sources[path] = path

        # Python opens a relative path from the working folder, wherever the study is.
        may_need_cwd = read or not all(path.is_relative_to(self._folder) for path in self._code)
        self.working_folder = Path.cwd() if may_need_cwd and self._is_near(Path.cwd()) else self._folder
        self._top = self._common_folder()
        self._aliases = self._neutral_names()

    def name(self, path: Path) -> Path:
        """Return the place of a path in the archive."""
        steps = takewhile(lambda step: step != self._top, [path, *path.parents])
        return Path(*reversed([self._aliases.get(step, step.name) for step in steps]))

    def from_working_folder(self, path: Path) -> str:
        return Path(os.path.relpath(self.name(path), self.name(self.working_folder))).as_posix()

    @property
    def text(self) -> str:
        """The study's keys as the archive has them."""
        if not self.pickled:
            return self._study.text
        return str(replaced(self.pickled.keys, PickledValue, lambda value: [value.pickled.name, value.plain]))

    @property
    def manifest(self) -> Manifest:
        folders = list(map(self.from_working_folder, self._on_path))
        return Manifest(self.name(self.working_folder).as_posix(), self.from_working_folder(self.file), folders)

    # The files

    def _add_named(self, place: tuple[str, ...], given: str, archived: str) -> None:
        """Add a file or a folder that a key names as `given`, and that the archived study names as `archived`."""
        if Path(archived).is_absolute():
            cure = f"Write it from the study file's folder, as {os.path.relpath(given, self._folder)}."
            raise self._study.places.error(place, f"{given} is a path of this machine, and cannot be archived. {cure}")
        source = self._folder / given
        target = normal(self._folder / archived)
        files = list(files_under(source)) if source.is_dir() else []
        self.sources |= {target / file.relative_to(source): file for file in files} or {target: source}

    def _require_publishable(self, path: Path, *, is_code: bool) -> None:
        if not self._is_near(path):
            cure = "Move it nearer, or install it as a package." if is_code else "Name it under `inputs`."
            raise InputError(f"the study uses {path}, which is too far from {self._folder} to be archived. {cure}")
        steps = Path(os.path.relpath(path, self._folder)).parts
        if not is_code and any(step.startswith(".") and step != ".." for step in steps):
            raise InputError(
                f"a function reads the hidden file {path}, which may hold a password. If a referee is to have it, name "
                "it under `inputs`."
            )

    def _is_near(self, path: Path) -> bool:
        """Return whether fingerprints know a path by its way from the study's folder."""
        return not Path(portable(str(path), self._folder)).is_absolute()

    def _folders_on_path(self) -> Iterator[Path]:
        """Yield the folders from which a file's modules come through PYTHONPATH, or through `pip install -e`."""
        for function in self._study.functions:
            if isinstance(function, PythonFunction):
                for name, file in function.dependencies.sources.modules.items():
                    folder = _import_folder(normal(file), users_folders())
                    is_given = folder in (self._folder, function.origin.path.parent)
                    if folder and not is_given and Path(normal(file).relative_to(folder).parts[0]).stem == name:
                        yield folder

    # A study from Python

    def _add_pickled(self, study: PickledStudy) -> None:
        keys = replaced(study.keys, PickledValue, lambda value: replace(value, pickled=self._moved(value.pickled)))
        for place, given in _named_files(keys):
            # These paths are often absolute. Only the content counts, so a file from elsewhere can be brought in.
            path = normal(self._folder / given)
            inside = self._folder / "inputs" / file_name(place[-1]) / path.name
            archived = (path if path.is_relative_to(self._folder) else inside).relative_to(self._folder).as_posix()
            self._add_named(place, given, archived)
            (keys[place[0]] if len(place) > 1 else keys)[place[-1]] = archived
        for method in keys["methods"].values():
            for key in {"use", "python", "rscript"}.intersection(method if isinstance(method, dict) else ()):
                method[key] = method[key] and method[key].removeprefix(f"{self._folder}{os.sep}")
        functions = {text: replace(own, pickled=self._moved(own.pickled)) for text, own in study.functions.items()}
        self.pickled = replace(study, folder=self._folder, keys=keys, functions=functions)

    def _moved(self, pickled: Pickle) -> Pickle:
        """Add a pickle with the user's modules that it needs. Return it as the archive has it."""
        folder = self._folder / f"{self._study.name}.pickles"
        self.sources |= {folder / name: pickled.file.with_name(name) for name in (pickled.file.name, SOURCE)}
        self.modules |= pickled.dependencies.imports
        sources = pickled.dependencies.sources
        files = set(map(normal, sources.hashes))
        self._code |= files
        needed = set(filter(None, (_import_folder(file, pickled.path) for file in files)))
        self._import_folders |= needed
        path = tuple(sorted(map(str, needed)))
        # In one order, whatever the hash seed of the session.
        hashes, imports = dict(sorted(sources.hashes.items())), dict(sorted(sources.imports.items()))
        sources = replace(sources, folders=path, hashes=hashes, imports=imports, modules={})
        dependencies = replace(pickled.dependencies, sources=sources)
        file = folder / pickled.file.name
        return replace(pickled, file=file, folder=self._folder, path=path, dependencies=dependencies)

    # The names

    def _common_folder(self) -> Path:
        """Return the folder that becomes the archive's top. No file of the study's may clash with one that is added."""
        folders = [self._folder, self.working_folder, *self._on_path, *self._import_folders]
        homes = [own.home for own in self.environments if own.home]
        top = Path(os.path.commonpath([*folders, *(path.parent for path in [*self.sources, *homes])]))
        for path in self.sources:
            if path.is_relative_to(self.working_folder / RESULTS / self._study.name):
                raise InputError(f"the study uses {path}, which is where its results go. Move that file.")
        added = {name.casefold() for name in (README, REQUIREMENTS, RENV_LOCK, MANIFEST)}
        added |= {own.file for own in self.environments}
        clashes = any(path.relative_to(top).as_posix().casefold() in added for path in self.sources)
        return top.parent if clashes else top

    def _neutral_names(self) -> dict[Path, str]:
        """Return other names for the folders that lead down to the study's, since one may be the author's name.

        A folder that the study or its code names in a path keeps its own.
        """
        text = "\n".join([self.text, *(path.read_text("utf-8", "replace") for path in self._code)])
        base = Path(os.path.commonpath([self._folder, self.working_folder]))
        aliases = {}
        for folder in takewhile(lambda folder: folder != self._top, [base, *base.parents]):
            is_named = re.search(rf"(?<![\w-]){re.escape(folder.name)}(/|\.\w|['\"])", text)
            is_taken = any(path.is_relative_to(folder.with_name("study")) for path in self.sources)
            if not (is_named or is_taken):
                aliases[folder] = "study"
        return aliases


def _named_files(keys: dict[str, Any]) -> Iterator[tuple[tuple[str, ...], str]]:
    """Yield the place and the path of each data file that a study's keys name."""
    yield from ((("inputs", name), given) for name, given in (keys.get("inputs") or {}).items())
    yield from (((key,), keys[key]) for key in ("published", "cases") if isinstance(keys.get(key), str))


def _import_folder(file: Path, path: Iterable[str]) -> Path | None:
    """Return the folder from which a user's module is imported: the nearest on `path`, or that of `pip install -e`."""
    folders = [normal(Path(folder)) for folder in path if not is_installed(folder)]
    packages = list(takewhile(lambda folder: (folder / "__init__.py").is_file(), file.parents))
    top = packages[-1] if packages else file.with_suffix("")
    if any(local_files(top.name, [])):
        folders.append(top.parent)
    return max(filter(file.is_relative_to, folders), key=lambda folder: len(folder.parts), default=None)
