import numpy as np
from scipy import signal


def ar1(rng: np.random.Generator, n: int, phi: float) -> np.ndarray:
    """A stationary series with a mean of 0 and a variance of 1."""
    noise = rng.normal(size=n)
    noise[1:] *= np.sqrt(1 - phi**2)
    return signal.lfilter([1], [1, -phi], noise)
