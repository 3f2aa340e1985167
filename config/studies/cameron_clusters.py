import numpy as np
from scipy.special import ndtr


def draw(rng: np.random.Generator, G: int, errors: str) -> tuple[np.ndarray, np.ndarray]:
    """x and y, with a row for each cluster."""
    x = rng.normal(size=(G, 1)) + rng.normal(size=(G, 30))
    intercept, sd = (1, 3 * abs(x)) if errors == "heteroskedastic" else (0, 1)
    return x, intercept + x + rng.normal(size=(G, 1)) + rng.normal(0, sd, (G, 30))


def slope_of(x: np.ndarray, y: np.ndarray) -> float:
    return np.mean((x - x.mean()) * y) / x.var()


def sandwich_t(x: np.ndarray, u: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """The t of the slope of u on a centred x, for each row of signs that the clusters' u are given."""
    products = signs * (x * u).sum(1)
    intercept = (signs * u.sum(1)).sum(1, keepdims=True) / x.size
    slope = products.sum(1, keepdims=True) / (x**2).sum()
    scores = products - intercept * x.sum(1) - slope * (x**2).sum(1)
    return products.sum(1) / np.sqrt(len(x) / (len(x) - 1) * (x.size - 1) / (x.size - 2) * (scores**2).sum(1))


def tests(data: tuple[np.ndarray, np.ndarray], rng: np.random.Generator) -> dict[str, dict[str, float]]:
    x = data[0] - data[0].mean()
    u = data[1] - x - (data[1] - x).mean()  # the residuals under the null, whose slope should be 0
    slope = slope_of(x, u)
    iid = slope / np.sqrt(((u - slope * x) ** 2).sum() / (x.size - 2) / (x**2).sum())
    left_out = np.array([slope_of(np.delete(x, g, 0), np.delete(u, g, 0)) for g in range(len(x))])
    cr3 = slope / np.sqrt((len(x) - 1) * np.mean((left_out - slope) ** 2))
    wild = abs(sandwich_t(x, u, np.vstack([np.ones(len(x)), rng.choice([-1, 1], (399, len(x)))])))  # the data first
    results = {name: {"pvalue": 2 * ndtr(-abs(t))} for name, t in {"iid": iid, "crve": wild[0], "cr3": cr3}.items()}
    return results | {"wild_t": {"pvalue": np.mean(wild >= wild[0])}}
