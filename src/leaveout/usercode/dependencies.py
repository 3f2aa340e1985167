"""The fingerprint of a Python function: its code, and all the code that could change what it does.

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

from leaveout.files.fingerprints import LIBRARY_CODE, build, code_of, content, fingerprint, version
from leaveout.usercode.modules import is_installed
from leaveout.usercode.statements import (
    Import,
    attributes,
    counted_for,
    in_fixed_order,
    read_statements,
    side_effects,
    texts,
)

LOADING = frozenset({"__import__", "import_module", "spec_from_file_location", "run_path", "run_module", "exec"})
"""Code that uses one of these may load any file."""


class Dependencies:
    """Gathers the code that a function depends on. `search` has the folders of the user's own modules."""

    def __init__(self, search: Sequence[str]) -> None:
        self._search = search
        self._code: list[str] = []
        self._whole_files: set[Path] = set()
        self._is_open_ended = False
        self.packages: set[str] = set()
        """The installed modules that it imports, by their full names."""
        self.modules: dict[str, Path] = {}
        """The user's own that it imports, by their top-level names."""
        self.sources: dict[Path, str] = {}
        """The content of each file that the fingerprint comes from; or nothing, if a new file could change it."""
        self.texts: set[str] = set()
        """The strings in that code, which may name files."""

    @property
    def fingerprint(self) -> str:
        tops = sorted({name.partition(".")[0] for name in self.packages} - set(sys.stdlib_module_names))
        return fingerprint(self._code, [code_of(LIBRARY_CODE) if top == "leaveout" else build(top) for top in tops])

    @property
    def is_plain_python(self) -> bool:
        """Whether the code reads only .py files as it loads, and names all its imports. Then `packages` is complete."""
        return not self._is_open_ended and all(path.suffix == ".py" for path in self.sources)

    def has_same_sources(self) -> bool:
        """Whether the files are as they were read. That is quicker than to work out the fingerprint again."""
        return bool(self.sources) and all(content(path) == planned for path, planned in self.sources.items())

    def add_names(self, path: Path, names: set[str], words: set[str]) -> None:
        """What some names of a file depend on. `words` count as names if the code may build a formula from them."""
        statements = self._read(path)
        is_local = partial(self._is_local, path)
        counted = counted_for(statements, names, is_local)
        if words and any("~" in text for statement in counted for text in texts(statement)):
            counted = counted_for(statements, names | words, is_local)
        self.add_statements(counted, path)
        self._add_side_effects(statements, path, {path})

    def add_file(self, path: Path) -> None:
        """All of a module, or of a data file."""
        if path in self._whole_files:
            return
        self._whole_files.add(path)
        if path.suffix == ".py":
            self.add_statements(self._read(path), path)
        else:
            self.sources[path] = content(path)
            self._code.append(self.sources[path])

    def add_statements(self, statements: list[ast.stmt], path: Path) -> None:
        """Some statements of a file, and all that they import."""
        self._code += in_fixed_order(statements)
        imports: list[tuple[str, Sequence[str]]] = []
        for statement in statements:
            names = {part.id for part in ast.walk(statement) if isinstance(part, ast.Name)}
            self._is_open_ended |= bool((names | attributes(statement)) & LOADING)
            self.texts |= texts(statement)
            imports += _imports(statement, path, self._search)
        for module, folders in sorted(imports):
            for file in self._note_import(module, folders):
                self.add_file(file)

    def add_neighbours(self, path: Path) -> None:
        """Every other Python file under the file's folder, if the code loads modules by names that it works out."""
        if self._is_open_ended:
            self._code += [content(other) for other in _python_files(path.parent) if other != path]
            self.sources = {}

    def _read(self, path: Path) -> list[ast.stmt]:
        self.sources[path] = content(path)  # first, so that an edit in between shows as one
        return read_statements(path)

    def _note_import(self, module: str, folders: Sequence[str]) -> list[Path]:
        """Gives the user's files that the import runs."""
        top = module.partition(".")[0]
        files = list(local_files(module, folders))
        is_relative = folders is not self._search
        if is_relative:
            package = Path(folders[0])
            files += takewhile(Path.is_file, (folder / "__init__.py" for folder in [package, *package.parents]))
        elif files:
            self.modules[top] = files[0]
        else:
            self.packages.add(module)
            # One that is nowhere yet must be put on the path while the function runs.
            self._is_open_ended |= top not in sys.stdlib_module_names and not version(top)
        return files

    def _imported_files(self, path: Path, statement: ast.stmt) -> list[Path]:
        imports = _imports(statement, path, self._search)
        return [file for module, folders in imports for file in local_files(module, folders)]

    def _is_local(self, path: Path, statement: ast.stmt) -> bool:
        return bool(self._imported_files(path, statement))

    def _add_side_effects(self, statements: list[ast.stmt], path: Path, seen: set[Path]) -> None:
        """Of the user's modules that load with the file, although the function does not use them."""
        imports = [statement for statement in statements if isinstance(statement, Import)]
        for file in sorted({file for statement in imports for file in self._imported_files(path, statement)}):
            if file.suffix == ".py" and file not in seen | self._whole_files:
                seen.add(file)
                its_statements = self._read(file)
                self.add_statements(side_effects(its_statements, partial(self._is_local, file)), file)
                self._add_side_effects(its_statements, file, seen)


def _imports(statement: ast.stmt, path: Path, search: Sequence[str]) -> Iterator[tuple[str, Sequence[str]]]:
    """Each module that the statement might import, and where to look for it."""
    for node in ast.walk(statement):
        if isinstance(node, ast.Import):
            yield from ((alias.name, search) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            folders = (str(path.parents[node.level - 1]),) if node.level else search
            prefix = f"{node.module}." if node.module else ""
            yield from ((prefix + alias.name, folders) for alias in node.names)


def local_files(module: str, folders: Sequence[str]) -> Iterator[Path]:
    """The files that importing the module runs, unless it is an installed package's."""
    if module.partition(".")[0] == "leaveout":
        return
    for depth, part in enumerate(module.split(".")):
        if part == "*" and depth:  # `__all__` may name any of a package's modules
            yield from sorted(file for folder in folders for file in Path(folder).rglob("*.py"))
            return
        spec = PathFinder.find_spec(part, folders)
        if spec:
            folders = [str(Path(folder, part)) for folder in folders if Path(folder, part).is_dir()]
        else:
            spec = None if depth else _editable(part)
            if not spec:
                return
            folders = list(spec.submodule_search_locations or [])
        if spec.origin:
            yield Path(spec.origin)


def _editable(name: str) -> ModuleSpec | None:
    """`pip install -e` may leave a package off the path, and add a finder for it."""
    if name in sys.stdlib_module_names:
        return None
    for finder in sys.meta_path:
        spec = None if finder is PathFinder else finder.find_spec(name, None)
        if spec and spec.has_location and not is_installed(str(spec.origin)):
            return spec
    return None


def _python_files(top: Path) -> Iterator[Path]:
    """All that a function could load by a name that it works out, but for environments and results."""
    for folder, subfolders, files in os.walk(top):
        if "pyvenv.cfg" in files or "conda-meta" in subfolders:
            subfolders.clear()
        subfolders[:] = sorted(name for name in subfolders if not name.startswith(".") and name != "results")
        yield from (Path(folder, name) for name in sorted(files) if name.endswith(".py"))
