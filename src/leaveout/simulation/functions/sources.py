"""The user's files that an import runs, and their top-level statements."""

import ast
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from importlib.machinery import ModuleSpec, PathFinder
from itertools import takewhile
from pathlib import Path

from leaveout.fingerprints import code_hash, content_hash, fingerprint, syntax_tree
from leaveout.simulation.functions.modules import is_installed

_DEFINITIONS = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef | ast.Import | ast.ImportFrom | ast.Pass


@dataclass
class Sources:
    """Some of the user's files, with all that they import. `folders` are those on the path that hold such files."""

    folders: Sequence[str]
    hashes: dict[Path, str] = field(default_factory=dict)
    """The hash of each file, as it was read."""
    whole: set[Path] = field(default_factory=set)
    """The files in which every statement counts. In the others only the `actions` do."""
    modules: dict[str, Path] = field(default_factory=dict)
    """The user's modules, by their top-level names."""
    imports: dict[Path, set[str]] = field(default_factory=dict)
    """The installed modules that each file imports."""

    def add(self, path: Path, *, is_whole: bool = False) -> None:
        if path in (self.whole if is_whole else self.hashes):
            return
        self.hashes.setdefault(path, content_hash(path))  # first, so that an edit from now on shows
        if is_whole or path.suffix != ".py":
            self.whole.add(path)
        if path.suffix == ".py":
            tree = ast.Module(list(_statements(path)), [])
            self.imports[path] = self.add_imports(tree, path, is_whole=is_whole)

    def add_imports(self, code: ast.AST, path: Path, *, is_whole: bool) -> set[str]:
        """Add the user's files that some code in `path` imports. Return the installed modules that it imports."""
        installed = set()
        for module, level in imported_names(code):
            if level:
                package = path.parents[level - 1]
                parents = takewhile(Path.is_file, (folder / "__init__.py" for folder in [package, *package.parents]))
                files = [*local_files(module, [str(package)]), *parents]
            elif files := list(local_files(module, self.folders)):
                self.modules[module.partition(".")[0]] = files[0]
            else:
                installed.add(module)
            for file in files:
                self.add(file, is_whole=is_whole)
        return installed

    def fingerprint(self) -> str:
        """Return the fingerprint of the statements that count, as the files now have them."""
        counted = [code_hash(path) for path in self.whole]
        counted += [fingerprint(list(map(ast.dump, found))) for found in map(actions, self.imports) if found]
        return fingerprint(sorted(counted))

    def are_untouched(self) -> bool:
        return all(path.is_file() and content_hash(path) == planned for path, planned in self.hashes.items())


def actions(path: Path) -> list[ast.stmt]:
    """The top-level statements of a file that are no definitions, imports or assignments to plain names."""
    return [statement for statement in _statements(path) if not _only_gives_names(statement)]


def unfilled_arrays(path: Path) -> set[str]:
    """Return the variables that a file makes with `np.empty`, and leaves for its functions to fill."""
    names: set[str] = set()
    for statement in _statements(path):
        if not isinstance(statement, _DEFINITIONS):
            names -= {node.id for node in ast.walk(statement) if isinstance(node, ast.Name)}
        match statement:
            case ast.Assign([ast.Name(name)], ast.Call(maker)) | ast.AnnAssign(ast.Name(name), _, ast.Call(maker)):
                if ast.unparse(maker).rpartition(".")[2] in ("empty", "empty_like"):
                    names.add(name)
    return names


def _only_gives_names(statement: ast.stmt) -> bool:
    match statement:
        case ast.Assign(targets):
            parts = [part for target in targets for part in ast.walk(target)]
            return not any(isinstance(part, ast.Attribute | ast.Subscript) for part in parts)
        case ast.AnnAssign(ast.Name()):
            return True
    return isinstance(statement, _DEFINITIONS)


def _statements(path: Path) -> tuple[ast.stmt, ...]:
    """Return the top-level statements that an import runs, without docstrings. They are shared, so change none."""
    return _parsed_statements(path.read_bytes(), str(path))


@lru_cache
def _parsed_statements(source: bytes, file: str) -> tuple[ast.stmt, ...]:
    statements: list[ast.stmt] = []
    for statement in syntax_tree(source, file).body:
        match statement:
            case ast.If(test, _, otherwise) if ast.unparse(test) == "__name__ == '__main__'":
                statements += otherwise
            case _:
                statements.append(statement)
    return tuple(statements)


def imported_names(code: ast.AST) -> Iterator[tuple[str, int]]:
    """Each module that the code might import, with the number of dots before its name.

    >>> list(imported_names(ast.parse("import a.b; from ..c import d")))
    [('a.b', 0), ('c.d', 2)]
    """
    for node in ast.walk(code):
        if isinstance(node, ast.Import):
            yield from ((alias.name, 0) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            prefix = f"{node.module}." if node.module else ""
            yield from ((prefix + alias.name, node.level) for alias in node.names)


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
    """Find a package that `pip install -e` has left off the path, through the finder that it added."""
    if name in sys.stdlib_module_names:
        return None
    for finder in sys.meta_path:
        spec = None if finder is PathFinder else finder.find_spec(name, None)
        if spec and spec.has_location and not is_installed(str(spec.origin)):
            return spec
    return None
