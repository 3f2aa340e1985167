"""Hansen's scale and degrees of freedom for the jackknife of a model's coefficients.

Row g of L holds the weights on y of a coefficient without cluster g, less the coefficient, and M = LL′. Then the
scale is a = √(tr M / v), where v is the coefficient's entry of (X′X)⁻¹, and the df is K = (tr M)² / tr M².

Neither L nor M is formed. In an orthonormal basis a coefficient is r′Z′y. Turn a cluster's rows of Z into orthogonal
rows b, whose squared lengths h are its leverages, and let c = b·r / (1 − h) and w = Σcb. Then M has Σc²(1 − h) on its
diagonal, and −w·w′ elsewhere.

Fixed effects that cross the clusters stretch the rows of Z first, and give each w a further, sparse part: an entry for
each level that the cluster has rows in.
"""

from collections.abc import Iterator

import numpy as np

from leaveout.formula.arrays import CHUNK, Array, Indices, chunks
from leaveout.formula.partition import Partition
from leaveout.formula.regression.effects import Cells, Effects

_LOST = 1e-12
"""Where 1 − h is under this, only the cluster identifies that direction. A coefficient with an se has no part in it."""
_MOST_PRODUCTS = 2**31
_LEAST_PROBES = 8


def hansen_adjustment(
    vectors: Array, to_coefficients: Array, units: Partition | None, effects: Effects | None
) -> tuple[Array, Array]:
    """The scale a and the df K of each coefficient.

    `vectors` is Z′, as (vector, row), and `to_coefficients` has a line r for each coefficient. Without `units`, each
    row is a cluster.
    """
    p, n = vectors.shape
    q = len(to_coefficients)
    directions = to_coefficients / np.linalg.norm(to_coefficients, axis=-1, keepdims=True)  # so that v is 1
    probes = _probes(p, cost=p * q * (n if units is None else int(np.minimum(units.sizes, p).sum())))

    numbers = np.arange(n) if units is None else units.numbers
    cells = Cells(effects, numbers) if effects and not effects.is_nested_in(numbers) else None
    by_chunk = []

    trace, diagonal_squares, own_products = np.zeros((3, q))
    probed_sums = np.zeros((q * len(probes), p))  # Σww′ times the probes
    for chosen, b in _orthogonal_rows(cells.stretched(vectors) if cells else vectors, units, cost=q * len(probes)):
        rows = b.reshape(p, -1)
        h = np.einsum("pkg,pkg->kg", b, b)
        c = (directions @ rows).reshape(q, *h.shape) * np.where(1 - h > _LOST, 1 / (1 - h), 0)
        if cells:
            by_chunk.append((chosen, b, c))
        squares = c * c
        diagonal = np.einsum("qkg,kg->qg", squares, 1 - h)
        trace += diagonal.sum(axis=-1)
        diagonal_squares += np.vecdot(diagonal, diagonal)

        probed_w = np.einsum("qkg,jkg->qjg", c, (probes @ rows).reshape(-1, *h.shape))
        probed_sums += (c[:, None] * probed_w[:, :, None]).reshape(len(probed_sums), -1) @ rows.T
        w_squares = np.einsum("qkg,kg->qg", squares, h)
        own_products += np.vecdot(w_squares, np.einsum("qjg,qjg->qg", probed_w, probed_w))

    other_squares = np.square(probed_sums).reshape(q, -1).sum(axis=-1) - own_products
    if cells:
        projections = cells.projections(vectors) / (1 - cells.leverages)
        for coefficient, direction in enumerate(directions):
            w = np.empty((numbers.max() + 1, p))
            for chosen, b, c in by_chunk:
                w[chosen] = np.einsum("kg,pkg->gp", c[coefficient], b)
            entries = np.einsum("pc,cp->c", projections, (direction + w)[cells.units])
            other_squares[coefficient] += _squares_through_levels(w, cells, entries)
    return np.sqrt(trace), np.maximum(trace**2 / (diagonal_squares + np.maximum(other_squares, 0)), 1)


def _squares_through_levels(w: Array, cells: Cells, entries: Array) -> float:
    """What the sparse parts f of the clusters' w add to the squares of M off its diagonal.

    `entries` has the f of each cell. With W and F for all the w and f, that is 2|W′F|² + |F′F|², less its diagonal.
    """
    f = cells.table(entries)
    is_quicker_by_unit = np.square(np.bincount(cells.units)).sum() < np.square(np.bincount(cells.levels)).sum()
    products = f.T @ f if is_quicker_by_unit else f @ f.T  # both have the same norm
    f_squares = np.bincount(cells.units, entries**2)
    diagonal = f_squares @ (2 * np.vecdot(w, w) + f_squares)
    return float(2 * np.square(f.T @ w).sum() + np.square(products.data).sum() - diagonal)


def _probes(p: int, cost: int) -> Array:
    """Probe vectors with which to measure the norm of Σww′. Each takes `cost` multiplications.

    The p axes give its norm exactly. A large model gets fewer lines, of fixed random signs, which estimate the norm
    (Hutchinson 1990). The entries off M's diagonal are then a small part of tr M², so K hardly moves.
    """
    affordable = max(_LEAST_PROBES, _MOST_PRODUCTS // cost)
    if p <= affordable:
        return np.eye(p)
    return np.asarray(np.random.default_rng(0).choice([-1, 1], (affordable, p)) / np.sqrt(affordable))


def _orthogonal_rows(vectors: Array, units: Partition | None, cost: int) -> Iterator[tuple[Indices | slice, Array]]:
    """Yield chunks of equal-sized clusters: their numbers, and their rows b as (vector, row, cluster).

    A cluster has at most one row b for each vector.
    """
    p, n = vectors.shape
    budget = max(CHUNK, 64 * p * p)
    if units is None:
        yield from ((rows, vectors[:, None, rows]) for rows in chunks(n, cost, budget))
        return
    for alike, members in units.by_size():
        size = members.shape[1]
        for part in chunks(len(alike), max(size * p, min(size, p) * cost), budget):
            z = vectors[:, members[part]].transpose(1, 2, 0)
            if size < p:
                b = np.linalg.eigh(z @ z.mT).eigenvectors.mT @ z
            else:
                leverages, axes = np.linalg.eigh(z.mT @ z)
                b = np.sqrt(np.maximum(leverages, 0))[..., None] * axes.mT
            yield alike[part], np.ascontiguousarray(b.T)
