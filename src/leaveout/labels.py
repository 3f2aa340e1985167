"""A column of a user's table, read as labels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Labels:
    """A column's distinct labels in the order in which they appear, and each row's position among them."""

    names: list[str]
    """The labels as text, with "" for no label."""
    codes: NDArray[np.intp]

    @cached_property
    def missing(self) -> NDArray[np.bool_]:
        """A mask of the rows without a label. Only an empty cell is missing: `NA` is a label."""
        return np.array([not name for name in self.names])[self.codes]

    def by_row(self) -> NDArray[Any]:
        """Each row's label, and None for an empty cell."""
        return np.array([name or None for name in self.names], dtype=object)[self.codes]
