"""The fingerprint of a user's function: its code, and all the code that could change what it does.

Only syntax trees count, so comments, docstrings and layout do not. When in doubt, a statement is included.
"""

import ast
import importlib.machinery
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from leaveout.study.fingerprints import LIBRARY, content, fingerprint, own_code, version

_Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef
_Import = ast.Import | ast.ImportFrom
_REFLECTION = frozenset({"globals", "vars", "locals", "eval", "exec", "__main__", "modules", "__globals__"})
_HARMLESS = frozenset({"range", "len", "zip", "enumerate", "list", "dict", "tuple", "sorted", "int", "float", "str"})
_LOADING = frozenset({"importlib", "__import__", "import_module", "runpy", "exec"})


@dataclass
class Dependencies:
    code: list[str] = field(default_factory=list)
    packages: set[str] = field(default_factory=set)
    """The installed modules that it imports, by their full names."""
    files: set[Path] = field(default_factory=set)

    @property
    def fingerprint(self) -> str:
        tops = sorted({name.partition(".")[0] for name in self.packages} - set(sys.stdlib_module_names))
        return fingerprint(self.code, [own_code(LIBRARY) if top == "leaveout" else version(top) for top in tops])


def dependencies(path: Path, name: str, search: list[str]) -> Dependencies:
    """`search` is where the file's imports are looked for."""
    found = Dependencies()

    def is_local(statement: ast.stmt) -> bool:
        return any(any(_local_files(*module)) for module in _imports(statement, path, search))

    statements = _needed(_statements(path), name, is_local)
    _add(found, statements, path, search)
    if any(_mentions(statement, attributes=True) & _LOADING for statement in statements):
        for other in sorted(path.parent.glob("*.py")):
            _add_file(found, other, search)
    return found


def _statements(path: Path) -> list[ast.stmt]:
    """A module's statements, without docstrings or its `__main__` block, and with one name to an import."""
    tree = ast.parse(path.read_bytes(), str(path))
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | _Definition):
            node.body = [own for own in node.body if not (isinstance(own, ast.Expr) and _is_literal(own.value))]
    statements: list[ast.stmt] = []
    for own in tree.body:
        if isinstance(own, ast.Import):
            statements += [ast.Import([alias]) for alias in own.names]
        elif isinstance(own, ast.ImportFrom):
            statements += [ast.ImportFrom(own.module, [alias], own.level) for alias in own.names]
        elif isinstance(own, ast.If) and ast.unparse(own.test) == "__name__ == '__main__'":
            statements += own.orelse
        else:
            statements.append(own)
    return statements


def _is_literal(node: ast.expr | None) -> bool:
    """Whether the value is written out, and can never change."""
    plain = ast.Constant | ast.Tuple | ast.UnaryOp | ast.BinOp | ast.operator | ast.unaryop | ast.Load
    return node is None or all(isinstance(part, plain) for part in ast.walk(node))


def _mentions(node: ast.AST, *, attributes: bool = False) -> set[str]:
    names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
    return names | {part.attr for part in ast.walk(node) if attributes and isinstance(part, ast.Attribute)}


def _defines(statement: ast.stmt) -> set[str]:
    """The names that a plain definition binds. Any other statement may do anything, and gives none."""
    match statement:
        case ast.FunctionDef(name) | ast.AsyncFunctionDef(name) | ast.ClassDef(name):
            return {name}
        case ast.Import([alias]) | ast.ImportFrom(_, [alias]) if alias.name != "*":
            return {alias.asname or alias.name.partition(".")[0]}
        case ast.Assign(targets) if all(isinstance(target, ast.Name) for target in targets):
            return set().union(*map(_mentions, targets))
        case ast.AnnAssign(ast.Name(name)):
            return {name}
    return set()


def _runs_code(statement: ast.stmt) -> bool:
    """Whether a definition calls something while the module loads."""
    if isinstance(statement, ast.FunctionDef | ast.AsyncFunctionDef):
        return bool(statement.decorator_list) or any(isinstance(own, ast.Call) for own in ast.walk(statement.args))
    return isinstance(statement, ast.ClassDef) or any(isinstance(own, ast.Call) for own in ast.walk(statement))


def _holds_state(statement: ast.stmt) -> bool:
    match statement:
        case ast.Assign(_, value) | ast.AnnAssign(_, _, value):
            return not _is_literal(value)
    return not isinstance(statement, _Import) and (_runs_code(statement) or not _defines(statement))


def _binds(statement: ast.stmt) -> set[str]:
    stored = (part for part in ast.walk(statement) if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store))
    return _defines(statement) or {part.id for part in stored}


def _is_contained(statement: ast.stmt, variables: set[str]) -> bool:
    """Whether it can change nothing but the module's own variables that it names, as `TABLE[k] = len(k)` does."""
    for part in ast.walk(statement):
        if isinstance(part, _Import | _Definition):
            return False
        if isinstance(part, ast.Call):
            target = part.func
        elif isinstance(part, ast.Attribute | ast.Subscript) and not isinstance(part.ctx, ast.Load):
            target = part
        else:
            continue
        while isinstance(target, ast.Attribute | ast.Subscript):
            target = target.value
        if not (isinstance(target, ast.Name) and target.id in variables | _HARMLESS):
            return False
    return True


def _needed(statements: list[ast.stmt], name: str, is_local: Callable[[ast.stmt], bool]) -> list[ast.stmt]:
    bound, mentioned = [_binds(own) for own in statements], [_mentions(own) for own in statements]

    def reach(names: set[str]) -> set[str]:
        while more := set().union(*(m for b, m in zip(bound, mentioned, strict=True) if b & names)) - names:
            names = names | more
        return names

    state = set().union(*(_binds(own) for own in statements if _holds_state(own)))
    state |= {g for own in statements for part in ast.walk(own) if isinstance(part, ast.Global) for g in part.names}
    variables = set().union(*(_defines(own) for own in statements if isinstance(own, ast.Assign | ast.AnnAssign)))
    read = set().union(*(m - b for b, m in zip(bound, mentioned, strict=True)))

    def affects_all(statement: ast.stmt) -> bool:
        if isinstance(statement, ast.Import):  # one that nothing uses is there for its side effects
            return not _defines(statement) & read and is_local(statement)
        return _defines(statement) <= {"_"} and not _is_contained(statement, variables)

    acts = [_runs_code(own) or not _defines(own) for own in statements]
    kept = {i for i, own in enumerate(statements) if affects_all(own)}
    while True:
        names = reach({name}.union(*(mentioned[i] for i in kept)))
        more = {i for i, own in enumerate(bound) if own & names or (acts[i] and reach(mentioned[i]) & names & state)}
        if more <= kept:
            break
        kept |= more
    if any(_mentions(statements[i], attributes=True) & _REFLECTION for i in kept):
        return statements
    return [statements[i] for i in sorted(kept)]


def _add(found: Dependencies, statements: list[ast.stmt], path: Path, search: list[str]) -> None:
    imports = sorted(ast.dump(own) for own in statements if isinstance(own, _Import) and _defines(own))
    found.code += [*imports, *(ast.dump(own) for own in statements if not (isinstance(own, _Import) and _defines(own)))]
    for module, folders in sorted(own for statement in statements for own in _imports(statement, path, search)):
        files = list(_local_files(module, folders))
        for file in files:
            _add_file(found, file, search)
        if not files:
            found.packages.add(module)


def _add_file(found: Dependencies, path: Path, search: list[str]) -> None:
    if path not in found.files:
        found.files.add(path)
        if path.suffix == ".py":
            _add(found, _statements(path), path, search)
        else:
            found.code.append(content(path))


def _imports(statement: ast.stmt, path: Path, search: list[str]) -> Iterator[tuple[str, list[str]]]:
    """Each module that the statement might import, and where to look for it."""
    for node in ast.walk(statement):
        if isinstance(node, ast.Import):
            yield from ((alias.name, search) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            folders = [str(path.parents[node.level - 1])] if node.level else search
            prefix = f"{node.module}." if node.module else ""
            yield from ((prefix + alias.name, folders) for alias in node.names)


def _local_files(module: str, folders: list[str]) -> Iterator[Path]:
    """The files that importing the module runs, unless it is an installed package's."""
    if module.partition(".")[0] == "leaveout":
        return
    for part in module.split("."):
        if (spec := importlib.machinery.PathFinder.find_spec(part, folders)) is None:
            return
        if spec.origin:
            yield Path(spec.origin)
        folders = [str(Path(folder, part)) for folder in folders if Path(folder, part).is_dir()]
