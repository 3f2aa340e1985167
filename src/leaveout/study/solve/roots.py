"""Where a noisy curve that rises or falls meets a target, and where to look next. docs/methods.md has the method."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from leaveout.formula.arrays import Array, Mask

_BRACKET_Z = 3
"""A point that is this many MCSEs from the target is taken to lie on that side of the root."""
_SURE_Z = 4
"""The number of MCSEs needed for a conclusion that ends the search."""
_SLOPE_Z = 3
_VALUES_A_ROUND = 4
_DEGREE = 3
_WINDOWS = (40, 25, 15)
"""How far from the root the local curve may reach, in MCSEs of the root. The widest that fits is used."""


class NoRoot(Enum):
    UNDEFINED = auto()
    FLAT = auto()
    TURNS = auto()
    BELOW_RANGE = auto()
    ABOVE_RANGE = auto()
    TOO_NOISY = auto()


@dataclass(frozen=True)
class Root:
    place: float
    mcse: float


@dataclass(frozen=True)
class Curve:
    """Independent estimates of a summary, by increasing place on the search scale.

    `gaps` are values less the target.
    """

    places: Array
    gaps: Array
    mcses: Array
    counts: Array
    least_variance: float = 0
    """A floor for one replicate's variance, where the variance at the target is known, as for a rate."""

    @cached_property
    def _errors(self) -> Array:
        """Cautious MCSEs: a point that has seen only one outcome has an MCSE of 0, but its neighbour may not."""
        variances = np.pad(self.mcses**2 * self.counts, 1)
        nearby = np.maximum.reduce([variances[:-2], variances[1:-1], variances[2:]])
        rounding = 1e-12 * float(np.abs(self.gaps).max())
        errors: Array = np.sqrt(np.maximum(nearby, self.least_variance) / self.counts)
        return errors + max(rounding, 1e-300)

    @cached_property
    def _changes(self) -> Array:
        """The rise from the earlier to the later point of each pair, in MCSEs, as an upper triangular matrix."""
        rises = self.gaps[None, :] - self.gaps[:, None]
        return np.triu(rises / np.hypot(self._errors[None, :], self._errors[:, None]))

    @property
    def direction(self) -> int:
        """1 if it rises, and −1 if it falls."""
        return 1 if self._changes.max() >= -self._changes.min() else -1

    def fault(self) -> NoRoot | None:
        """Return why there is surely no root, so that more replicates would be wasted; or None."""
        if len(self.places) < 2:
            return NoRoot.UNDEFINED
        if self._changes.max() > _SURE_Z and self._changes.min() < -_SURE_Z:
            return NoRoot.TURNS
        sides = self.direction * self.gaps / self._errors
        if self._is_flat:  # so far; more replicates may yet show which end to move
            return None
        if sides[0] > _SURE_Z:
            return NoRoot.BELOW_RANGE
        return NoRoot.ABOVE_RANGE if sides[-1] < -_SURE_Z else None

    @property
    def _is_flat(self) -> bool:
        return bool(np.abs(self._changes).max() <= _SURE_Z)

    def _bracket(self) -> tuple[int, int]:
        """The positions of the nearest points that lie clearly on either side of the root; or of the ends."""
        sides = self.direction * self.gaps / self._errors
        before = int(np.flatnonzero(sides < -_BRACKET_Z).max(initial=0))
        after = int(np.flatnonzero(sides > _BRACKET_Z).min(initial=len(sides) - 1))
        if before < after:
            return before, after
        # By chance the points contradict each other, so the root is among them.
        return max(after - 1, 0), min(before + 1, len(sides) - 1)

    def next_places(self) -> Array:
        """Return the places to try next, spread evenly inside the bracket.

        An end of the range is tried again, unless it lies clearly on its side of the root.
        """
        if self._is_flat:
            return np.linspace(self.places[0], self.places[-1], _VALUES_A_ROUND - 1)
        before, after = self._bracket()
        places = np.linspace(self.places[before], self.places[after], _VALUES_A_ROUND + 2)
        is_clear = np.abs(self.gaps / self._errors) > _BRACKET_Z
        return places[int(is_clear[before]) : len(places) - int(is_clear[after])]

    def root(self) -> Root | NoRoot:
        fault = self.fault()
        if fault or self._is_flat:
            return fault or NoRoot.FLAT
        root = self._rough_root()
        if root:
            # A window that is measured from a fit, and not from single points, keeps chance out of its choice.
            fits = [self._fit(root.place, reach * root.mcse) for reach in _WINDOWS]
            good_fits = [fit for fit in fits if fit.misfit <= 1] or fits[-1:]
            root = good_fits[0].root(self.direction) or root
        if root is None:
            return NoRoot.TOO_NOISY
        if root.place < self.places[0]:
            return NoRoot.BELOW_RANGE
        return NoRoot.ABOVE_RANGE if root.place > self.places[-1] else root

    def _rough_root(self) -> Root | None:
        """Return a first root from a fit round the bracket, widening the window until the slope is clear."""
        before, after = self._bracket()
        middle = (self.places[before] + self.places[after]) / 2
        width = self.places[after] - self.places[before]
        roots = (self._fit(middle, widths * width).root(self.direction) for widths in (2, 4, 8, 16, 32))
        return next(filter(None, roots), None)

    def _fit(self, middle: float, radius: float) -> _LocalFit:
        distances = np.abs(self.places - middle)
        radius = max(radius, np.sort(distances)[: _DEGREE + 1].max()) * (1 + 1e-9)
        return _LocalFit(self, distances <= radius, middle, radius)


class _LocalFit:
    """A polynomial, fitted by least squares to the points near the root, each weighted by its replicates."""

    def __init__(self, curve: Curve, is_near: Mask, middle: float, radius: float) -> None:
        self._middle = middle
        self._radius = radius
        offsets = (curve.places[is_near] - middle) / radius
        counts = curve.counts[is_near]
        variances = curve.mcses[is_near] ** 2
        design = np.vander(offsets, min(_DEGREE + 1, len(offsets)), increasing=True)
        weights = np.sqrt(counts)
        projection = np.linalg.pinv(design * weights[:, None]) * weights
        self._polynomial = np.polynomial.Polynomial(projection @ curve.gaps[is_near])
        self._covariance = (projection * variances) @ projection.T

        residuals = curve.gaps[is_near] - self._polynomial(offsets)
        df = len(offsets) - design.shape[1]
        pooled_variance = np.average(variances * counts, weights=counts)
        chi_squared = np.sum(counts * residuals**2) / pooled_variance if df and pooled_variance else 0
        self.misfit = float(chi_squared / (df + 2 * np.sqrt(2 * df))) if df else 0.0
        """The lack of fit, which is above 1 where the points stray further than chance would take them."""
        if self.misfit > 1:
            self._covariance *= chi_squared / df

    def root(self, direction: int) -> Root | None:
        """Return the polynomial's root, or None if it has none nearby with a slope clear of 0.

        The MCSE is that of the curve at the root, divided by its slope there.
        """
        slope = self._polynomial.deriv()
        real_roots = [root.real for root in map(complex, self._polynomial.roots()) if root.imag == 0]
        offsets = [offset for offset in real_roots if direction * slope(offset) > 0 and abs(offset) < 2]
        if not offsets:
            return None
        offset = min(offsets, key=abs)
        powers = np.arange(len(self._covariance))
        value_weights = offset**powers
        slope_weights = powers * offset ** np.maximum(powers - 1, 0)
        slope_variance = slope_weights @ self._covariance @ slope_weights
        if slope(offset) ** 2 <= _SLOPE_Z**2 * slope_variance:
            return None
        # As in Fieller's interval, an uncertain slope counts for less.
        sure_slope = np.sqrt(slope(offset) ** 2 - 1.96**2 * slope_variance)
        mcse = np.sqrt(max(value_weights @ self._covariance @ value_weights, 0)) / sure_slope
        return Root(float(self._middle + offset * self._radius), float(mcse * self._radius))
