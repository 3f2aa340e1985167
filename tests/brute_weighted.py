"""The manual's definitions under weights and strata, written out slowly and without the package."""

from fractions import Fraction

import numpy as np


def mean(x, w):
    return np.sum(w * x) / np.sum(w)


def cov(x, y, w, n):
    x, y = x - x[0], y - y[0]
    return mean((x - mean(x, w)) * (y - mean(y, w)), w) * n / (n - 1)


def corr(x, y, w):
    return cov(x, y, w, 2) / np.sqrt(cov(x, x, w, 2) * cov(y, y, w, 2))


def standardised(x, w, power):
    centred = x - x[0] - mean(x - x[0], w)
    return mean(centred**power, w) / mean(centred**2, w) ** (power / 2)


def quantile(x, w, p):
    """The least value at which the distribution function reaches p."""
    return min(value for value in x if w[x <= value].sum() >= (p - 1e-12) * w.sum())


def trimmed_mean(x, w, p):
    order = np.argsort(x)
    ends = np.clip(np.r_[0, np.cumsum(w[order])] / w.sum(), p, 1 - p)
    return x[0] + mean(x[order] - x[0], np.diff(ends))


def auc(y, score, w):
    pairs = np.outer(w * y, w * (1 - y))
    return np.sum(pairs * (np.sign(score[:, None] - score) + 1) / 2) / pairs.sum()


def gini(x, w):
    return np.sum(np.outer(w, w) * np.abs(x[:, None] - x)) / (2 * w.sum() ** 2 * mean(x, w))


def spearman(x, y, w):
    return corr(*(np.array([w[c < value].sum() + w[c == value].sum() / 2 for value in c]) for c in (x, y)), w)


def exact_ols(columns, y, w):
    """Gauss-Jordan elimination on the normal equations, in fractions."""
    table = [[Fraction(float(value)) for value in column] for column in [*columns, y]]
    weights = [Fraction(float(value)) for value in w]
    rows = [[sum(k * a * b for k, a, b in zip(weights, u, v, strict=True)) for v in table] for u in table[:-1]]
    for i in range(len(rows)):
        rows[i] = [value / rows[i][i] for value in rows[i]]
        rows = [
            row if j == i else [a - row[i] * b for a, b in zip(row, rows[i], strict=True)] for j, row in enumerate(rows)
        ]
    return np.array([float(row[-1]) for row in rows])


def glm(columns, y, w, family):
    x = np.transpose(columns)
    beta = np.zeros(x.shape[1])
    for _ in range(30):
        mu = 1 / (1 + np.exp(-x @ beta)) if family == "logit" else np.exp(x @ beta)
        variance = mu * (1 - mu) if family == "logit" else mu
        beta += np.linalg.solve(x.T * (w * variance) @ x, x.T @ (w * (y - mu)))
    return beta


def stratified_jackknife(function, w, strata, units, fractions=None):
    """The replicates in the order in which their units appear, the se and the bias. `function` takes the weights."""
    replicates = {}
    for stratum, unit in dict.fromkeys(zip(strata, units, strict=True)):
        m = len(set(units[strata == stratum]))
        factors = np.where(strata == stratum, (units != unit) * m / (m - 1), 1)
        replicates[stratum, unit] = function(w * factors)
    variance = bias = 0
    for stratum in set(strata):
        t = np.array([value for (label, _), value in replicates.items() if label == stratum])
        unsampled = 1 - (fractions or {}).get(stratum, 0)
        variance += unsampled * (len(t) - 1) * t.var(axis=0)
        bias += unsampled * (len(t) - 1) * (t.mean(axis=0) - function(w))
    return np.array(list(replicates.values())), np.sqrt(variance), bias
