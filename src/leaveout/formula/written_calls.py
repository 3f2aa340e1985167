"""Numbers and calls as a study file writes them, such as `gamma(2, loc=shift)`."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

from leaveout.errors import suggest
from leaveout.formula.evaluate import evaluate
from leaveout.formula.nodes import (
    FormulaError,
    column_names,
    reducer_names,
    substitute,
)
from leaveout.formula.parse import parse

_CALL = re.compile(r"\s*([\w.]+)\s*(?:\((.*)\))?\s*", re.DOTALL)
_KEYWORD = re.compile(r"\s*(\w+)\s*=(?!=)(.*)", re.DOTALL)


def number(text: str, known: Mapping[str, float]) -> float:
    """The value of a formula of the known numbers.

    >>> number("round(n^0.75)", {"n": 20})
    9.0
    """
    formula = parse(text)
    reducers = reducer_names(formula)
    if reducers:
        raise FormulaError(f"{text!r} must be a formula of the factors, so it cannot use {min(reducers)}.")
    for name in column_names(formula):
        if name not in known:
            raise FormulaError(f"{name!r} is no numeric factor or constant. {suggest(name, known)}")
    value = float(evaluate(substitute(formula, known), {}))
    if not math.isfinite(value):
        raise FormulaError(f"{text!r} is not finite.")
    return value


@dataclass(frozen=True)
class WrittenCall:
    """A call as a study file writes it, with its arguments still as text."""

    name: str
    arguments: list[str]
    keywords: dict[str, str]

    def numbers(self, known: Mapping[str, float]) -> tuple[list[float], dict[str, float]]:
        arguments = [number(text, known) for text in self.arguments]
        keywords = {key: number(text, known) for key, text in self.keywords.items()}
        return arguments, keywords


def parse_call(text: str) -> WrittenCall:
    """Split a call into its name and the texts of its arguments.

    >>> parse_call("gamma(2 * (a + 1), loc=12.1)")
    WrittenCall(name='gamma', arguments=['2 * (a + 1)'], keywords={'loc': '12.1'})
    """
    match = _CALL.fullmatch(text)
    if not match:
        raise FormulaError(f"cannot read {text!r}. Write a name, with its arguments in brackets.")
    call = WrittenCall(match[1], [], {})
    for part in _split(match[2] or ""):
        keyword = _KEYWORD.fullmatch(part)
        if keyword and keyword[1] not in call.keywords:
            call.keywords[keyword[1]] = keyword[2].strip()
        elif call.keywords:
            raise FormulaError(f"in {text!r}, give each argument once, and those without a name first.")
        else:
            call.arguments.append(part.strip())
    return call


def _split(text: str) -> list[str]:
    """Cut at the commas that are outside brackets."""
    parts = [""]
    depth = 0
    for character in text:
        if character in "([":
            depth += 1
        elif character in ")]":
            depth -= 1
        if character == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts if parts[-1].strip() else parts[:-1]
