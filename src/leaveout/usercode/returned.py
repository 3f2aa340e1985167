"""The columns that a user's method returns, as far as its source shows them without running it."""

import ast

from leaveout.usercode.python import Function


def returned_columns(function: Function) -> tuple[list[str], bool]:
    """The columns found, and whether they are surely all."""
    tree = ast.parse(function.origin.path.read_bytes())
    matches = [own for own in tree.body if isinstance(own, ast.FunctionDef) and own.name == function.name]
    if len(matches) != 1 or matches[0].decorator_list:
        return [], False
    body = _own_nodes(matches[0])
    columns: list[str] = []
    is_complete = True
    for value in [node.value for node in body if isinstance(node, ast.Return) and node.value]:
        values = [value]
        if isinstance(value, ast.Name):
            is_complete = False
            assignments = [node for node in body if isinstance(node, ast.Assign)]
            values = [own.value for own in assignments if ast.unparse(own.targets[0]) == value.id]
        for own in values:
            found, is_whole = _keys(own)
            columns += found
            is_complete &= is_whole
    return list(dict.fromkeys(columns)), is_complete and bool(columns)


def _own_nodes(node: ast.AST) -> list[ast.AST]:
    children = [own for own in ast.iter_child_nodes(node) if not isinstance(own, ast.FunctionDef | ast.ClassDef)]
    return [part for child in children for part in [child, *_own_nodes(child)]]


def _keys(node: ast.expr) -> tuple[list[str], bool]:
    match node:
        case ast.Dict(keys, values):
            names = [key.value if isinstance(key, ast.Constant) else None for key in keys]
        case ast.Call(ast.Name("dict"), [], keywords):
            names, values = [keyword.arg for keyword in keywords], [keyword.value for keyword in keywords]
        case ast.DictComp(_, value):
            return _keys(value)
        case _:
            return [], False
    inner = [_keys(value) for value in values]
    if any(found for found, _ in inner):
        return [name for found, _ in inner for name in found], all(is_whole for _, is_whole in inner)
    texts = [name for name in names if isinstance(name, str)]
    # Keys with opaque values could name statistics. One of the usual columns among them shows that they do not.
    if {"estimate", "se", "low", "high", "pvalue"} & set(texts):
        return texts, len(texts) == len(names)
    return [], False
