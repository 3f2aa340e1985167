"""Save one replicate's sample to a file, to look at elsewhere."""

import gzip
import pickle
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from leaveout.files.atomic import atomic
from leaveout.files.errors import InputError
from leaveout.files.safe_csv import csv_text
from leaveout.jobs.replay import one_sample
from leaveout.messages import listed
from leaveout.rcode.rvalue import for_r
from leaveout.resampling.containers import named_columns
from leaveout.resampling.data import from_records
from leaveout.study.plan import Plan
from leaveout.usercode.modules import forgetting
from leaveout.usercode.protocol import in_python


def _as_rds(sample: Any) -> bytes:
    return gzip.compress(for_r(sample), mtime=0)


def _as_pickle(sample: Any) -> bytes:
    return pickle.dumps(in_python(sample))


def _as_csv(sample: Any) -> bytes:
    """Return a sample as CSV. A tuple's groups go one under another, numbered in the column `group`."""
    import pandas as pd

    data = in_python(sample)
    if type(data) is tuple:
        groups = {number: _as_frame(group) for number, group in enumerate(data, 1)}
        frame = pd.concat(groups, names=["group"]).reset_index("group")
    else:
        frame = _as_frame(data)
    cells = frame.astype(object).where(frame.notna(), None)
    return csv_text([list(frame.columns), *cells.itertuples(index=False)]).encode()


def _as_frame(data: Any) -> Any:
    import pandas as pd

    data = data._asdict() if hasattr(data, "_asdict") else named_columns(from_records(data))
    if isinstance(data, pd.Series):
        data = data.to_frame(data.name or "x")
    if isinstance(data, pd.DataFrame):
        return data if isinstance(data.index, pd.RangeIndex) else data.reset_index()
    if isinstance(data, Mapping):
        has_rows = any(np.ndim(column) for column in data.values())
        return pd.DataFrame(dict(data) if has_rows else [data])
    array = np.asarray(data)
    if array.ndim == 1 or (array.ndim == 0 and array.dtype.kind != "O"):
        return pd.DataFrame({"x": array.reshape(-1)})
    if array.ndim == 2:
        return pd.DataFrame(array, columns=[f"x{number}" for number in range(1, array.shape[1] + 1)])
    raise ValueError("they are no table.")


_WRITERS: dict[str, Callable[[Any], bytes]] = {".rds": _as_rds, ".csv": _as_csv, ".pickle": _as_pickle}


def save_sample(plan: Plan, scenario: int, replicate: int, path: Path) -> None:
    """Write one replicate's sample in the format of the path's suffix. Refuse to replace a file of other content."""
    suffix = path.suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(f"--save {path}: the name must end in {listed(_WRITERS, 'or')}.")
    with forgetting():
        sample = one_sample(plan, scenario, replicate).sample(0)
        try:
            written = _WRITERS[suffix](sample)
        except (TypeError, ValueError) as error:
            cure = "Any data from R fit in .rds, and any from Python in .pickle."
            raise InputError(f"--save {path}: these data do not fit: {str(error).rstrip('.')}. {cure}") from None
    try:
        if path.exists() and path.read_bytes() != written:  # any file may be one that a function reads
            raise InputError(f"--save {path}: that file exists, and has other data. Name another, or delete it first.")
        with atomic(path) as temporary:
            temporary.write_bytes(written)
    except OSError as error:
        raise InputError.at(path, None, f"cannot be written: {error.strerror}. Name another file.") from None
