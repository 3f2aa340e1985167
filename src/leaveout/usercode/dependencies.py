"""The fingerprint of a user's function: its code, and all the code that could change what it does.

Only syntax trees count, so comments, docstrings and layout do not.
"""

import ast
import os
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder
from itertools import takewhile
from pathlib import Path

from leaveout.files.fingerprints import LIBRARY, build, content, fingerprint, own_code, version
from leaveout.study.layout import RESULTS
from leaveout.usercode.modules import is_installed
from leaveout.usercode.statements import (
    Import,
    attributes,
    has_formula,
    has_variables,
    needed,
    read_statements,
    side_effects,
    unordered_imports,
)

_LOADING = frozenset({"__import__", "import_module", "spec_from_file_location", "run_path", "run_module", "exec"})


class Dependencies:
    """Those of some names in a file. `search` has the folders of the user's own modules.

    `words` are settings, which count as names if the code may build a model's formula from them.
    `data` are the files that it reads as it loads.
    """

    def __init__(
        self, path: Path, names: set[str], words: set[str], search: Sequence[str], data: Sequence[Path]
    ) -> None:
        self._search, self._files, self._is_open_ended = search, set[Path](), False
        self._code: list[str] = []
        self.packages: set[str] = set()
        """The installed modules that it imports, by their full names."""
        self.modules: dict[str, Path] = {}
        """The user's own that it imports, by their top-level names."""

        self.sources: dict[Path, str] = {}
        """The content of each file that the fingerprint comes from; or nothing, if a new file could change it."""

        statements, is_local = self._read(path), partial(self._is_local, path)
        used = needed(statements, names, is_local)
        self._add(needed(statements, names | words, is_local) if words and has_formula(used) else used, path)
        self._add_side_effects(statements, path, {path})
        for file in data:
            self._add_file(file)
        if self._is_open_ended:
            self._code += [content(other) for other in _python_files(path.parent) if other != path]
            self.sources = {}

    def _imported_files(self, path: Path, statement: ast.stmt) -> list[Path]:
        return [file for module in _imports(statement, path, self._search) for file in _local_files(*module)]

    def _is_local(self, path: Path, statement: ast.stmt) -> bool:
        return bool(self._imported_files(path, statement))

    def _is_shared(self, path: Path, statement: ast.stmt) -> bool:
        """Whether it imports a module that the function uses too, and that has something to change."""
        used = [file for file in self._imported_files(path, statement) if file in self._files and file.suffix == ".py"]
        return any(has_variables(read_statements(file)) for file in used)

    def _add_side_effects(self, statements: list[ast.stmt], path: Path, seen: set[Path]) -> None:
        """Of the user's modules that load with the file, although the function does not use them."""
        loaded = {file for own in statements if isinstance(own, Import) for file in self._imported_files(path, own)}
        for file in sorted(loaded):
            if file.suffix == ".py" and file not in seen | self._files:
                seen.add(file)
                inner = self._read(file)
                self._add(side_effects(inner, partial(self._is_local, file), partial(self._is_shared, file)), file)
                self._add_side_effects(inner, file, seen)

    def _read(self, path: Path) -> list[ast.stmt]:
        self.sources[path] = content(path)  # first, so that an edit in between shows as one
        return read_statements(path)

    @property
    def fingerprint(self) -> str:
        tops = sorted({name.partition(".")[0] for name in self.packages} - set(sys.stdlib_module_names))
        return fingerprint(self._code, [own_code(LIBRARY) if top == "leaveout" else build(top) for top in tops])

    def _add(self, statements: list[ast.stmt], path: Path) -> None:
        imports = unordered_imports(statements)
        self._code += [*sorted(map(ast.dump, imports)), *(ast.dump(own) for own in statements if own not in imports)]
        for statement in statements:
            names = {part.id for part in ast.walk(statement) if isinstance(part, ast.Name)}
            self._is_open_ended |= bool((names | attributes(statement)) & _LOADING)
        for module, folders in sorted(own for each in statements for own in _imports(each, path, self._search)):
            top, files = module.partition(".")[0], list(_local_files(module, folders))
            if folders is not self._search:
                inits = (folder / "__init__.py" for folder in [Path(folders[0]), *Path(folders[0]).parents])
                files += takewhile(Path.is_file, inits)
            elif files:
                self.modules[top] = files[0]
            else:
                self.packages.add(module)
                # One that is nowhere yet must be put on the path while the function runs.
                self._is_open_ended |= top not in sys.stdlib_module_names and not version(top)
            for file in files:
                self._add_file(file)

    def _add_file(self, path: Path) -> None:
        if path not in self._files:
            self._files.add(path)
            if path.suffix == ".py":
                self._add(self._read(path), path)
            else:
                self.sources[path] = content(path)
                self._code.append(self.sources[path])


def _imports(statement: ast.stmt, path: Path, search: Sequence[str]) -> Iterator[tuple[str, Sequence[str]]]:
    """Each module that the statement might import, and where to look for it."""
    for node in ast.walk(statement):
        if isinstance(node, ast.Import):
            yield from ((alias.name, search) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            folders = (str(path.parents[node.level - 1]),) if node.level else search
            prefix = f"{node.module}." if node.module else ""
            yield from ((prefix + alias.name, folders) for alias in node.names)


def _local_files(module: str, folders: Sequence[str]) -> Iterator[Path]:
    """The files that importing the module runs, unless it is an installed package's."""
    if module.partition(".")[0] == "leaveout":
        return
    for depth, part in enumerate(module.split(".")):
        if part == "*" and depth:  # `__all__` may name any of a package's modules
            yield from sorted(own for folder in folders for own in Path(folder).rglob("*.py"))
            return
        if spec := PathFinder.find_spec(part, folders):
            folders = [str(Path(folder, part)) for folder in folders if Path(folder, part).is_dir()]
        elif depth == 0 and (spec := _editable(part)):
            folders = list(spec.submodule_search_locations or [])
        else:
            return
        if spec.origin:
            yield Path(spec.origin)


def _editable(name: str) -> ModuleSpec | None:
    """`pip install -e` may leave a package off the path, and add a finder for it."""
    for finder in [own for own in sys.meta_path if own is not PathFinder and name not in sys.stdlib_module_names]:
        if (spec := finder.find_spec(name, None)) and spec.has_location and not is_installed(str(spec.origin)):
            return spec
    return None


def _python_files(top: Path) -> Iterator[Path]:
    """All that a function could load by a name that it works out, but for environments and results."""
    for folder, inner, files in os.walk(top):
        is_environment = "pyvenv.cfg" in files or "conda-meta" in inner
        inner[:] = [] if is_environment else sorted(own for own in inner if own[0] != "." and own != RESULTS.name)
        yield from (Path(folder, name) for name in sorted(files) if name.endswith(".py"))
