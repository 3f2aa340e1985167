"""Two normal groups and Student's t test. Each function handles many replicates at once, one in each row."""

import numpy as np
from scipy.special import stdtr


def draw(rng: np.random.Generator, size: int, n: int, effect: float) -> tuple[np.ndarray, np.ndarray]:
    return rng.normal(0, 1, (size, n)), rng.normal(effect, 1, (size, n))


def t_test(data: tuple[np.ndarray, np.ndarray]) -> dict[str, np.ndarray]:
    control, treated = data
    n = control.shape[1]
    estimate = treated.mean(axis=1) - control.mean(axis=1)
    se = np.sqrt((control.var(axis=1, ddof=1) + treated.var(axis=1, ddof=1)) / n)
    return {"estimate": estimate, "se": se, "pvalue": 2 * stdtr(2 * n - 2, -np.abs(estimate / se))}
