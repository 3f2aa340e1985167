"""Which of a Python file's statements count for one of its functions.

Every statement counts, except a plain definition that nothing which counts names. A definition is plain if loading
it runs none of the user's code:

- a function, also under an installed package's decorator;
- a class whose body is plain;
- an import of an installed package;
- a literal or a `partial`, assigned to a bare name.

An import of the user's own module counts for those who use it, or for all if nothing in the file does.
"""

import ast
import builtins
import re
import symtable
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from leaveout.files.fingerprints import syntax_tree

Import = ast.Import | ast.ImportFrom
IsLocal = Callable[[ast.stmt], bool]
"""Tells whether a statement imports one of the user's own modules."""

_REFLECTION = {"globals", "vars", "locals", "eval", "exec", "__main__", "modules", "__globals__", "__subclasses__"}
"""Code that uses one of these can reach a definition without naming it."""
_INERT_CALLS = {"partial", "functools.partial", "field", "dataclasses.field"}
_NOT_LITERAL = ast.comprehension | ast.Starred | ast.NamedExpr


def read_statements(path: Path) -> list[ast.stmt]:
    """Without docstrings or the `__main__` block, and with one name to an import."""
    statements: list[ast.stmt] = []
    for statement in syntax_tree(path.read_bytes(), str(path)).body:
        match statement:
            case ast.Import(aliases):
                statements += [ast.Import([alias]) for alias in aliases]
            case ast.ImportFrom(module, aliases, level):
                statements += [ast.ImportFrom(module, [alias], level) for alias in aliases]
            case ast.If(test, _, otherwise) if ast.unparse(test) == "__name__ == '__main__'":
                statements += otherwise
            case _:
                statements.append(statement)
    return statements


def counted_for(statements: list[ast.stmt], names: set[str], is_local: IsLocal) -> list[ast.stmt]:
    """The statements that count for a function, which reaches the file through `names`."""
    rule = _PlainDefinitions(statements, is_local)
    used = set[str]().union(*(_mentions(statement) for statement in statements if not isinstance(statement, Import)))

    def counts_for_all(statement: ast.stmt) -> bool:
        if isinstance(statement, Import) and is_local(statement) and not _defines(statement) & used:
            return True
        return not rule.is_plain(statement)

    return _with_what_they_name(statements, list(filter(counts_for_all, statements)), names, is_local)


def side_effects(statements: list[ast.stmt], is_local: IsLocal) -> list[ast.stmt]:
    """The statements that count in a module which loads with a function's file, but which the function does not use.

    There a name may also be given what an installed package computes, as in `GRID = np.linspace(0, 1)`.
    """
    rule = _PlainDefinitions(statements, is_local, may_call_packages=True)
    counted = [statement for statement in statements if not rule.is_plain(statement)]
    return _with_what_they_name(statements, counted, set(), is_local)


def _with_what_they_name(
    statements: list[ast.stmt], counted: list[ast.stmt], names: set[str], is_local: IsLocal
) -> list[ast.stmt]:
    """`counted`, and the definitions that those or `names` lead to, in the file's order."""
    served = {statement: _defines(statement) for statement in statements}
    for statement in statements:  # after `from lib.far import x`, a user of `lib` can reach `lib.far`
        if isinstance(statement, ast.ImportFrom) and statement.module and is_local(statement):
            served[statement].add(statement.module.partition(".")[0])
    reached = set(counted)
    newly_reached = counted
    while True:
        names = names.union(*map(_mentions, newly_reached))
        named = {statement for statement in statements if served[statement] & names}
        newly_reached = list(named - reached)
        if not newly_reached:
            break
        reached |= named
    if _REFLECTION & names.union(*map(attributes, reached)):
        return statements
    return [statement for statement in statements if statement in reached]


class _PlainDefinitions:
    def __init__(self, statements: list[ast.stmt], is_local: IsLocal, *, may_call_packages: bool = False) -> None:
        self._may_call_packages = may_call_packages
        installed = set(vars(builtins))
        users = set[str]()
        for statement in statements:
            is_package = isinstance(statement, Import) and not is_local(statement)
            is_constant = isinstance(statement, ast.Assign) and isinstance(statement.value, ast.Constant)
            if is_package or is_constant:
                installed |= _binds(statement)
            else:
                users |= _binds(statement)
        self._installed = installed - users
        """The names behind which there is none of the user's code."""
        self._bases = set(self._installed)
        """Those, and the user's classes that run no code when they are subclassed."""
        for statement in statements:
            is_class = isinstance(statement, ast.ClassDef)
            if is_class and self.is_plain(statement) and "__init_subclass__" not in ast.dump(statement):
                self._bases |= _defines(statement)

    def is_plain(self, statement: ast.stmt) -> bool:
        match statement:
            case ast.FunctionDef() | ast.AsyncFunctionDef():
                is_undecorated = _names(*statement.decorator_list) <= self._installed
                return is_undecorated and self._is_literal(statement.args)
            case ast.ClassDef():
                is_undecorated = _names(*statement.decorator_list, *statement.keywords) <= self._installed
                has_plain_bases = _names(*statement.bases) <= self._bases
                return is_undecorated and has_plain_bases and all(map(self.is_plain, statement.body))
            case ast.ImportFrom("__future__"):
                return False
            case ast.Import() | ast.ImportFrom():
                return bool(_defines(statement))
            case ast.Assign() | ast.AnnAssign():
                return bool(_defines(statement)) and self._is_literal(statement)
        return isinstance(statement, ast.Pass)

    def _is_literal(self, node: ast.AST) -> bool:
        if isinstance(node, ast.Lambda):  # its body runs later
            return self._is_literal(node.args)
        if isinstance(node, ast.Call):
            may_be_called = self._may_call_packages or ast.unparse(node.func) in _INERT_CALLS
            if not (may_be_called and _names(node.func) <= self._installed):
                return False
        if isinstance(node, _NOT_LITERAL) and not self._may_call_packages:
            return False
        return all(map(self._is_literal, ast.iter_child_nodes(node)))


def in_fixed_order(statements: list[ast.stmt]) -> list[str]:
    """Their syntax trees. Imports are sorted, unless their place decides what a name means."""
    has_star = any(isinstance(statement, Import) and not _defines(statement) for statement in statements)
    counts = Counter(name for statement in statements for name in _binds(statement))

    def is_movable(statement: ast.stmt) -> bool:
        is_sole_meaning = all(counts[name] == 1 for name in _defines(statement))
        return isinstance(statement, Import) and is_sole_meaning and not has_star

    imports = sorted(ast.dump(statement) for statement in statements if is_movable(statement))
    return imports + [ast.dump(statement) for statement in statements if not is_movable(statement)]


# The names in a statement


def _defines(statement: ast.stmt) -> set[str]:
    """The names that a definition binds. Any other statement gives none."""
    match statement:
        case ast.FunctionDef(name) | ast.AsyncFunctionDef(name) | ast.ClassDef(name) | ast.AnnAssign(ast.Name(name)):
            return {name}
        case ast.Import([alias]) | ast.ImportFrom(_, [alias]) if alias.name != "*":
            return {alias.asname or alias.name.partition(".")[0]}
        case ast.Assign(targets) if all(isinstance(target, ast.Name) for target in targets):
            return _names(*targets)
    return set()


def _binds(statement: ast.stmt) -> set[str]:
    """The names that any statement gives a value."""
    stored = [part for part in ast.walk(statement) if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store)]
    return _defines(statement) or _names(*stored)


def _mentions(statement: ast.stmt) -> set[str]:
    """The module's names that it uses: not a function's own parameters and variables."""
    names = set(_globals(symtable.symtable(ast.unparse(statement), "", "exec")))
    return names.union(*map(names_in_text, texts(statement)))


def _globals(scope: symtable.SymbolTable) -> Iterator[str]:
    is_function = isinstance(scope, symtable.Function)
    yield from (symbol.get_name() for symbol in scope.get_symbols() if symbol.is_global() or not is_function)
    for inner in scope.get_children():
        yield from _globals(inner)


def names_in_text(text: str) -> set[str]:
    """Those that a model's formula or a pandas query could look up in the module.

    >>> sorted(names_in_text("y ~ tr(x)")), names_in_text("x > @CUT"), names_in_text("the fit failed")
    (['tr', 'x', 'y'], {'CUT'}, set())
    """
    if "~" in text or re.search(r"\w\(", text):
        return set(re.findall(r"[^\W\d]\w*", text))
    return set(re.findall(r"@(\w+)", text))


def texts(node: ast.AST) -> set[str]:
    return {part.value for part in ast.walk(node) if isinstance(part, ast.Constant) and isinstance(part.value, str)}


def attributes(node: ast.AST) -> set[str]:
    return {part.attr for part in ast.walk(node) if isinstance(part, ast.Attribute)}


def _names(*nodes: ast.AST) -> set[str]:
    return {part.id for node in nodes for part in ast.walk(node) if isinstance(part, ast.Name)}
