import numpy as np
import pandas as pd
from scipy.special import expit

TERMS = ["intercept", "treated", "age"]


def design(data: pd.DataFrame) -> np.ndarray:
    return np.column_stack([np.ones(len(data)), data["arm"].cat.codes, data["age"]])


def draw(rng: np.random.Generator, n: int, effects: dict[str, float]) -> pd.DataFrame:
    arm = pd.Categorical.from_codes(np.arange(n) % 2, ["placebo", "active"])
    data = pd.DataFrame({"arm": arm, "age": rng.normal(size=n)})
    return data.assign(event=rng.random(n) < expit(design(data) @ [effects[term] for term in TERMS]))


def truth(effects: dict[str, float]) -> dict[str, float]:
    return effects


def fit(data: pd.DataFrame, penalised: bool = False) -> dict[str, dict[str, float]]:
    """Newton's method, with Firth's (1993) term in the score if `penalised`. To raise is to fail this replicate."""
    x, y, beta = design(data), data["event"].to_numpy(), np.zeros(len(TERMS))
    for _ in range(200):
        p = expit(x @ beta)
        weights = p * (1 - p)
        covariance = np.linalg.inv(x.T * weights @ x)
        leverage = weights * ((x @ covariance) * x).sum(axis=1)
        step = covariance @ x.T @ (y - p + penalised * leverage * (0.5 - p))
        beta += step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-6:
            se = np.sqrt(np.diag(covariance))
            return {term: {"estimate": beta[i], "se": se[i]} for i, term in enumerate(TERMS)}
        if np.abs(beta).max() > 12:
            break
    raise RuntimeError("the fit did not converge")
