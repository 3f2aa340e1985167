import numpy as np
import pyarrow as pa
import pytest

from leaveout import parquet


@pytest.mark.parametrize("count", [0, 1, 9])
def test_texts_come_back_from_arrow(count):
    texts = ["é", None, ""] * count
    assert parquet.texts(texts).to_pylist() == texts


@pytest.mark.parametrize("size", [1, 1024, 1025, 3_000_000])
def test_bytes_come_back_from_a_file(tmp_path, size):
    blob = np.random.default_rng(1).bytes(size)
    with parquet.writing(tmp_path / "file", {"rows": pa.large_binary()}) as writer:
        writer.write({"rows": parquet.in_rows(blob)})
    assert parquet.from_rows(parquet.Reader(tmp_path / "file").read(0)["rows"]) == blob
