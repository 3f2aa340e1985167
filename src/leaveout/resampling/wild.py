"""The wild cluster bootstrap of least squares (Cameron, Gelbach and Miller 2008), and its test with the null imposed.

A resample keeps the rows and the fitted values, and multiplies each cluster's residuals by a random weight v. The fit
is linear in v, so all that a resample needs are sums over each cluster's rows (Roodman and others 2019).
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple, NoReturn

import numpy as np

from leaveout.errors import LibraryError, Notice, require_choice
from leaveout.formula.arrays import Array, Indices, Mask, chunks, lazy
from leaveout.formula.draws import Generators, draw_integers
from leaveout.formula.evaluate import output_of
from leaveout.formula.nodes import Apply, Node, Reduce, is_nested, reducers_in
from leaveout.formula.operators import Varied
from leaveout.formula.partition import Partition
from leaveout.formula.regression.effects import Cells
from leaveout.formula.regression.least_squares import LeastSquares
from leaveout.formula.statistic import FormulaStatistic, Statistic, vary
from leaveout.resampling.alternatives import Tails
from leaveout.resampling.bootstrap import DRAWN_AT_ONCE, Bootstrap
from leaveout.resampling.bootstrap_intervals import BootstrapInterval, Tail
from leaveout.resampling.clusters import Clusters
from leaveout.resampling.data import Sample
from leaveout.resampling.degrees_of_freedom import SampleDegrees
from leaveout.resampling.designs import unit_deletions
from leaveout.resampling.scales import Ends, scale_of
from leaveout.resampling.schemes import Scheme
from leaveout.terminal import Watcher

POINTS = {
    "rademacher": np.array([1.0, -1.0]),
    "webb": np.outer([1, -1], np.sqrt([0.5, 1, 1.5])).ravel(),
}
"""The values of v, which are equally likely."""
_LEAST_FOR_SIGNS = 10
"""With fewer clusters, signs alone give too few distinct resamples (Webb 2023)."""
_TIE = 1e-9
"""A resample's t² that is within this share of the data's is a tie."""
_ROUNDING = 1 - 1e-12
"""A p-value of 0.05 reaches 1 − 0.95, which rounding has made a little more."""
_FARTHEST = 2.0**20
"""The |t| beyond which the p-value counts as no longer changing."""


class Wild(Scheme):
    """For the bootstrap of `ols` with few clusters: keep the rows, and give each cluster's residuals a random sign.

    The p-value imposes the null and compares cluster-robust t statistics, and the interval inverts that test.

    Parameters
    ----------
    labels, nested
        As for `Clusters`. Without labels, each row is a cluster.
    weights
        "rademacher" is ±1, and uses all the patterns of signs if they are no more than `n_resamples`. "webb" draws
        from six values. It is the default with under 10 clusters.

    Examples
    --------
    >>> import leaveout as lo
    >>> data = {"firm": [1, 1, 2, 2, 3, 3, 4, 4], "x": [0, 1, 0, 2, 1, 3, 0, 1], "y": [1, 3, 2, 3, 0, 5, 4, 6]}
    >>> lo.bootstrap(data, "ols(y ~ x | firm)[x]", scheme=lo.Wild("firm", "rademacher")).pvalue(0)
    0.125
    """

    takes_batches = False

    def __init__(self, labels: Any = None, weights: str | None = None, *, nested: bool = False) -> None:
        require_choice("weights", weights, [*POINTS, None])
        self.labels = labels
        self.weights = weights
        self._clusters = Scheme() if labels is None else Clusters(labels, nested=nested)

    def __repr__(self) -> str:
        return f"Wild{repr(self._clusters).removeprefix('Clusters')}" if self.labels is not None else "Wild()"

    def _with(self, clusters: Scheme) -> Wild:
        wild = copy.copy(self)
        wild._clusters = clusters
        return wild

    def with_labels(self, samples: list[Sample]) -> Wild:
        if len(samples) > 1:
            cure = "Put the columns in one table, or pass paired=True."
            raise LibraryError(Notice("{wild} needs one sample.", cure, argument="scheme"))
        return self._with(self._clusters.with_labels(samples))

    def for_samples(self, samples: list[Sample]) -> Wild:
        return self._with(self._clusters.for_samples(samples))

    def for_rows(self, rows: Indices) -> Wild:
        return self._with(self._clusters.for_rows(rows))

    def holding(self, is_used: Mask) -> tuple[Partition, list[Any]]:
        """The clusters that hold some of these rows, and any labels of theirs.

        The other rows have no weight, so they may join any cluster.
        """
        clusters = self._clusters
        numbers = clusters.units.numbers if isinstance(clusters, Clusters) else np.arange(len(is_used))
        is_held = np.bincount(numbers, is_used) > 0
        labels = list(compress(clusters.replicate_labels or [], is_held))
        return Partition(np.maximum(np.cumsum(is_held) - 1, 0)[numbers]), labels

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> NoReturn:
        raise LibraryError(Notice("{wild} is for the bootstrap.", "Use {bootstrap}.", argument="scheme"))


def refuse_joint(what: str) -> NoReturn:
    """Refuse a result about several components at once."""
    problem = "{wild} gives no {what}, since its resamples impose one null at a time."
    raise LibraryError(Notice(problem, "Use {jackknife} of the clusters.", what=what))


class _Contrast(NamedTuple):
    """A linear function of one model's coefficients, with a slope for each coefficient."""

    fit: LeastSquares
    slopes: Array


def _contrast(statistic: Statistic, formula: Node | None) -> _Contrast:
    nodes = reducers_in([formula]) if formula else []
    models = {node.whole for node in nodes}
    if not (formula and isinstance(statistic, FormulaStatistic)) or {model.name for model in models} != {"ols"}:
        problem = "{wild} changes the signs of the residuals of least squares, so it needs a formula of ols alone."
        cure = "A mean is ols(y ~ 1). For any other statistic, leave out {wild}."
        raise LibraryError(Notice(problem, cure, argument="statistic"))
    if len(models) > 1 or is_nested(formula) or not _is_linear(formula):
        problem = "{wild} can impose a null only on a linear function of one model's coefficients, or on its exp."
        raise LibraryError(Notice(problem, "Leave out {wild} for this formula.", argument="statistic"))
    (fit,) = statistic.functionals(nodes[0])
    assert isinstance(fit, LeastSquares)
    return _Contrast(fit, _varied(formula, fit, np.eye(len(fit.estimate))).change[0])


def _is_linear(node: Node) -> bool:
    varying = [operand for operand in node.operands if reducers_in([operand])] if isinstance(node, Apply) else []
    if not (isinstance(node, Apply) and varying):
        return True
    is_multiple = len(varying) == 1 and (node.name == "*" or (node.name == "/" and varying[0] is node.operands[0]))
    return (is_multiple or node.name in ("+", "-", "negative")) and all(map(_is_linear, varying))


def _varied(formula: Node, fit: LeastSquares, changes: Array) -> Varied:
    """A formula of one model, where its coefficients have these (coefficient, replicate) changes."""

    def coefficient(node: Reduce) -> Varied:
        return Varied.moved(fit.estimate[output_of(node)].reshape(1, 1), changes[None, output_of(node)])

    return vary(formula, {node: coefficient(node) for node in reducers_in([formula])})


class _Scores:
    """A contrast's sums over the clusters. With rows times the roots of their weights, it is a′y for a vector a.

    Here a is scaled to length 1, and the residuals e to make the se 1. So the null that gives the data the statistic t
    leaves the residuals e + ta.
    """

    def __init__(self, contrast: _Contrast, units: Partition) -> None:
        vectors, to_coefficients, effects = contrast.fit.for_units(units).working_basis()
        direction = contrast.slopes @ to_coefficients
        length = np.linalg.norm(direction) or 1.0
        a = direction / length @ vectors
        e = contrast.fit.residuals * np.sqrt(contrast.fit.weights)
        self._own = units.totals(np.array([a * e, a * a]))
        spread = np.linalg.norm(self._own[0])
        self.se = float(length * spread)
        """The cluster-robust se, without the factor for a small sample, which is the same in every resample."""
        self._own[0] /= spread or 1.0
        e /= spread or 1.0

        # What the fit to a resample takes from each cluster's score: through the columns, and through the effects.
        of_e, of_a = (np.array([units.totals(line * part) for line in vectors]).T for part in (e, a))
        self._fitted = [[_product(of_e, of_a)], [_product(of_a, of_a)]]
        if effects and not effects.is_nested_in(units.numbers):
            cells = Cells(effects, units.numbers)
            of_e, of_a = map(cells.table, cells.projections(np.array([e, a])))
            self._fitted[0].append(_product(of_e, of_a))
            self._fitted[1].append(_product(of_a, of_a))

    def on(self, v: Array) -> Array:
        """For (resample, cluster) weights, the five terms of t* = (n₀ + n₁t) / √(q₀₀ + 2q₀₁t + q₁₁t²)."""
        of_e, of_a = (
            v * own - sum(part(v) for part in fitted) for own, fitted in zip(self._own, self._fitted, strict=True)
        )
        return np.array([*(self._own @ v.T), np.vecdot(of_e, of_e), np.vecdot(of_e, of_a), np.vecdot(of_a, of_a)])


def _product(left: Any, right: Any) -> Callable[[Array], Array]:
    """The function v ↦ v · left · rightᵀ, in the quicker order. The matrices may be sparse."""
    if left.shape[0] ** 2 > 2 * left.size:
        return lambda v: v @ left @ right.T
    square = left @ right.T
    return lambda v: v @ square


class WildBootstrap(Bootstrap):
    """The wild bootstrap of one data set. Its replicates are those of the unrestricted fit."""

    statistic: FormulaStatistic

    @np.errstate(all="ignore")
    def __init__(
        self,
        statistic: Statistic,
        scheme: Wild,
        n_resamples: int,
        seeds: Sequence[np.random.SeedSequence],
        watcher: Watcher,
    ) -> None:
        self.scale = scale_of(statistic)
        self._contrasts = [_contrast(statistic, formula) for formula in self.scale.inner]
        self._fits = {contrast.fit for contrast in self._contrasts}
        self.is_used: Mask = np.logical_or.reduce([fit.weights > 0 for fit in self._fits])
        self.units, self.cluster_labels = scheme.holding(self.is_used)
        count = len(self.units)
        fewest = min(np.count_nonzero(np.bincount(self.units.numbers, fit.weights)) for fit in self._fits)
        self.weights = scheme.weights or ("webb" if fewest < _LEAST_FOR_SIGNS else "rademacher")
        self.is_enumerated = self.weights == "rademacher" and count < n_resamples.bit_length()
        if self.is_enumerated:
            n_resamples, seeds = 2**count, ()
        super().__init__(statistic, scheme, n_resamples, seeds, watcher)

    @lazy
    def degrees(self) -> list[SampleDegrees]:
        return []  # the test needs no df

    def _cluster_weights(self) -> Iterator[tuple[slice, Array]]:
        """The (resample, cluster) weights v, part by part, and the same each time."""
        points = POINTS[self.weights]
        count = len(self.units)
        generators = [np.random.default_rng(seed) for seed in self.seeds]
        for part in chunks(self.n_resamples, count, DRAWN_AT_ONCE // 16):
            if self.is_enumerated:
                yield part, points[np.arange(part.start, part.stop)[:, None] >> np.arange(count) & 1]
            else:
                yield part, points[draw_integers(generators, len(points), (part.stop - part.start, count))[0]]

    def _fill_replicates(self) -> None:
        self.robust_se = np.full(self.estimate.shape, np.nan)
        """The `se` of each component's `_Scores`."""
        self.t_terms = np.full((len(self.estimate), 5, self.n_resamples), np.nan)
        """What `_Scores.on` gives for each component."""
        kept = np.flatnonzero(~self._rests_on_one_cluster()).tolist()
        with self._watcher(len(kept) * self.n_resamples) as advance:
            for component in kept:
                scores = _Scores(self._contrasts[component], self.units)
                self.robust_se[component] = scores.se
                for part, v in self._cluster_weights():
                    self.t_terms[component, :, part] = scores.on(v)
                    if advance:
                        advance(len(v))

        inner_changes = self.robust_se * self.t_terms[:, 0]
        for component, (fit, slopes) in enumerate(self._contrasts):
            # Any change of the coefficients that moves the contrast so far gives the formula the same value.
            changes = np.outer(slopes / (slopes @ slopes or 1.0), inner_changes[component])
            varied = _varied(self.statistic.formulas[component], fit, changes)
            self.replicates.values[component], self.replicates.changes[component] = varied.value, varied.change

    def _rests_on_one_cluster(self) -> Mask:
        """Whether each component cannot be estimated without some cluster, whose residuals then hide its error.

        Such a cluster has leverages that add up to 1 or more, so only those are left out to see.
        """
        units = self.units
        is_suspect = np.zeros(len(units), dtype=bool)
        for vectors, _, effects in (fit.for_units(units).working_basis() for fit in self._fits):
            if effects and not effects.is_nested_in(units.numbers):
                vectors = Cells(effects, units.numbers).stretched(vectors)
            is_suspect |= np.bincount(units.numbers, np.einsum("pn,pn->n", vectors, vectors)) > 0.99
        is_lost = np.zeros(len(self.estimate), dtype=bool)
        for _, deletion in unit_deletions(units, np.flatnonzero(is_suspect)) if is_suspect.any() else ():
            is_lost |= [np.isnan(varied.value).any() for varied in self.statistic.on({0: deletion})]
        return is_lost


class InvertedTest(BootstrapInterval):
    """The test with the null imposed, and as its interval the least and the greatest null that it does not reject."""

    name = "interval by inverting the wild test"
    bootstrap: WildBootstrap

    def __init__(self, bootstrap: WildBootstrap) -> None:
        super().__init__(bootstrap)
        weights = "all signs" if bootstrap.is_enumerated else f"{bootstrap.weights.title()} weights"
        self.names = [f"{self.name} with {weights}"]
        self._estimate = bootstrap.scale.inwards(Varied.fixed(bootstrap.estimate[..., None])).base[..., 0]

    def _test(self, component: int, ties_count: bool = True) -> Callable[[Array], Array]:
        """A function from values of t to their two-sided p-values.

        That t*² ≥ t² is the same as that a polynomial of degree 4 in t is not negative.
        """
        n0, n1, *q = self.bootstrap.t_terms[component]
        q00, q01, q11 = np.array(q) * (1 - _TIE if ties_count else 1 + _TIE)
        polynomials = np.array([n0 * n0, 2 * n0 * n1, n1 * n1 - q00, -2 * q01, -q11])
        polynomials[np.abs(polynomials) < 1e-12] = 0  # rounding would break a tie once t is large
        own = 0 if self.bootstrap.is_enumerated else 1  # the data count as a resample, unless they are one already

        def pvalues(t: Array) -> Array:
            powers = np.vander(np.clip(t, -_FARTHEST, _FARTHEST), 5, increasing=True)
            parts = chunks(len(n0), len(t))
            as_large = sum(np.count_nonzero(powers @ polynomials[:, part] >= 0, axis=-1) for part in parts)
            return np.asarray((own + as_large) / (own + len(n0)))

        return pvalues

    def pvalue(self, null: Array, alternative: str) -> Array:
        """The weights are symmetric, so half of the |t*| that are as large lie on either side."""
        scale = self.bootstrap.scale
        t = (self._estimate - scale.null_inwards(null)) / self.bootstrap.robust_se
        beyond = np.array([self._test(component)(own_t) for component, own_t in enumerate(t)]) / 2
        within = 1 - np.array([self._test(component, False)(own_t) for component, own_t in enumerate(t)]) / 2
        is_above = t * scale.factor > 0
        tails = Tails(np.where(is_above, within, beyond), np.where(is_above, beyond, within))
        return np.where(np.isnan(t), np.nan, tails.pvalue(alternative))

    def rejects_nothing(self, tail: float) -> Mask:
        """Whether even the farthest null is within each component's interval."""
        farthest = np.array([_FARTHEST, -_FARTHEST])
        tests = map(self._test, range(len(self._estimate)))
        return np.array([[test(farthest).max() >= 2 * tail * _ROUNDING] for test in tests])

    def ends(self, tail: Tail) -> Ends:
        alpha = 2 * min(float(tail), 1 - float(tail))
        tests = map(self._test, range(len(self._estimate)))
        t = np.array([[_last_accepted(test, side, alpha) for side in (1, -1)] for test in tests])
        low, high = (self._estimate - t * self.bootstrap.robust_se).T[..., None]
        return self.bootstrap.scale.ends_outwards(*((low, high) if tail <= 0.5 else (high, low)))


def _last_accepted(pvalues: Callable[[Array], Array], side: int, alpha: float) -> float:
    """The farthest t on one side whose p-value reaches alpha. It need not fall steadily, so grids close in on it."""
    grid = side * np.concatenate([[0], np.geomspace(1 / 4, 32, 29), np.geomspace(64, _FARTHEST, 15)])
    for _ in range(10):
        is_accepted = pvalues(grid) >= alpha * _ROUNDING
        last = np.flatnonzero(is_accepted).max(initial=0)
        if last == len(grid) - 1:
            return float(side * np.inf if abs(grid[last]) == _FARTHEST else grid[last])
        grid = np.linspace(grid[last], grid[last + 1], 9)
    return float(grid[0])
