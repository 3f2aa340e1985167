"""The Wald F test that several components equal their null values."""

from dataclasses import dataclass

import numpy as np

from leaveout.errors import listed
from leaveout.formula.arrays import Array
from leaveout.resampling.checks import warn
from leaveout.resampling.distributions import f_tail

_SINGULAR = 1e-10
"""A matrix of correlations counts as singular if it has an eigenvalue under this."""


@dataclass(frozen=True)
class WaldTest:
    """What a result's `test` returns: the F `statistic`, its two degrees of freedom `df`, and the `pvalue`."""

    statistic: float
    df: tuple[int, float]
    pvalue: float


def wald_test(names: list[str], distances: Array, covariance: Array, dfs: Array, plain_df: float | None) -> WaldTest:
    """F = d′V⁻¹d / q, for the q distances d from the null values. It is NaN, with a warning, if V has no inverse.

    Inverting a V that was estimated on few df inflates F. Without a `plain_df`, the test takes the least of the
    components' `dfs`, and Hotelling's (1931) adjustment. That counts only the components that vary together, and so
    leaves independent groups alone.
    """
    q = len(names)
    df = plain_df or float(dfs.min())
    spent_df = 0 if plain_df else int(np.count_nonzero(np.nan_to_num(covariance), axis=-1).max(initial=1)) - 1
    se = np.sqrt(np.diag(covariance))
    f = np.nan
    if not (se > 0).all():
        lacking = listed(np.compress(~(se > 0), names))
        warn(f"There is no se or no interval for {lacking}, and so no test. Test the others.")
    elif np.isfinite(covariance).all():
        eigenvalues, axes = np.linalg.eigh(covariance / se / se[:, None])
        if eigenvalues[0] > _SINGULAR and df > spent_df:
            f = float(((distances / se @ axes) ** 2 / eigenvalues).sum() / q * (df - spent_df) / df)
        else:
            cause = "some follow from the others, or there are too few units for so many"
            warn(f"There is no test of {listed(names)}, since {cause}. Test fewer, or use simultaneous p-values.")
    return WaldTest(f, (q, df - spent_df), float(f_tail(f, q, df - spent_df)))
