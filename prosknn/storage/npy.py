"""Reading .npy and .npz from any thread. Damage is a ValueError, and nothing is unpickled.

numpy parses a header with `ast`, which raises SystemError when two threads are in it at once (CPython issue 106905;
seen on 3.11.7). A lock of ours could not hold back the caller's other threads, so usual headers are matched here.
"""

import io
import re
import threading
import tokenize
import warnings
import zipfile
from pathlib import Path
from typing import IO, Literal, NamedTuple

import numpy as np
from numpy.lib import format as npy

_MOST_HEADER_BYTES = 10_000  # numpy's own limit
_SIZE = r"(?:0|[1-9][0-9]{0,18})"
_USUAL_HEADER = re.compile(
    r"\{ *'descr': *'(?P<type>[<>|][biufcSUmM][0-9]+(?:\[[0-9A-Za-z]+\])?)',"
    r" *'fortran_order': *(?P<fortran>True|False),"
    rf" *'shape': *\((?P<shape>(?:(?:{_SIZE}, *)+{_SIZE}?)?)\),? *\}} *\n?"
)
_MALFORMED = (ValueError, TypeError, SyntaxError, LookupError, OverflowError, tokenize.TokenError)
_TOO_DEEP = (RecursionError, MemoryError)  # how Python's parser refuses deep nesting
_ONE_AT_A_TIME = threading.Lock()  # threads that overlap in `catch_warnings` leave its filter on for good


class Header(NamedTuple):
    dtype: np.dtype
    shape: tuple[int, ...]
    order: Literal["C", "F"]


def read_header(file: IO[bytes]) -> Header:
    """Leaves `file` at the first value."""
    length = int.from_bytes(file.read(2 if npy.read_magic(file) == (1, 0) else 4), "little")
    if length > _MOST_HEADER_BYTES or len(text := file.read(length)) < length:
        raise ValueError("its .npy header is cut short or too long")
    try:
        usual = _USUAL_HEADER.fullmatch(text.decode("latin-1"))
        if usual is None:
            return _parse_unusual(text)
        shape = tuple(int(size) for size in usual["shape"].replace(",", " ").split())
        return Header(np.dtype(usual["type"]), shape, "F" if usual["fortran"] == "True" else "C")
    except (*_MALFORMED, *_TOO_DEEP):
        raise ValueError("its .npy header is not valid") from None


def map_file(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        header = _plain_header(file)
        return np.memmap(file, header.dtype, "r", file.tell(), header.shape, header.order)


def unpack(data: bytes) -> dict[str, np.ndarray]:
    """The arrays of an .npz that is in memory. Its checksums are checked."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
    except MemoryError:
        raise
    except Exception as error:  # zipfile has no one error for damage
        raise ValueError(str(error)) from None
    return {name: _array_of(member) for name, member in members.items()}


def _array_of(data: bytes) -> np.ndarray:
    file = io.BytesIO(data)
    header = _plain_header(file)
    values = np.frombuffer(data, header.dtype, offset=file.tell()).copy()
    return values.reshape(header.shape, order=header.order)


def _plain_header(file: IO[bytes]) -> Header:
    header = read_header(file)
    if header.dtype.hasobject:
        raise ValueError("it holds pickled objects")
    return header


def _parse_unusual(text: bytes) -> Header:
    """Records, objects, and what Python 2 or another writer spelled in its own way."""
    with _ONE_AT_A_TIME, warnings.catch_warnings(action="ignore"):  # about old headers and odd escapes
        shape, fortran, dtype = npy.read_array_header_2_0(io.BytesIO(len(text).to_bytes(4, "little") + text))
    return Header(dtype, shape, "F" if fortran else "C")
