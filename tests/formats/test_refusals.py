"""Damaged and oversized files get one line that names the file and the cause."""

import gzip
import io
import pickle
import tracemalloc
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.lib import format as npy

from prosknn.errors import InputError
from prosknn.formats import source
from prosknn.formats.assembly import labels
from prosknn.formats.reading import ReadOptions
from prosknn.formats.text import decoding
from tests.formats.samples import CLEAN, UCR, X, Y, every_format, read, refusal, save

TS = "@dimensions 2\n@classLabel true up down\n@data\n1,2:3,4:up\n"
ARFF = "@relation r\n@attribute a numeric\n@attribute class {up,down}\n@data\n1,up\n"


def npy_header(shape):
    file = io.BytesIO()
    npy.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
    return file.getvalue()


def zipped(name, content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(name, content)
    return file.getvalue()


def test_truncated_and_empty_files_are_refused_in_every_format(tmp_path):
    for path, options in every_format(tmp_path).items():
        content = path.read_bytes()
        path.write_bytes(content[: len(content) - 30])
        assert "truncated" in refusal(path, **options), path.name
        path.write_bytes(b"")
        assert refusal(path, **options) == "the file is empty."


CASES = [
    ("a.csv", " \n\n", "empty"),
    ("a.csv", "a,b,label\n", "a header but no rows"),
    ("a.csv", CLEAN + "1,2,3,wheat\n", "line 26 has 4 cells, but the header has 6"),
    ("a.csv", CLEAN + "1,2,3,4,5,wheat,6\n", "line 26 has 7 cells"),
    ("a.csv", CLEAN.replace("a,b,", "a,", 1), "line 2 has 6 cells, but the header has 5"),
    ("a.tsv", "1\t0.5\n" + UCR, "line 2 has 6 cells, but line 1 has 2"),
    ("a.csv", CLEAN + "1,2,x,4,5,wheat\n", "line 26, column 3 ('c') holds 'x'"),
    ("a.csv", CLEAN + "1,2,1_000,4,5,wheat\n", "holds '1_000'"),
    ("a.csv", CLEAN + '1,2,"1,234.5",4,5,wheat\n', "thousands separators"),
    ("a.csv", CLEAN + "1,2,\x1b[2J,4,5,wheat\n", r"'\x1b[2J'"),
    ("a.csv", CLEAN + "1,2,1e999,4,5,wheat\n", "row 25, column 3 ('c') holds inf"),
    ("a.csv", CLEAN + "1,2,3,4,5,Total\n", "looks like a total"),
    ("a.csv", CLEAN + CLEAN, "line 26 repeats the header"),
    ("a.csv", CLEAN.replace("wheat", '"wheat', 1), "line 4 has a quote"),
    ("a.csv", CLEAN.replace("\n", "\nm,m,m,m,m,\n", 1), "line 2, column 1 ('a') holds 'm'"),
    ("a.csv", CLEAN.encode() + b"1,2,3,4,5,caf\xe9\n", "line 26 is not valid UTF-8"),
    ("a.csv", CLEAN + "\0" * 100, "line 26 is not text"),
    ("a.tsv", UCR.replace("\t", "\tx", 1), "--no-header"),
    ("a.ts", TS + "1,2:up\n", "line 5 has 1 channel"),
    ("a.ts", TS + "1,2:3,4:do\n", "'do', which the header does not declare"),
    ("a.ts", TS + "1,2:3,x:up\n", "line 5, channel 2, value 2 holds 'x'"),
    ("a.ts", TS + "1,2:3:up\n", "channels of row 2 are uneven"),
    ("a.ts", "@timeStamps true\n" + TS, "time stamps"),
    ("a.ts", "@problemName a\n", "no @data"),
    ("a.arff", ARFF + "{0 1, 1 up}\n", "sparse"),
    ("a.arff", ARFF + "2,?\n", "row 2 has no label"),
    ("a.npy", pickle.dumps(X), "pickle"),
    ("a.pkl", pickle.dumps(X), "pickle"),
    ("a.npy", npy_header((2, 2, 2, 2)) + bytes(64), "(2, 2, 2, 2)"),
    ("a.npy", npy_header((2, 2)) + bytes(16), "--labels FILE"),
    ("a.npz", zipped("data.txt", "1"), "without arrays"),
    ("a.xlsx", zipped("sheet.xml", "1"), "Save the sheet as CSV"),
    ("a.fvecs", np.array([1, 0, 2, 0], "<i4").tobytes(), "row 2 claims 2 values"),
    ("a.npy.gz", gzip.compress(b"x"), "Unpack it"),
]


@pytest.mark.parametrize(("name", "content", "cause"), CASES, ids=[f"{case[0]} {case[2]}" for case in CASES])
def test_the_cause_is_named(tmp_path, name, content, cause):
    assert cause in refusal(save(tmp_path, name, content))


def test_lines_are_counted_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 64)
    content = "Title\r\n\r\na,b,label\r\n" + "1,2,x\r\n" * 400 + "1,x\r\n"
    assert refusal(save(tmp_path, "a.csv", content)).startswith("line 404 has 2 cells")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_pickled_arrays_are_never_loaded(tmp_path):
    trap = np.array([Trap(tmp_path / "sprung")] * 24)
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "a.npz", X=X, y=trap)
    np.save(tmp_path / "X.npy", X)
    assert "pickled" in refusal(tmp_path / "a.npy")
    assert "pickled" in refusal(tmp_path / "a.npz")
    assert "pickled" in refusal(tmp_path / "X.npy", labels=tmp_path / "a.npy")
    assert not (tmp_path / "sprung").exists()


def test_a_header_that_claims_too_much_is_refused_before_any_allocation(tmp_path):
    files = {
        "a.npy": npy_header((10**9, 128)) + bytes(64),
        "a.npz": zipped("X.npy", npy_header((10**9, 128)) + bytes(64)),
        "b.npy": b"\x93NUMPY\x02\x00\xff\xff\xff\x7f" + bytes(64),
        "a.fbin": np.array([10**9, 128, 0], "<u4").tobytes(),
        "a.fvecs": np.array([2**31 - 1, 0], "<i4").tobytes(),
    }
    tracemalloc.start()
    try:
        for name, content in files.items():
            assert "truncated" in refusal(save(tmp_path, name, content))
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_damaged_parquet_statistics_do_not_end_the_process(tmp_path):
    pq.write_table(pa.table({"a": X[:, 0], "label": Y}), tmp_path / "a.parquet", store_schema=False)
    content = (tmp_path / "a.parquet").read_bytes()
    optional, required = b"\x25\x02\x18\x01a", b"\x25\x00\x18\x01a"  # the column's entry in the footer's schema
    assert optional in content
    assert "damaged" in refusal(save(tmp_path, "a.parquet", content.replace(optional, required)))


def test_too_many_columns_are_refused(tmp_path):
    assert "the limit is 1,000,000" in refusal(save(tmp_path, "a.csv", "1," * 1_000_100 + "1\n"))
    assert "the limit is 1,000,000" in refusal(save(tmp_path, "a.npy", npy_header((1, 1_000_001)) + bytes(4_000_004)))


def test_an_endless_line_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_LINE_BYTES", 1000)
    assert "a line of over 1,000 bytes" in refusal(save(tmp_path, "a.csv", "1," * 1000))


def test_a_file_that_unpacks_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "FREE_EXPANSION_BYTES", 1000)
    zeros = np.zeros((200_000, 4))
    np.savez_compressed(tmp_path / "a.npz", X=zeros)
    pq.write_table(pa.table({"a": zeros.ravel()}), tmp_path / "a.parquet")
    save(tmp_path, "a.csv.gz", gzip.compress(b"0,0,0,0\n" * 200_000))
    for name in ("a.npz", "a.parquet", "a.csv.gz"):
        assert "unpacks to more than" in refusal(tmp_path / name, labelled=False)


def test_endless_labels_are_refused(tmp_path, monkeypatch):
    assert "over 1,000 characters" in refusal(save(tmp_path, "a.csv", CLEAN.replace("wheat", "w" * 1001)))
    monkeypatch.setattr(labels, "MAX_DISTINCT_LABELS", 2)
    assert "over 2 different labels" in refusal(save(tmp_path, "a.csv", CLEAN))


def test_missing_files_and_folders_are_named(tmp_path):
    assert "No such file" in refusal(tmp_path / "a.csv")
    assert "folder" in refusal(tmp_path)
    with pytest.raises(InputError, match=r"y\.txt: No such file"):
        read(save(tmp_path, "a.csv", CLEAN), labels=tmp_path / "y.txt")


@pytest.mark.parametrize(
    "options", [{"missing": "drop"}, {"resample": 0}, {"length": 10**9}, {"encoding": "zip"}, {"decimal": ";"}]
)
def test_bad_options_name_their_flag(options):
    with pytest.raises(InputError, match=f"--{next(iter(options))}"):
        ReadOptions(**options)
