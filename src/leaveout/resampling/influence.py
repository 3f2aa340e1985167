"""How much each row, cluster or other unit moves the estimate."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from leaveout.errors import LibraryError, Mention, Notice
from leaveout.formula.arrays import Array, Indices, Mask, chunks, is_nil
from leaveout.formula.evaluate import output_of
from leaveout.formula.nodes import reducers_in
from leaveout.formula.regression.fit import Regression
from leaveout.formula.resamples import UnitWeights
from leaveout.formula.selections import Terms
from leaveout.formula.statistic import FormulaStatistic
from leaveout.resampling.analyses import Member
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.clusters import Clusters
from leaveout.resampling.designs import Design
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.replicate_weights import SuppliedReplicates
from leaveout.resampling.replicates import designs_of, labels_of, names_rows
from leaveout.resampling.schemes import DeleteD, Scheme
from leaveout.resampling.series_schemes import Threshold
from leaveout.resampling.surveys import Stratified
from leaveout.resampling.two_way import TwoWay, TwoWayDesign


@dataclass(frozen=True)
class Influence:
    """One group's influence, with a label and a count of rows for each unit, and (component, unit) columns."""

    labels: list[Any]
    sizes: Indices
    columns: dict[str, Array]
    advice: list[Notice]

    def table(self, names: list[str], is_given: Mask) -> dict[str, Any]:
        """The columns of a table with a row for each unit of each component. Those not `is_given` are NaN."""
        return {
            "label": self.labels * len(names),
            "n": np.tile(self.sizes, len(names)),
            "statistic": [name for name in names for _ in self.labels],
            **{key: np.where(is_given[:, None], column, np.nan).ravel() for key, column in self.columns.items()},
        }


def unit_of(scheme: Scheme) -> str:
    """What the scheme's jackknife leaves out."""
    if isinstance(scheme, SuppliedReplicates):
        return "replicate"
    if scheme.is_delete_one() or names_rows(scheme):
        return "row"
    if scheme.replicate_labels is not None:
        return "cluster or cell" if isinstance(scheme, TwoWay) else "cluster"
    return "subset" if isinstance(scheme, DeleteD) else "chunk" if isinstance(scheme, Threshold) else "block"


@np.errstate(all="ignore")
def influence_of(member: Member) -> Influence:
    """Each unit's influence on one group's estimates."""
    columns, advice = changes_of(member)
    sizes, leverages = _sums_over_units(member)
    return Influence(labels_of(member), sizes, columns | leverages, advice)


class Changes(NamedTuple):
    """The (component, unit) columns that come from the replicates, and any advice on them."""

    columns: dict[str, Array]
    advice: list[Notice]

    @property
    def unit_count(self) -> int:
        return int(self.columns["change"].shape[-1])


@np.errstate(all="ignore")
def changes_of(member: Member) -> Changes:
    """The part of `influence_of` that needs no labels and no leverages."""
    return _from_resamples(member) if isinstance(member.core, Bootstrap) else Changes(_from_replicates(member), [])


def _shares(designs: list[Design], changes: list[Array]) -> Array:
    """Each unit's share of the variance that a jackknife with these (component, unit) changes has."""
    if isinstance(designs[0], TwoWayDesign):  # whose variance is no sum of squares, so each way has its own shares
        return np.hstack([_shares([way], [its]) for way, its in designs[0].by_way(changes[0])])
    by_sample = zip(designs, changes, strict=True)
    parts = np.concatenate([design.deviations(its) ** 2 * design.variance_factor for design, its in by_sample], axis=-1)
    return np.asarray(parts / parts.sum(axis=-1, keepdims=True))


def _from_replicates(member: Member) -> dict[str, Array]:
    jackknife: Jackknife = member.core

    def values_and_changes(jackknife: Jackknife) -> Array:
        by_sample = [[each.values[:, member.index], each.changes[:, member.index]] for each in jackknife.replicates]
        return np.concatenate(by_sample, axis=-1)

    columns = values_and_changes(jackknife)
    if jackknife.is_linearised.any():  # whose replicates are not the statistic of the other units
        textbook = Jackknife(jackknife.statistic, jackknife.scheme, jackknife.seeds, is_textbook=True)
        columns = np.where(jackknife.is_linearised, values_and_changes(textbook), columns)
    shares = _shares(jackknife.designs, [each.changes[:, member.index] for each in jackknife.replicates])
    lacks_se = (jackknife.lacks_se | is_nil(jackknife.se, jackknife.estimate))[:, member.index, None]
    return {"without": columns[0], "change": columns[1], "share": np.where(lacks_se, np.nan, shares)}


# A bootstrap's influence (Efron 1992)


def _from_resamples(member: Member) -> Changes:
    """The changes from the resamples that lack each unit. Their mean has the bootstrap's bias, which is taken off."""
    bootstrap: Bootstrap = member.core
    _require_lacking_resamples(bootstrap.scheme)
    designs = designs_of(member)
    centred = bootstrap.centred[:, member.index]
    powers = np.concatenate([bootstrap.usable[:, member.index], centred, centred * centred])
    totals = sum(powers[:, part] @ is_absent for part, is_absent in absences(member, slice(None)))
    counts, sums, squares = np.split(np.asarray(totals), 3)
    counts = np.where((counts > 1) & ~bootstrap.lacks_se[:, member.index, None], counts, np.nan)
    change = sums / counts
    by_sample = np.split(change, np.cumsum([design.count for design in designs])[:-1], axis=-1)
    columns = {
        "without": bootstrap.estimate[:, member.index, None] + change,
        "change": change,
        "share": _shares(designs, by_sample),
        "se_without": np.sqrt(np.maximum(squares - sums * change, 0) / (counts - 1)),
    }
    # A change has the noise se²(e − 1)/B, and the squares of the true ones average se² over the number of units.
    needed = Mention("amount", 20 * change.shape[-1])
    problem = "There are few resamples for so many units, so over a fifth of their influence is resampling noise."
    advice = Notice(problem, "Raise {n_resamples} to {needed}, or use {jackknife}.", needed=needed)
    return Changes(columns, [advice] if bootstrap.n_resamples < 7 * change.shape[-1] else [])


def _require_lacking_resamples(scheme: Scheme) -> None:
    if isinstance(scheme, Stratified) and scheme.fractions.any():
        problem = "With {fpc}, a resample keeps a part of every unit's weight, so none shows a unit's influence."
    elif not (scheme.is_delete_one() or type(scheme) in (Clusters, Stratified, Threshold)):
        problem = "These resamples do not draw whole rows or clusters, so they do not show the influence of each."
    else:
        return
    raise LibraryError(Notice(problem, "Use {jackknife}."))


def absences(member: Member, units: Indices | slice) -> Iterator[tuple[slice, Mask]]:
    """Yield whether each resample of a bootstrap lacks each of some units, as (resample, unit), a part at a time."""
    bootstrap: Bootstrap = member.core
    designs = designs_of(member)
    for part, resamples in bootstrap.draws():
        for piece in chunks(part.stop - part.start, sum(design.count for design in designs), 2**20):
            chosen = np.arange(piece.start, piece.stop)
            times_drawn = []
            for sample, design in enumerate(designs):
                drawn = resamples[sample].of(member.index)
                if isinstance(drawn, UnitWeights):
                    times_drawn.append(drawn.unit_multipliers(chosen))
                else:  # a chunk's first row is drawn whenever the chunk is
                    times_drawn.append(drawn.multipliers(chosen)[:, design.units.first_rows if design.units else ...])
            yield slice(part.start + piece.start, part.start + piece.stop), np.hstack(times_drawn)[:, units] == 0


def quantiles_without(member: Member, component: int, units: Indices, levels: list[float]) -> tuple[Array, Array]:
    """Quantiles of all the resamples, and as (level, unit) of those that lack each of some units."""
    bootstrap: Bootstrap = member.core
    values = bootstrap.replicates.values[component, member.index]
    is_absent = np.concatenate([is_absent for _, is_absent in absences(member, units)])
    is_usable = bootstrap.usable[component, member.index]
    without = [np.quantile(values[is_usable & its], levels) for its in is_absent.T]
    return np.quantile(values[is_usable], levels), np.transpose(without)


# Rows and leverage


def _sums_over_units(member: Member) -> tuple[Indices, dict[str, Array]]:
    """Each unit's number of rows that count, and its leverages if some component has a model."""
    statistic = member.core.statistic
    count = len(statistic.estimate)
    sizes = []
    leverages = []
    for sample, design in enumerate(designs_of(member)):
        n = statistic.sizes[sample]
        is_counted = np.ones(n) if statistic.weights is None else np.atleast_2d(statistic.weights)[member.index] > 0
        by_row = dict(_row_leverages(statistic, sample)) if isinstance(statistic, FormulaStatistic) else {}
        lines = [is_counted, *(line for pair in by_row.values() for line in pair)]
        terms = Terms([np.asarray(line, dtype=np.float64)[None] for line in lines])
        sums = np.empty((len(lines), design.count))
        for positions, deletion in design.deletions:
            remaining = deletion.of(member.index).unscaled.sums(terms)
            for term, total in enumerate(terms.totals):
                sums[term, positions] = (total - remaining(term))[0]
        sizes.append(np.rint(sums[0]).astype(np.intp))
        leverages.append(np.full((count, 2, design.count), np.nan))
        leverages[-1][list(by_row)] = sums[1:].reshape(-1, 2, design.count)
    leverage, partial_leverage = np.concatenate(leverages, axis=-1).transpose(1, 0, 2)
    columns = {} if np.isnan(leverage).all() else {"leverage": leverage, "partial_leverage": partial_leverage}
    return np.concatenate(sizes), columns


def _row_leverages(statistic: FormulaStatistic, sample: int) -> Iterator[tuple[int, tuple[Array, Array]]]:
    """Yield each component that is a function of one coefficient, with each row's leverage and partial leverage."""
    for component, formula in enumerate(statistic.formulas):
        node, *others = dict.fromkeys(reducers_in([formula]))
        if node.model and not others and statistic.home(node) == sample:
            (fit,) = statistic.functionals(node)
            assert isinstance(fit, Regression)
            vectors, to_coefficients, *_ = fit.working_basis()
            squares = np.square(to_coefficients[output_of(node)] @ vectors)
            if len(vectors) > len(to_coefficients):  # the dummies of absorbed factors do not count
                vectors = np.linalg.qr(to_coefficients.T).Q.T @ vectors
            yield component, (np.einsum("pn,pn->n", vectors, vectors), squares / squares.sum())
