"""Numbers, and calls such as `gamma(2, loc=shift)`, whose values are formulas of some known numbers."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

from leaveout.formula.evaluate import evaluate
from leaveout.formula.nodes import FormulaError, column_names, reducer_names, substitute
from leaveout.formula.parse import parse
from leaveout.messages import suggest

_CALL = re.compile(r"\s*([\w.]+)\s*(?:\((.*)\))?\s*", re.DOTALL)
_KEYWORD = re.compile(r"\s*(\w+)\s*=(?!=)(.*)", re.DOTALL)


def number(text: str, known: Mapping[str, float]) -> float:
    """
    >>> number("round(n^0.75)", {"n": 20})
    9.0
    """
    formula = parse(text)
    if reducers := reducer_names(formula):
        raise FormulaError(f"{text!r} must be a formula of the factors, so it cannot use {min(reducers)}.")
    for name in column_names(formula):
        if name not in known:
            raise FormulaError(f"{name!r} is no numeric factor or constant. {suggest(name, known)}")
    if not math.isfinite(value := float(evaluate(substitute(formula, known), {}))):
        raise FormulaError(f"{text!r} is not finite.")
    return value


@dataclass(frozen=True)
class WrittenCall:
    name: str
    arguments: list[str]
    keywords: dict[str, str]

    def numbers(self, known: Mapping[str, float]) -> tuple[list[float], dict[str, float]]:
        arguments = [number(text, known) for text in self.arguments]
        return arguments, {key: number(text, known) for key, text in self.keywords.items()}


def parse_call(text: str) -> WrittenCall:
    """
    >>> parse_call("gamma(2 * (a + 1), loc=12.1)")
    WrittenCall(name='gamma', arguments=['2 * (a + 1)'], keywords={'loc': '12.1'})
    """
    if not (match := _CALL.fullmatch(text)):
        raise FormulaError(f"cannot read {text!r}. Write a name, with its arguments in brackets.")
    call = WrittenCall(match[1], [], {})
    for part in _split(match[2] or ""):
        if (keyword := _KEYWORD.fullmatch(part)) and keyword[1] not in call.keywords:
            call.keywords[keyword[1]] = keyword[2].strip()
        elif call.keywords:
            raise FormulaError(f"in {text!r}, give each argument once, and those without a name first.")
        else:
            call.arguments.append(part.strip())
    return call


def _split(text: str) -> list[str]:
    parts, depth = [""], 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if character == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts if parts[-1].strip() else parts[:-1]
