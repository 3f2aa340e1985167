"""What a function's bytecode does and names, apart from its file, line numbers, comments and docstrings."""

import dis
import inspect
import re
from bisect import bisect_left
from collections.abc import Iterator
from types import CodeType
from typing import Any

_IDLE = {"NOP", "EXTENDED_ARG", "PUSH_NULL", "NOT_TAKEN"}
"""Instructions that come and go with the layout of the source."""
_SAME_AS = {"LOAD_METHOD": "LOAD_ATTR", "LOAD_FAST_BORROW": "LOAD_FAST"}
"""Instructions that count as others. Python picks by the layout, or by whether an import is in the same cell."""
_ON_A_VARIABLE = re.compile("(?:LOAD|STORE)_FAST")
"""Matches a load or store of a local variable. From Python 3.13 on, two on one line become one instruction."""
_NOT_CODE = {"__doc__", "__firstlineno__"}
_KIND = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS | inspect.CO_GENERATOR | inspect.CO_COROUTINE
_JUMPS = {*dis.hasjrel, *dis.hasjabs}


def normalised(code: CodeType) -> tuple[Any, ...]:
    """The bytecode in a form that is equal for two pieces of code only if they do the same.

    >>> normalised((lambda x: max(x, x)).__code__) == normalised(eval("lambda x: max(x,\\n x)  # wrapped").__code__)
    True
    >>> normalised((lambda x: x + 1).__code__) == normalised((lambda x: x + 1.0).__code__)
    False
    """
    instructions = _instructions(code)
    offsets = [instruction.offset for instruction in instructions]
    steps = []
    for instruction in instructions:
        operand = _operand(code, instruction)
        if instruction.opcode in _JUMPS:
            operand = bisect_left(offsets, operand)
        elif isinstance(operand, CodeType):
            operand = normalised(operand)
        elif isinstance(operand, frozenset):
            operand = tuple(sorted(map(repr, operand)))
        else:
            operand = repr(operand)
        steps.append((_SAME_AS.get(instruction.opname, instruction.opname), operand))
    handlers = [
        tuple(bisect_left(offsets, offset) for offset in (entry.start, entry.end, entry.target))
        for entry in dis.Bytecode(code).exception_entries  # type: ignore[attr-defined]
    ]
    counts = code.co_posonlyargcount, code.co_argcount, code.co_kwonlyargcount, code.co_flags & _KIND
    return counts, code.co_varnames, code.co_freevars, tuple(steps), tuple(handlers)


def _instructions(code: CodeType) -> list[dis.Instruction]:
    instructions: list[dis.Instruction] = []
    for instruction in dis.get_instructions(code):
        if instruction.opname == "STORE_NAME" and instruction.argval in _NOT_CODE:
            instructions.pop()  # the value that it stores
        elif len(operations := _ON_A_VARIABLE.findall(instruction.opname)) == 2:
            pairs = zip(operations, instruction.argval, strict=True)
            instructions += [instruction._replace(opname=operation, argval=name) for operation, name in pairs]
        elif instruction.opname not in _IDLE:
            instructions.append(instruction)
    return instructions


def _operand(code: CodeType, instruction: dis.Instruction) -> Any:
    if instruction.opcode in dis.hasconst:
        return code.co_consts[instruction.arg or 0]
    return instruction.argval


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of the functions, classes and comprehensions in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


class ReferencedNames:
    """The names, texts and imports in a function's code.

    >>> names = ReferencedNames(compile("from a.b import c; f(x.y, ('z',))", "", "exec"))
    >>> sorted(names.globals), sorted(names.texts), names.imports
    (['f', 'x'], ['c', 'z'], {'from a.b import c'})
    """

    def __init__(self, function: CodeType) -> None:
        self.globals: set[str] = set()
        self.variables: set[str] = set()
        self.names: set[str] = set()
        """The names of the globals and the attributes that the code uses."""
        self.texts: set[str] = set()
        self.imports: set[str] = set()
        """The code's imports, each as a statement."""
        for code in _with_nested(function):
            self._add(code)

    def _add(self, code: CodeType) -> None:
        self.variables.update(code.co_varnames, code.co_cellvars, code.co_freevars)
        self.names.update(code.co_names)
        steps = [(instruction.opname, _operand(code, instruction)) for instruction in _instructions(code)]
        for position, (operation, operand) in enumerate(steps):
            if operation in ("LOAD_GLOBAL", "STORE_GLOBAL", "LOAD_NAME"):
                self.globals.add(operand)
            elif operation.endswith("_CONST"):
                self.texts.update(_texts(operand))
            elif operation == "IMPORT_NAME":
                _, level = steps[position - 2]
                _, names = steps[position - 1]
                module = "." * level + operand
                self.imports.add(f"from {module} import {', '.join(names)}" if names else f"import {module}")


def _texts(constant: Any) -> Iterator[str]:
    if isinstance(constant, str):
        yield constant
    elif isinstance(constant, tuple | frozenset):
        for item in constant:
            yield from _texts(item)
