"""Data for another environment, whose NumPy and pandas may be far older or newer than ours.

They go as a pickle. That of an array needs only the module's old name, which helper.py supplies. Those of pandas hold
its private parts, so its objects go as calls of its public constructors.
"""

import io
import pickle
import sys
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import numpy as np

from leaveout.fingerprints import PACKAGE
from leaveout.simulation.environments import helper
from leaveout.simulation.functions.modules import is_installed
from leaveout.simulation.functions.protocol import ForeignValue


def pickled(value: Any) -> bytes:
    file = io.BytesIO()
    _Pickler(file, helper.PICKLE_PROTOCOL).dump(value)
    return file.getvalue()


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if value is helper.global_generator():  # SciPy's distributions hold it, and a copy would not be seeded
            return helper.global_generator, ()
        if isinstance(value, type | FunctionType):
            return _definition(value)
        return _from_pandas(value) if type(value).__module__.startswith("pandas") else NotImplemented


def _definition(value: Any) -> Any:
    """Return the reduction of a class or a function. One of the user's goes with the path of its file."""
    file = getattr(sys.modules.get(value.__module__), "__file__", None)
    if value.__module__ == "__main__":
        raise TypeError(f"{value.__qualname__} is defined in a notebook or a script, which cannot be imported")
    if file is None or is_installed(file) or file.startswith(str(PACKAGE)):
        return NotImplemented
    return helper.users_definition, (value.__module__, value.__qualname__, file)


def _from_pandas(value: Any) -> Any:
    import pandas as pd

    def call(maker: str, **keywords: Any) -> Any:
        return helper.from_pandas, (maker, keywords)

    match value:
        case pd.DataFrame() if len(dtypes := set(value.dtypes)) == 1 and _is_numeric(*dtypes):
            # In one piece, since the layout changes the last bits of a sum.
            return call("DataFrame", data=value.to_numpy(), index=value.index, columns=value.columns, copy=False)
        case pd.DataFrame():
            columns = [column for _, column in value.reset_index(drop=True).items()]
            return helper.data_frame, (columns, value.columns, value.index)
        case pd.Series():
            return call("Series", **_items(value), index=value.index, name=value.name)
        case pd.RangeIndex():
            return call("RangeIndex", start=value.start, stop=value.stop, step=value.step, name=value.name)
        case pd.MultiIndex():
            codes = [np.asarray(level) for level in value.codes]
            return call("MultiIndex", levels=list(value.levels), codes=codes, names=list(value.names))
        case pd.DatetimeIndex() if value.freq:
            return call("DatetimeIndex", data=_items(value)["data"], name=value.name, freq=value.freq)
        case pd.Index():
            return call("Index", **_items(value), name=value.name, tupleize_cols=False)
        case pd.Categorical():
            return call("Categorical.from_codes", codes=value.codes, categories=value.categories, ordered=value.ordered)
        case pd.api.extensions.ExtensionArray():
            return call("array", data=value.to_numpy(object, na_value=None), dtype=str(value.dtype))  # type: ignore[arg-type]
    return NotImplemented


def _is_numeric(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc"


def _items(column: Any) -> dict[str, Any]:
    """Return the `data` and the `dtype` of a Series or an Index. Text gets whichever dtype is usual there."""
    if column.dtype == "str" and not isinstance(column.dtype, np.dtype):
        return {"data": column.to_numpy(object)}
    if isinstance(column.dtype, np.dtype):
        return {"data": column.to_numpy(), "dtype": object if column.dtype.kind == "O" else None}
    return {"data": column.array}


@dataclass(frozen=True)
class PickledResult(ForeignValue):
    """What a method returned in another environment, where helper.py has made it plain."""

    pickled: bytes

    def to_python(self) -> Any:
        return pickle.loads(self.pickled)

    to_result = to_python
