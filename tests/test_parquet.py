import pytest

from leaveout import parquet


@pytest.mark.parametrize("count", [0, 1, 9])
def test_bytes_and_texts_come_back_from_arrow(count):
    texts = ["é", None, ""] * count
    blobs = [b"\xff", None, b""] * count
    assert parquet.texts(texts).to_pylist() == texts
    assert parquet.blobs(blobs).to_pylist() == blobs
