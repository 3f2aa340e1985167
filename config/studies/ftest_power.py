import numpy as np
from scipy import stats

Groups = tuple[np.ndarray, ...]


def feltz_miller(groups: Groups) -> dict[str, float]:
    """The normal-theory test for equal coefficients of variation (Feltz and Miller 1996)."""
    df = np.array([len(group) - 1 for group in groups])
    cv = np.array([group.std(ddof=1) / group.mean() for group in groups])
    pooled = df @ cv / df.sum()
    chi2 = df @ (cv - pooled) ** 2 / (pooled**2 * (0.5 + pooled**2))
    return {"pvalue": stats.chi2.sf(chi2, len(groups) - 1)}


def bartlett(groups: Groups) -> dict[str, float]:
    return {"pvalue": stats.bartlett(*groups).pvalue}


def brown_forsythe(groups: Groups) -> dict[str, float]:
    return {"pvalue": stats.levene(*groups, center="median").pvalue}
