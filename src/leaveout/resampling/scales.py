"""The scale on which a default interval is made.

An odds ratio is skewed where its logarithm is not. So a formula such as exp(b), or 100 * (exp(b) - 1), gets the
interval and the test of b, turned back. In the same way, 100 * median(x) gets those of the median.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from leaveout.formula.arrays import Array, Mask
from leaveout.formula.evaluate import evaluate
from leaveout.formula.nodes import Apply, Node, Number, reducers_in
from leaveout.formula.operators import FUNCTIONS, Varied
from leaveout.formula.statistic import FormulaStatistic, Statistic
from leaveout.resampling.quantiles import is_quantile

Ends = tuple[Array, Array]


class Transform(NamedTuple):
    """A scale that a user names for the jackknife's interval."""

    noun: str
    inwards: Callable[[Varied], Varied]
    null_inwards: Callable[[Array], Array]
    """A null value beyond the scale's range goes to its infinite end."""
    outwards: Callable[[Array], Array]
    rule: str
    allows: Callable[[Array], Mask]
    reads_replicates: bool
    """Whether the replicates must follow the rule too."""


def _log(values: Array) -> Array:
    return np.log(np.maximum(values, 0))


def _logit(values: Array) -> Array:
    return _log(values) - _log(1 - values)


def _linear_logit(share: Varied) -> Varied:
    """The logit by the delta method, as in R's survey. A replicate of a rare share may be 0, whose logit is −∞."""
    return Varied.moved(_logit(share.base), share.change / (share.base * (1 - share.base)))


TRANSFORMS = {
    "log": Transform(
        noun="logarithm",
        inwards=FUNCTIONS["log"].vary,
        null_inwards=_log,
        outwards=np.exp,
        rule="positive on the data and every replicate",
        allows=lambda values: values > 0,
        reads_replicates=True,
    ),
    "logit": Transform(
        noun="logit",
        inwards=_linear_logit,
        null_inwards=_logit,
        outwards=lambda logit: 1 / (1 + np.exp(-logit)),
        rule="between 0 and 1, as a proportion is",
        allows=lambda values: (values > 0) & (values < 1),
        reads_replicates=False,
    ),
}


@dataclass(frozen=True)
class Scale:
    """Each component is `offset` + `factor` times its `inner` formula, or times the exp of that where `is_logged`.

    The arrays are (component, 1). A function has no inner formulas.
    """

    inner: list[Node | None]
    offset: Array
    factor: Array
    is_logged: Mask

    @property
    def is_plain(self) -> bool:
        return not (self.is_logged.any() or self.offset.any() or (self.factor != 1).any())

    def only(self, components: list[int]) -> "Scale":
        """The scale that leaves all but these components as they are."""
        is_kept = np.isin(np.arange(len(self.inner)), components)[:, None]
        offset = np.where(is_kept, self.offset, 0)
        return Scale(self.inner, offset, np.where(is_kept, self.factor, 1), self.is_logged & is_kept)

    def inwards(self, outer: Varied) -> Varied:
        """Transform (component, data set, replicate) quantities to this scale."""
        offset, factor, is_logged = self.offset[..., None], self.factor[..., None], self.is_logged[..., None]
        plain = Varied(
            (outer.base - offset) / factor, lambda: (outer.value - offset) / factor, lambda: outer.change / factor
        )
        logged = FUNCTIONS["log"].vary(plain)
        return Varied(
            np.where(is_logged, logged.base, plain.base),
            lambda: np.where(is_logged, logged.value, plain.value),
            lambda: np.where(is_logged, logged.change, plain.change),
        )

    def null_inwards(self, null: Array) -> Array:
        """Transform a null value to this scale. One that an exp cannot reach goes to −∞."""
        plain = (null - self.offset) / self.factor
        return np.where(self.is_logged, _log(plain), plain)

    @np.errstate(all="ignore")
    def distance(self, estimate: Array, null: Array) -> Array:
        """The estimate less the null on this scale, in the units that the outer se has by the delta method."""
        by_logs = (estimate - self.offset) * (self.null_inwards(estimate) - self.null_inwards(null))
        return np.where(self.is_logged & np.isfinite(by_logs), by_logs, estimate - null)

    def ends_outwards(self, low: Array, high: Array) -> Ends:
        low, high = (self.offset + self.factor * np.where(self.is_logged, np.exp(end), end) for end in (low, high))
        return np.where(self.factor > 0, low, high), np.where(self.factor > 0, high, low)


def scale_of(statistic: Statistic) -> Scale:
    count = len(statistic.estimate)
    scale = Scale([None] * count, np.zeros((count, 1)), np.ones((count, 1)), np.zeros((count, 1), dtype=bool))
    for component, formula in enumerate(statistic.formulas if isinstance(statistic, FormulaStatistic) else []):
        core, offset, factor = _without_constants(formula)
        scale.inner[component] = formula
        if factor != 0 and (_is_exp(core) or is_quantile(core)):
            scale.offset[component], scale.factor[component], scale.is_logged[component] = offset, factor, _is_exp(core)
            scale.inner[component] = core.operands[0] if isinstance(core, Apply) else core
    return scale


def _is_exp(node: Node) -> bool:
    return isinstance(node, Apply) and node.name == "exp"


def _without_constants(formula: Node) -> tuple[Node, float, float]:
    """The part of a formula that depends on the data, with the offset and the factor that constants give it."""
    if not (isinstance(formula, Apply) and formula.name in ("+", "-", "*", "/", "negative")):
        return formula, 0, 1
    varying = [operand for operand in formula.operands if reducers_in([operand])]
    if len(varying) != 1 or (formula.name == "/" and varying[0] is not formula.operands[0]):
        return formula, 0, 1
    core, offset, factor = _without_constants(varying[0])

    def value_at(number: float) -> float:
        operands = tuple(Number(number) if operand is varying[0] else operand for operand in formula.operands)
        return float(evaluate(Apply(formula.name, operands), {}))

    slope = {"+": 1, "-": 1 if varying[0] is formula.operands[0] else -1}.get(formula.name) or value_at(1)
    return core, value_at(offset), factor * slope
