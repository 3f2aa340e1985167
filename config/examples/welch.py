import numpy as np
from scipy import special

Groups = tuple[np.ndarray, np.ndarray]


def draw(rng: np.random.Generator, n: int, ratio: float) -> Groups:
    return rng.normal(0, ratio, n), rng.normal(0, 1, 2 * n)


def t_test(data: Groups, variance: float, df: float) -> dict[str, float]:
    estimate, se = data[0].mean() - data[1].mean(), np.sqrt(variance)
    return {"estimate": estimate, "se": se, "df": df, "pvalue": 2 * special.stdtr(df, -abs(estimate / se))}


def welch(data: Groups) -> dict[str, float]:
    x, y = data
    a, b = x.var(ddof=1) / len(x), y.var(ddof=1) / len(y)
    return t_test(data, a + b, (a + b) ** 2 / (a**2 / (len(x) - 1) + b**2 / (len(y) - 1)))


def student(data: Groups) -> dict[str, float]:
    x, y = data
    df = len(x) + len(y) - 2
    pooled = (len(x) * x.var() + len(y) * y.var()) / df
    return t_test(data, pooled * (1 / len(x) + 1 / len(y)), df)
