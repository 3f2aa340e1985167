import pandas as pd


def cluster_means(data: pd.DataFrame) -> dict[str, float]:
    """The t test of the clusters' means, which is exact here. R's data frame arrives as a DataFrame."""
    means = data.groupby("g", observed=True).mean()
    arms = means.groupby("treated").y
    variance = (arms.var() / arms.size()).sum()
    return {"estimate": arms.mean()[1] - arms.mean()[0], "se": variance**0.5, "df": len(means) - 2}
