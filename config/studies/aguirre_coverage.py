import numpy as np

import leaveout as lo


def traditional(data: np.ndarray, population_label: str, level: float) -> dict[str, float]:
    """The exact interval of the population that the data come from."""
    low, high = lo.exact_sd_interval(data, population_label, level)
    return {"low": low, "high": high}
