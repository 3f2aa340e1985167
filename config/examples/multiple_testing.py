"""Tests of many hypotheses at once, with three ways to adjust their p-values."""

import numpy as np
from scipy.special import ndtr


def means(m: int, false_nulls: int, effect: float) -> np.ndarray:
    """The first hypotheses are false, and the others true."""
    return np.where(np.arange(m) < false_nulls, effect, 0.0)


def draw(rng: np.random.Generator, m: int, false_nulls: int, effect: float) -> np.ndarray:
    """Each hypothesis has an independent z statistic."""
    return rng.normal(means(m, false_nulls, effect))


def z_tests(z: np.ndarray, how: str) -> dict[str, np.ndarray]:
    """Two-sided z tests, whose p-values are adjusted as by Bonferroni, Holm, or Benjamini and Hochberg."""
    m = len(z)
    order = np.argsort(-np.abs(z))
    p = 2 * ndtr(-np.abs(z[order]))
    ranks = np.arange(1, m + 1)
    if how == "Bonferroni":
        adjusted = m * p
    elif how == "Holm":
        adjusted = np.maximum.accumulate((m + 1 - ranks) * p)
    else:
        adjusted = np.minimum.accumulate((m * p / ranks)[::-1])[::-1]
    return {"pvalue": np.minimum(adjusted, 1)[np.argsort(order)]}
