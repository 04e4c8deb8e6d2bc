"""Compressed files, and files of other programs."""

import bz2
import gzip
import lzma
import pickle

import pytest

import concord_torch as ct

TEXT = b"a,b\n1.5,2\n0.5,7\n3,4.25\n"


@pytest.mark.parametrize("library", [bz2, lzma])
def test_compressed_text(library, tmp_path):
    (path := tmp_path / "table").write_bytes(library.compress(TEXT))
    assert ct.read_table(path).values.tolist() == [[1.5, 2], [0.5, 7], [3, 4.25]]
    path.write_bytes(library.compress(TEXT)[:-9])
    with pytest.raises(ValueError, match="data is truncated or damaged"):
        ct.read_table(path)


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4", mtime=0), "R data"),
        (pickle.dumps([1.5]), "a pickle"),
        (b'[{"a": 1, "b": 2}]', "JSON"),
    ],
)
def test_a_foreign_format_is_named(content, named, tmp_path):
    (path := tmp_path / "table.csv").write_bytes(content)
    with pytest.raises(ValueError, match=f"it is {named}"):
        ct.read_table(path)
