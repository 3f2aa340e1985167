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


def wald_test(names: list[str], distances: Array, covariance: Array, df: float) -> WaldTest:
    """F = d′V⁻¹d / q, for the q distances d from the null values. It is NaN, with a warning, if V has no inverse."""
    q = len(names)
    se = np.sqrt(np.diag(covariance))
    f = np.nan
    if not (se > 0).all():
        lacking = listed(np.compress(~(se > 0), names))
        warn(f"There is no se or no interval for {lacking}, and so no test. Test the others.")
    elif np.isfinite(covariance).all():
        eigenvalues, axes = np.linalg.eigh(covariance / se / se[:, None])
        if eigenvalues[0] > _SINGULAR:
            f = float(((distances / se @ axes) ** 2 / eigenvalues).sum() / q)
        else:
            cause = "some follow from the others, or there are too few units for so many"
            warn(f"There is no test of {listed(names)}, since {cause}. Test fewer of them.")
    return WaldTest(f, (q, df), float(f_tail(f, q, df)))
