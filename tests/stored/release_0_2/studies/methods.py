import numpy as np


def draw(rng, n):
    return rng.normal(1, 1, n)


def fragile(data):
    if data[0] > 1.5:
        raise ValueError("the first value is large")
    return {"estimate": np.median(data), "se": 1.25 * data.std(ddof=1) / np.sqrt(len(data))}


def student(data):
    return {"estimate": data.mean(), "se": data.std(ddof=1) / np.sqrt(len(data))}


def batch_means(data, batch):
    means = data.reshape(-1, batch).mean(axis=1)
    return {"estimate": means.mean(), "se": means.std(ddof=1) / np.sqrt(len(means)), "df": len(means) - 1}


def z_test(data):
    return {"estimate": data.mean(), "se": 1 / np.sqrt(len(data))}
