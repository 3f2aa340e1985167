"""The degrees of freedom of a jackknife, for the units that each component really rests on.

They come from the design and the model's columns, and never from the replicates, which are too noisy where it matters.
"""

from collections import defaultdict
from itertools import product
from typing import NamedTuple

import numpy as np

from leaveout.formula.arrays import Array, Mask, lazy
from leaveout.formula.evaluate import output_of, row_weights
from leaveout.formula.nodes import Node, Reduce, reducers_in
from leaveout.formula.reducers import TOTALS
from leaveout.formula.regression.fit import Regression
from leaveout.formula.statistic import FormulaStatistic, Statistic
from leaveout.resampling.designs import Design
from leaveout.resampling.totals import follows_totals


class HeldUnits(NamedTuple):
    """The units that hold some rows of a domain, as a (data set, unit) mask, and the domain's df in each data set."""

    is_held: Mask
    df: Array


class Part(NamedTuple):
    """The reducers of a formula that run over one domain."""

    domain: HeldUnits
    reducers: list[Reduce]


class SampleDegrees:
    """The df of one sample's part of the variance. Results are (component, data set), or one number for all."""

    def __init__(self, statistic: Statistic, sample: int, design: Design) -> None:
        self._statistic = statistic
        self._sample = sample
        self._design = design
        self._domains: dict[Node | None, HeldUnits] = {}
        formulas = statistic.formulas if isinstance(statistic, FormulaStatistic) else []
        has_where = any(node.where is not None for node in reducers_in(formulas, into_reducers=False))
        self._has_domains = has_where or not (statistic.weights is None or statistic.weights.all())

    @lazy
    def _reducers(self) -> list[list[Reduce]]:
        """Each component's outermost reducers that run over this sample."""
        statistic = self._statistic
        if not isinstance(statistic, FormulaStatistic):
            return [[] for _ in statistic.estimate]
        outermost = (dict.fromkeys(reducers_in([formula], into_reducers=False)) for formula in statistic.formulas)
        return [[node for node in nodes if statistic.home(node) == self._sample] for nodes in outermost]

    @lazy
    def is_in_one_unit(self) -> Mask:
        """Whether a domain of each component lies in a single unit, which leaves its variance unknown."""
        is_lonely = np.zeros(self._statistic.estimate.shape, dtype=bool)
        for component, parts in enumerate(self._parts if self._has_domains else []):
            for part in parts:
                is_lonely[component] |= (part.domain.df == 0) & part.domain.is_held.any(axis=-1)
        return is_lonely

    @lazy
    @np.errstate(all="ignore")
    def df(self) -> Array:
        if not (self._has_domains or self.adjustments):
            return np.asarray(self._design.df, dtype=np.float64)
        df = np.array([self._combined(parts) for parts in self._parts])
        return np.where(self.is_in_one_unit, 0, np.where(df > 0, df, self._design.df))

    def _domain_of(self, node: Reduce | None) -> HeldUnits:
        """The domain of a reducer, or for None that of the rows whose weight is positive."""
        statistic = self._statistic
        where = node.where if node else None
        if where not in self._domains:
            weights, domain = statistic.weights, None
            if node and isinstance(statistic, FormulaStatistic):
                columns, domain = statistic.narrowed(node)
                weights = row_weights(node, columns)
            shape = statistic.estimate.shape[1], statistic.sizes[self._sample]
            is_used = np.ones(shape, dtype=bool) if weights is None else np.atleast_2d(weights) > 0
            self._domains[where] = self._held(self._design.holding(is_used, domain))
        return self._domains[where]

    @lazy
    def _parts(self) -> list[list[Part]]:
        return [self._parts_of(component) for component in range(len(self._reducers))]

    def _parts_of(self, component: int) -> list[Part]:
        """Group a component's reducers into parts, by domain.

        Domains of which the formula takes only totals make one part, since a small total adds little variance.
        """
        statistic = self._statistic
        if not (self._reducers[component] and isinstance(statistic, FormulaStatistic)):
            return [Part(self._domain_of(None), [])]
        by_where = defaultdict(list)
        for node in self._reducers[component]:
            by_where[node.where].append(node)
        parts: list[Part] = []
        totalled: list[Part] = []
        for reducers in by_where.values():
            part = Part(self._domain_of(reducers[0]), reducers)
            are_totals = all(node.name in TOTALS for node in reducers)
            is_totalled = are_totals and follows_totals(statistic.formulas[component], reducers.__contains__)
            (totalled if is_totalled else parts).append(part)
        return [*parts, Part(self._union(totalled), [])] if totalled else parts

    def _union(self, parts: list[Part]) -> HeldUnits:
        if len(parts) == 1:
            return parts[0].domain
        return self._held(np.logical_or.reduce([part.domain.is_held for part in parts]))

    def _held(self, is_held: Mask) -> HeldUnits:
        return HeldUnits(is_held, self._design.domain_df(is_held))

    def _combined(self, parts: list[Part]) -> Array:
        """Combine the parts' df by Satterthwaite's formula, as if every unit had the same variance.

        Parts that share units vary together.
        """
        dfs = [self._df_of(part) for part in parts]
        if len(parts) == 1:
            return dfs[0]
        variances = [1 / (df + 1) for df in dfs]
        counts = [part.domain.is_held.sum(axis=-1) for part in parts]
        spread: Array = np.zeros(())
        for i, j in product(range(len(parts)), repeat=2):
            shared = (parts[i].domain.is_held & parts[j].domain.is_held).sum(axis=-1) / np.sqrt(counts[i] * counts[j])
            spread = spread + variances[i] * variances[j] * shared / np.sqrt(dfs[i] * dfs[j])
        # Each part's own mean costs it a df. That is given back, so that equal parts have the df of the whole.
        whole = self._union(parts).df
        given_back = np.maximum(whole / sum(part.domain.df for part in parts), 1)
        return np.asarray(np.minimum(sum(variances) ** 2 / spread * given_back, whole))

    def _df_of(self, part: Part) -> Array:
        hansen_dfs = [self.adjustments[node][1] for node in part.reducers if node in self.adjustments]
        return np.asarray(np.fmin.reduce([part.domain.df, *hansen_dfs]))

    @lazy
    @np.errstate(all="ignore")
    def adjustments(self) -> dict[Reduce, Array]:
        """Hansen's scale and df for each coefficient, as (2, data set). Empty if the replicates overlap."""
        statistic = self._statistic
        if not (
            isinstance(statistic, FormulaStatistic) and statistic.has_model.any() and self._design.leaves_out_units
        ):
            return {}
        by_model = defaultdict(list)
        for node in dict.fromkeys(node for reducers in self._reducers for node in reducers if node.model):
            by_model[node.whole].append(node)
        adjustments: dict[Reduce, Array] = {}
        for model, nodes in by_model.items():
            outputs = [output_of(node) for node in nodes]
            by_data_set = np.full((len(nodes), 2, statistic.estimate.shape[1]), np.nan)
            for data_set, fit in enumerate(statistic.functionals(model)):
                if isinstance(fit, Regression):
                    by_data_set[..., data_set] = np.transpose(fit.adjustment(outputs, self._design.units))
            adjustments |= dict(zip(nodes, by_data_set, strict=True))
        return adjustments


@np.errstate(all="ignore")
def welch_df(dfs: list[Array], variances: list[Array]) -> Array:
    """The df of a sum of independent samples' variances, after Welch and Satterthwaite."""
    if len(dfs) == 1:
        return dfs[0]
    total = np.sum(variances, axis=0)
    reciprocal = sum((variance / total) ** 2 / df for variance, df in zip(variances, dfs, strict=True))
    return np.where(total > 0, 1 / reciprocal, sum(dfs))
