import numpy as np
from scipy.special import ndtr

Columns = dict[str, np.ndarray]


def draw(rng: np.random.Generator, G: int, errors: str) -> Columns:
    """G clusters of 30 rows. The slope is 1."""
    g = np.repeat(np.arange(G), 30)
    x = rng.normal(size=G)[g] + rng.normal(size=len(g))
    intercept, sd = (1, 3 * abs(x)) if errors == "heteroskedastic" else (0, 1)
    return {"g": g, "x": x, "y": intercept + x + rng.normal(size=G)[g] + rng.normal(0, sd, len(g))}


def slope_of(x: np.ndarray, y: np.ndarray) -> float:
    return np.mean((x - x.mean()) * y) / x.var()


def tests(data: Columns, G: int) -> dict[str, dict[str, float]]:
    """Normal tests that the slope is 1, with three standard errors."""
    g, x, y = data["g"], data["x"] - data["x"].mean(), data["y"] - data["y"].mean()
    n = len(x)
    slope = slope_of(x, y)
    residuals = y - slope * x
    scores = np.bincount(g, x * residuals) / (x @ x)
    left_out = np.array([slope_of(x[g != cluster], y[g != cluster]) for cluster in range(G)])
    variances = {
        "iid": residuals @ residuals / (n - 2) / (x @ x),
        "crve": G / (G - 1) * (n - 1) / (n - 2) * scores @ scores,
        "cr3": (G - 1) * np.mean((left_out - slope) ** 2),
    }
    return {name: {"pvalue": 2 * ndtr(-abs(slope - 1) / np.sqrt(variance))} for name, variance in variances.items()}
