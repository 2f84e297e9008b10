"""The reader of .npy and .npz, against numpy's own."""

import ast
import io
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.lib import format as npy

from prosknn.storage.npy import map_file, read_header, unpack

TYPES = ["?", "i1", "u2", ">i4", "i8", "f2", "f4", ">f8", "c8", "S3", "U7", "M8[ns]", "m8[15m]"]
SHAPES = [(), (0,), (5,), (0, 3), (4, 0), (3, 10), (2, 3, 4)]


def saved(array, version=None):
    file = io.BytesIO()
    npy.write_array(file, array, version)
    return file.getvalue()


def with_header(text):
    return io.BytesIO(b"\x93NUMPY\x01\x00" + len(text).to_bytes(2, "little") + text.encode("latin-1"))


@pytest.mark.parametrize("dtype", TYPES)
def test_what_numpy_writes_is_read_without_pythons_parser(dtype, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    arrays = [np.asarray(rng.integers(0, 99, shape)).astype(dtype, order=order) for shape in SHAPES for order in "CF"]
    archive = io.BytesIO()
    np.savez(archive, *arrays)
    with monkeypatch.context() as patch:
        patch.delattr(ast, "parse")
        found = list(unpack(archive.getvalue()).values())
        for number, array in enumerate(arrays):
            path = tmp_path / f"{number}.npy"
            path.write_bytes(saved(array, (1 + number % 3, 0)))
            found.append(map_file(path))
    for read, array in zip(found, 2 * arrays, strict=True):
        np.testing.assert_array_equal(read, array, strict=True)


@pytest.mark.parametrize(
    "text",
    [
        "{'descr': '<f4', 'fortran_order': False, 'shape': (2L, 3L), }\n",
        '{"shape": (2, 3), "descr": "f4", "fortran_order": False}',
        "{'descr':'<f4','fortran_order':False,'shape':(2,3,)}",
    ],
)
def test_other_writers_headers_are_read(text):
    assert read_header(with_header(text)) == (np.float32, (2, 3), "C")


def test_unusual_headers_read_by_several_threads_leave_warnings_as_they_were(monkeypatch):
    parse, filters = npy.read_array_header_2_0, list(warnings.filters)

    def slowly(file):  # so that the first thread in is also the first out
        time.sleep(0.05)
        return parse(file)

    def read(delay):
        time.sleep(delay)
        return read_header(with_header("{'descr': '<f4', 'fortran_order': False, 'shape': (2L,), }")).shape

    monkeypatch.setattr(npy, "read_array_header_2_0", slowly)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(read, [0, 0.02])) == [(2,), (2,)]
    assert warnings.filters == filters


@pytest.mark.filterwarnings("ignore")
def test_a_mangled_header_is_read_as_numpy_reads_it_or_refused():
    rng, sound = np.random.default_rng(0), "{'descr': '<f4', 'fortran_order': True, 'shape': (12, 30), } \n"
    outcomes = set()
    for _ in range(3000):
        text = list(sound)
        for place in rng.integers(len(text), size=rng.integers(1, 3)):
            text[place] = rng.choice(["", *" ,019()'{}<|fUOL-\n"])
        file = with_header("".join(text))
        try:
            npy.read_magic(file)
            shape, fortran, dtype = npy.read_array_header_1_0(file)
        except Exception:
            with pytest.raises(ValueError, match="header is not valid"):
                read_header(with_header("".join(text)))
            outcomes.add("refused")
        else:
            assert read_header(with_header("".join(text))) == (dtype, shape, "F" if fortran else "C")
            outcomes.add("read")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize("text", ["-" * 9000 + "1", "(" * 9000, " " * 20_000], ids=["signs", "brackets", "long"])
def test_an_absurd_header_is_refused(text):
    with pytest.raises(ValueError, match="header"):
        read_header(with_header(text))


def test_objects_are_never_loaded(tmp_path):
    objects = np.array([{}], object)
    np.save(tmp_path / "objects.npy", objects)
    np.savez(tmp_path / "objects.npz", objects)
    with pytest.raises(ValueError, match="pickled"):
        map_file(tmp_path / "objects.npy")
    with pytest.raises(ValueError, match="pickled"):
        unpack((tmp_path / "objects.npz").read_bytes())
