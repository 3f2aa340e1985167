"""Which of a module's statements can change what one of its functions does. When in doubt, a statement counts."""

import ast
import re
import symtable
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

Import = ast.Import | ast.ImportFrom
Test = Callable[[ast.stmt], bool]
_Function = ast.FunctionDef | ast.AsyncFunctionDef
_REFLECTION = frozenset({"globals", "vars", "locals", "eval", "exec", "__main__", "modules", "__globals__"})
_HARMLESS = frozenset({"range", "len", "zip", "enumerate", "list", "dict", "tuple", "sorted", "int", "float", "str"})
_RANDOM = "<random>"
"""Stands for the global generators, which every draw at the top of a file moves on."""
_SETTERS = re.compile(
    r"\b(seterr|simplefilter|filterwarnings|chdir|set_(option|config|num_threads)|setrecursionlimit)\b"
)
_SETS = "<sets>"
"""Stands for a call of one of those."""


def read_statements(path: Path) -> list[ast.stmt]:
    """Without docstrings or the `__main__` block, and with one name to an import."""
    tree = ast.parse(path.read_bytes(), str(path))
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | _Function):
            kept = [own for own in node.body if not (isinstance(own, ast.Expr) and _is_literal(own.value))]
            node.body = kept or [ast.Pass()]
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


def needed(statements: list[ast.stmt], roots: set[str], is_local: Test) -> list[ast.stmt]:
    """Those that the names in `roots` depend on. `is_local` tells an import of the user's own modules."""
    bound, mentioned = [_binds(own) for own in statements], [_mentions(own) for own in statements]

    def reach(names: set[str]) -> set[str]:
        while more := _union(m for b, m in zip(bound, mentioned, strict=True) if b & names) - names:
            names = names | more
        return names

    local_imports = {i: own for i, own in enumerate(statements) if isinstance(own, Import) and is_local(own)}
    local = _union(map(defines, local_imports.values()))
    state = {_RANDOM} | local | _union(_binds(own) for own in statements if _holds_state(own))
    state |= _declared_global(statements)
    variables = _union(defines(own) for own in statements if isinstance(own, ast.Assign | ast.AnnAssign))
    read = _union(m - b for b, m in zip(bound, mentioned, strict=True))
    watches_subclasses = any("subclass" in ast.dump(own) for own in statements)
    touched = [reach(_acts_on(own, state if watches_subclasses else local)) & state for own in statements]
    # What one name from the user's modules changes, another may read.
    touched = [own | local if own & local else own for own in touched]
    for index, statement in local_imports.items():  # `from a.b import c` gives a plain `import a` its b
        touched[index] = _union(defines(own) for own in statements if _is_parent(own, statement))

    def affects_all(statement: ast.stmt) -> bool:
        if isinstance(statement, ast.Import):  # one that nothing uses is there for its side effects
            return defines(statement) <= local - read
        if isinstance(statement, ast.Assign) and _calls(statement) and _SETS in reach(_mentions(statement)):
            return True
        return defines(statement) <= {"_"} and not _is_contained(statement, variables)

    kept = {i for i, own in enumerate(statements) if affects_all(own)}
    while True:
        names = reach(roots | _union(mentioned[i] for i in kept))
        if (more := {i for i in range(len(statements)) if (bound[i] | touched[i]) & names}) <= kept:
            break
        kept |= more
    if any((mentioned[i] | attributes(statements[i])) & _REFLECTION for i in kept):
        return statements
    return [statements[i] for i in sorted(kept)]


def side_effects(statements: list[ast.stmt], is_local: Test, is_shared: Test) -> list[ast.stmt]:
    """Those by which loading a module changes the process; or, as a plug-in does, a module that `is_shared` imports."""
    shared = _union(defines(own) for own in statements if isinstance(own, Import) and is_shared(own))
    changed = _union(_acts_on(own, shared) for own in statements) & shared
    sets = any(_SETS in _mentions(own) for own in statements if not isinstance(own, _Function | ast.ClassDef))
    return needed(statements, changed, is_local) if changed or sets else []


def has_variables(statements: list[ast.stmt]) -> bool:
    """Whether a module holds anything that another could register itself in."""
    in_classes = [inner for own in statements if isinstance(own, ast.ClassDef) for inner in own.body]
    assignments = [own for own in statements + in_classes if isinstance(own, ast.Assign | ast.AnnAssign)]
    return any(map(_holds_state, assignments)) or bool(_declared_global(statements))


def names_in_text(text: str) -> set[str]:
    """Those that a model's formula or a pandas query could look up in the module.

    >>> sorted(names_in_text("y ~ tr(x)")), names_in_text("x > @CUT"), names_in_text("the fit failed")
    (['tr', 'x', 'y'], {'CUT'}, set())
    """
    if "~" in text or re.search(r"\w\(", text):
        return set(re.findall(r"[^\W\d]\w*", text))
    return set(re.findall(r"@(\w+)", text))


def has_formula(statements: list[ast.stmt]) -> bool:
    constants = (part.value for own in statements for part in ast.walk(own) if isinstance(part, ast.Constant))
    return any(isinstance(text, str) and "~" in text for text in constants)


def defines(statement: ast.stmt) -> set[str]:
    """The names that a plain definition binds. Any other statement gives none."""
    match statement:
        case ast.FunctionDef(name) | ast.AsyncFunctionDef(name) | ast.ClassDef(name) | ast.AnnAssign(ast.Name(name)):
            return {name}
        case ast.Import([alias]) | ast.ImportFrom(_, [alias]) if alias.name != "*":
            return {alias.asname or alias.name.partition(".")[0]}
        case ast.Assign(targets) if all(isinstance(target, ast.Name) for target in targets):
            return _names(*targets)
    return set()


def attributes(node: ast.AST) -> set[str]:
    return {part.attr for part in ast.walk(node) if isinstance(part, ast.Attribute)}


def _declared_global(statements: list[ast.stmt]) -> set[str]:
    return _union(set(part.names) for own in statements for part in ast.walk(own) if isinstance(part, ast.Global))


def _is_parent(statement: ast.stmt, other: Import) -> bool:
    """Whether it imports a package, and the other something inside that."""
    if not isinstance(statement, Import):
        return False
    package, inner = _imported(statement), _imported(other)
    if isinstance(statement, ast.Import) and not statement.names[0].asname:
        package = package.partition(".")[0]  # `import a.b` binds a
    return inner.startswith(f"{package}.")


def _imported(statement: Import) -> str:
    return ".".join(filter(None, [getattr(statement, "module", ""), statement.names[0].name]))


def unordered_imports(statements: list[ast.stmt]) -> list[ast.stmt]:
    """Those whose place does not matter, because nothing else could bind their names."""
    if any(isinstance(own, ast.ImportFrom) and own.names[0].name == "*" for own in statements):
        return []
    counts = Counter(name for own in statements for name in _binds(own))
    return [own for own in statements if isinstance(own, Import) and all(counts[name] == 1 for name in defines(own))]


def _union(sets: Iterable[set[str]]) -> set[str]:
    return set().union(*sets)


def _names(*nodes: ast.AST) -> set[str]:
    return {part.id for node in nodes for part in ast.walk(node) if isinstance(part, ast.Name)}


def _binds(statement: ast.stmt) -> set[str]:
    stored = (part for part in ast.walk(statement) if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store))
    return defines(statement) or {part.id for part in stored}


def _mentions(statement: ast.stmt) -> set[str]:
    """The module's names that it uses: not a function's own parameters and variables."""
    texts = (part.value for part in ast.walk(statement) if isinstance(part, ast.Constant))
    in_texts = _union(names_in_text(text) for text in texts if isinstance(text, str))
    source = ast.unparse(statement)
    may_draw = re.search(r"\b(random|rvs|sample|shuffle)\b", source)
    may_set = _SETTERS.search(source) and "catch_warnings" not in source
    effects = {name for name, has in [(_RANDOM, may_draw), (_SETS, may_set)] if has}
    return set(_globals(symtable.symtable(source, "", "exec"))) | in_texts | effects


def _globals(scope: symtable.SymbolTable) -> Iterator[str]:
    is_function = isinstance(scope, symtable.Function)
    yield from (symbol.get_name() for symbol in scope.get_symbols() if symbol.is_global() or not is_function)
    for inner in scope.get_children():
        yield from _globals(inner)


def _is_literal(node: ast.expr | None) -> bool:
    """Whether the value is written out, and can never change."""
    plain = ast.Constant | ast.Tuple | ast.UnaryOp | ast.BinOp | ast.operator | ast.unaryop | ast.Load
    return node is None or all(isinstance(part, plain) for part in ast.walk(node))


def _calls(node: ast.AST) -> bool:
    calls = (part for part in ast.walk(node) if isinstance(part, ast.Call))
    return any(ast.unparse(call.func) not in ("partial", "functools.partial") for call in calls)


def _acts_on(statement: ast.stmt, watchful: set[str]) -> set[str]:
    """The names that it hands to running code while the module loads. Subclassing runs code of `watchful` bases."""
    if isinstance(statement, _Function):
        return _names(*statement.decorator_list) | (_names(statement.args) if _calls(statement.args) else set())
    if isinstance(statement, ast.ClassDef):
        body = _union(_acts_on(own, watchful) for own in statement.body)
        return _names(*statement.decorator_list, *statement.keywords) | (_names(*statement.bases) & watchful) | body
    return _names(statement) if _calls(statement) or not defines(statement) else set()


def _holds_state(statement: ast.stmt) -> bool:
    match statement:
        case ast.Assign(_, value) | ast.AnnAssign(_, _, value):
            return not _is_literal(value)
        case ast.FunctionDef() | ast.AsyncFunctionDef():
            return bool(statement.decorator_list)
    return not isinstance(statement, Import)


def _is_contained(statement: ast.stmt, variables: set[str]) -> bool:
    """Whether it can change nothing but the module's own variables that it names, as `TABLE[k] = len(k)` does."""
    for part in ast.walk(statement):
        if isinstance(part, Import | ast.ClassDef | _Function):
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
