"""The operators and functions of formulas, and how each passes on a small change.

θ₍ᵢ₎ − θ̂ loses its digits when it is tiny beside θ̂, as it is under an offset. So a reducer's change is
worked out from centred data, and each operator has a rule that carries it up the tree without subtracting
one large number from another.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from leaveout.formula.arrays import Array, Mask, lazy


class Varied:
    """A quantity on the whole sample (`base`), on selections of its rows (`value`), and the difference.

    The last two are computed when first read, since most callers need only one.
    """

    def __init__(self, base: Array, value: Callable[[], Array], change: Callable[[], Array] | None = None) -> None:
        self.base = base
        self._value = value
        self._change = change

    @classmethod
    def fixed(cls, base: Array) -> Varied:
        """A quantity that is the same on every selection."""
        return cls(base, lambda: base, lambda: np.zeros_like(base))

    @classmethod
    def moved(cls, base: Array, change: Array) -> Varied:
        """A quantity whose change is known."""
        return cls(base, lambda: base + change, lambda: change)

    @lazy
    def value(self) -> Array:
        return self._value()

    @lazy
    def change(self) -> Array:
        return self._change() if self._change else self.value - self.base

    @property
    def finite_change(self) -> Array:
        """The change, which is NaN where the value is not finite."""
        is_finite = np.isfinite(self.value)
        if np.count_nonzero(is_finite) == is_finite.size:
            return self.change
        return np.where(is_finite, self.change, np.nan)


@dataclass(frozen=True)
class Operator:
    """An operator or a function of formulas, applied element by element."""

    function: Callable[..., Array]
    change: Callable[..., Array] | None = None
    """The rule for the result's change, from the result's base and the operands."""
    nearness: Callable[..., Array] | None = None
    """Gives the operands' change as a share of their distance to a kink, a step or a pole, if there is one."""
    least_scale: float = 0
    """The rule for `change` is used while an operand changes by under a quarter of this, or of its own base."""
    is_linear: bool = False
    is_logical: bool = False
    arity: int = 1
    """How many arguments it takes, if it is written as a function."""

    def vary(self, *operands: Varied) -> Varied:
        """Apply the operator to the whole sample and to its selections."""
        base = self.function(*(operand.base for operand in operands))
        # A Varied of its own, so that no closure refers to the result and delays freeing its arrays.
        plain = Varied(base, lambda: self.function(*(operand.value for operand in operands)))
        rule = self.change
        if rule is None:
            return plain

        def change() -> Array:
            by_rule = rule(base, *operands)
            if self.is_linear:
                return by_rule
            # After a large change, such as an outlier's leaving, it is the rule that cancels.
            is_small = np.isfinite(by_rule)
            for operand in operands:
                scale = np.maximum(np.abs(operand.base), self.least_scale)
                is_small = is_small & (np.abs(operand.change) <= scale / 4)
            return by_rule if is_small.all() else np.where(is_small, by_rule, plain.change)

        return Varied(base, lambda: plain.value, change)


def _to_zero(*operands: Varied) -> Array:
    return np.asarray(reduce(np.fmax, [np.abs(operand.change / operand.base) for operand in operands]))


def _to_equality(a: Varied, b: Varied) -> Array:
    return np.abs((a.change - b.change) / (a.base - b.base))


def _power_nearness(a: Varied, b: Varied) -> Array:
    is_polynomial = (b.change == 0) & (b.base >= 0) & (b.base % 1 == 0)
    return np.where(is_polynomial, 0, _to_zero(a))


def _logical(test: Callable[..., Mask], nearness: Callable[..., Array] = _to_equality) -> Operator:
    """Make a test into an operator that gives 1 or 0, and NaN for NaN, so that an undefined value is never false."""

    def function(*operands: Array) -> Array:
        result = np.asarray(test(*operands), dtype=np.float64)
        for operand in operands:
            undefined = np.isnan(operand)
            if undefined.any():
                result = np.where(undefined, np.nan, result)
        return result

    return Operator(function, nearness=nearness, is_logical=True)


def _power_change(base: Array, a: Varied, b: Varied) -> Array:
    exponent = b.value * np.log1p(a.change / a.base) + b.change * np.log(np.abs(a.base))
    return np.where((a.base > 0) | (b.change == 0), base * np.expm1(exponent), np.nan)


def _atanh_change(base: Array, a: Varied) -> Array:
    change = np.arctanh(a.change / (1 - a.base * a.value))
    return np.where(np.abs(a.change) < (1 - np.abs(a.base)) / 2, change, np.nan)


def _if_else(test: Array, a: Array, b: Array) -> Array:
    """Choose a or b. The one that is not chosen may be undefined."""
    return np.where(np.isnan(test), np.nan, np.where(test != 0, a, b))


def _chosen_change(takes_a: Mask, still_takes_a: Mask, a: Varied, b: Varied) -> Array:
    """The change of a choice between a and b, as long as the choice stays the same."""
    return np.where(takes_a == still_takes_a, np.where(takes_a, a.change, b.change), np.nan)


def _if_else_change(_: Array, test: Varied, a: Varied, b: Varied) -> Array:
    return _chosen_change(test.base != 0, test.value != 0, a, b)


def _larger_or_smaller(function: Callable[..., Array]) -> Operator:
    def change(base: Array, a: Varied, b: Varied) -> Array:
        return _chosen_change(base == a.base, function(a.value, b.value) == a.value, a, b)

    return Operator(function, change, _to_equality, arity=2)


BINARY = {
    "+": Operator(np.add, lambda _, a, b: a.change + b.change, is_linear=True),
    "-": Operator(np.subtract, lambda _, a, b: a.change - b.change, is_linear=True),
    "*": Operator(np.multiply, lambda _, a, b: a.change * b.value + a.base * b.change),
    "/": Operator(np.divide, lambda base, a, b: (a.change - base * b.change) / b.value, lambda _, b: _to_zero(b)),
    "^": Operator(np.power, _power_change, _power_nearness),
    "<": _logical(np.less),
    "<=": _logical(np.less_equal),
    ">": _logical(np.greater),
    ">=": _logical(np.greater_equal),
    "==": _logical(np.equal),
    "!=": _logical(np.not_equal),
    "and": _logical(np.logical_and, _to_zero),
    "or": _logical(np.logical_or, _to_zero),
}
FUNCTIONS = {
    "abs": Operator(np.abs, lambda _, a: np.sign(a.base) * a.change, _to_zero),
    "sqrt": Operator(np.sqrt, lambda base, a: a.change / (np.sqrt(a.value) + base), _to_zero),
    "log": Operator(np.log, lambda base, a: np.log1p(a.change / a.base) + 0 * base, _to_zero),  # NaN where a < 0
    "exp": Operator(np.exp, lambda base, a: base * np.expm1(a.change), least_scale=1),
    "atanh": Operator(np.arctanh, _atanh_change, lambda a: np.abs(a.change) / (1 - np.abs(a.base)), least_scale=1),
    "round": Operator(np.round, nearness=lambda a: np.abs(a.change) / np.abs(a.base % 1 - 0.5)),
    "maximum": _larger_or_smaller(np.maximum),
    "minimum": _larger_or_smaller(np.minimum),
    "if_else": Operator(_if_else, _if_else_change, lambda test, _a, _b: _to_zero(test), arity=3),
}
_PREFIXES = {
    "negative": Operator(np.negative, lambda _, a: -a.change, is_linear=True),
    "not": _logical(np.logical_not, _to_zero),
}
OPERATORS = BINARY | FUNCTIONS | _PREFIXES
"""All of them. One in `BINARY` may have a chain of operands, as in a + b + c."""
