import numpy as np
from scipy.special import ndtr


def draw(rng: np.random.Generator, G: int, errors: str) -> tuple[np.ndarray, np.ndarray]:
    """x and y, with a row for each cluster."""
    x = rng.normal(size=(G, 1)) + rng.normal(size=(G, 30))
    intercept, sd = (1, 3 * abs(x)) if errors == "heteroskedastic" else (0, 1)
    return x, intercept + x + rng.normal(size=(G, 1)) + rng.normal(0, sd, (G, 30))


def fit(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slope, its sandwich se, and the residuals. `y` may be a stack of resamples."""
    centred = x - x.mean()
    slope = (centred * y).sum((-2, -1), keepdims=True) / (centred**2).sum()
    residuals = y - y.mean((-2, -1), keepdims=True) - slope * centred
    scores = (centred * residuals).sum(-1) / (centred**2).sum()
    correction = len(x) / (len(x) - 1) * (x.size - 1) / (x.size - 2)
    return slope[..., 0, 0], np.sqrt(correction * (scores**2).sum(-1)), residuals


def tests(data: tuple[np.ndarray, np.ndarray], rng: np.random.Generator) -> dict[str, dict[str, float]]:
    x, y = data
    slope, crve, residuals = fit(x, y)
    iid = np.sqrt((residuals**2).sum() / (x.size - 2) / (x.size * x.var()))
    left_out = np.array([fit(np.delete(x, g, 0), np.delete(y, g, 0))[0] for g in range(len(x))])
    cr3 = np.sqrt((len(x) - 1) * np.mean((left_out - slope) ** 2))
    pvalues = {name: 2 * ndtr(-abs(slope - 1) / se) for name, se in {"iid": iid, "crve": crve, "cr3": cr3}.items()}
    under_null = y - x - (y - x).mean()
    slopes, ses, _ = fit(x, x + rng.choice([-1, 1], (399, len(x), 1)) * under_null)
    as_extreme = abs(slopes - 1) / ses >= abs(slope - 1) / crve * (1 - 1e-9)  # ties count, whatever the rounding
    pvalues["wild_t"] = (1 + as_extreme.sum()) / 400
    return {name: {"pvalue": pvalue} for name, pvalue in pvalues.items()}
