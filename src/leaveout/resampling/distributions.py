"""The distributions that intervals and tests need. SciPy is loaded only when one is used."""

from typing import Any

import numpy as np

from leaveout.formula.arrays import Array


def _special(name: str, *arguments: Any) -> Array:
    import scipy.special

    return np.asarray(getattr(scipy.special, name)(*arguments))


def normal_quantile(p: Any) -> Array:
    return _special("ndtri", p)


def normal_cdf(z: Any) -> Array:
    return _special("ndtr", z)


def t_cdf(t: Any, df: Any) -> Array:
    return _special("stdtr", df, t)


def t_quantile(p: Any, df: Any) -> Array:
    """Student's t quantile. It is slow, and a study's replicates often share a `df`, so each is computed once."""
    if np.ndim(p) or not np.ndim(df):
        return _special("stdtrit", df, p)
    distinct, places = np.unique(df, return_inverse=True)
    return _special("stdtrit", distinct, p)[places].reshape(np.shape(df))


def beta_cdf(x: Any, a: Any, b: Any) -> Array:
    return _special("betainc", a, b, x)


def chi2_quantile(p: Any, df: Any) -> Array:
    return 2 * _special("gammaincinv", df / 2, p)


def f_tail(f: Any, df1: Any, df2: Any) -> Array:
    return _special("fdtrc", df1, df2, f)
