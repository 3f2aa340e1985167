"""The functions of study.yaml. Editing one runs only that one again."""

import numpy as np


def draw(rng: np.random.Generator, n: int, outliers: float, centre: float) -> np.ndarray:
    """One sample, of any type. Draw from `rng`, and every replicate can be repeated."""
    scale = np.where(rng.random(n) < outliers, 5, 1)
    return rng.normal(centre, scale)


def plain_mean(data: np.ndarray) -> dict[str, float]:
    """With `estimate`, `se` and `df`, leaveout makes the t interval. You may return `low` and `high` instead."""
    n = len(data)
    return {"estimate": data.mean(), "se": data.std(ddof=1) / np.sqrt(n), "df": n - 1}


def trimmed_mean(data: np.ndarray, trim: float) -> dict[str, float]:
    """Tukey and McLaughlin's standard error, from the winsorized values."""
    n = len(data)
    cut = int(trim * n)
    kept = np.sort(data)[cut : n - cut]
    winsorized = np.clip(data, kept[0], kept[-1])
    se = winsorized.std(ddof=1) / (len(kept) / n * np.sqrt(n))
    return {"estimate": kept.mean(), "se": se, "df": len(kept) - 1}
