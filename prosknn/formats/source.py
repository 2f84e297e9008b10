"""An open input file, with what its readers share: its size, the limit on unpacking it, progress and errors."""

import importlib
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path
from typing import Any

from prosknn.errors import InputError
from prosknn.formats.cells import printable
from prosknn.formats.files import suffix_of
from prosknn.limits import FREE_EXPANSION_BYTES, MAX_EXPANSION
from prosknn.settings import Progress, Runtime

_MOST_THREADS = 16  # beyond this, one thread's reading and spooling is the limit
_NO_SIGNATURE = (".fvecs", ".fbin", ".bin", ".f32", ".raw", ".safetensors")  # their first bytes can be anything


class Source:
    def __init__(self, path: Path, file: BufferedReader, progress: Progress | None, threads: int | None) -> None:
        self.file, self._progress = file, progress
        self.threads = threads or min(Runtime().threads, _MOST_THREADS)
        status = os.fstat(file.fileno())
        self.size = status.st_size if stat.S_ISREG(status.st_mode) else None  # a pipe has none
        self.suffix = suffix_of(path)
        self.start = file.peek(8)[:8]
        self.gzipped = self.start.startswith(b"\x1f\x8b\x08") and (
            path.suffix.lower() == ".gz" or self.suffix not in _NO_SIGNATURE
        )

    def whole_size(self) -> int:
        if self.size is None:
            raise InputError("only text can be read from a pipe. Save this input to a file first.")
        return self.size

    def check_expansion(self, unpacked: int) -> None:
        if self.size is not None and unpacked > (limit := max(FREE_EXPANSION_BYTES, MAX_EXPANSION * self.size)):
            raise InputError(
                f"it unpacks to more than {limit:,} bytes, the limit for a file of its size. "
                "If that is right, save it without compression."
            )

    def report(self, done: int | None = None, total: int | None = None) -> None:
        """Report progress, by default as the position in the file."""
        if self._progress and self.size:
            self._progress("Reading", self.file.tell() if done is None else done, total or self.size)


@contextmanager
def errors_naming(name: str) -> Iterator[None]:
    """Put a file's name before the cause of an error, which readers leave out."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(f"{printable(error.filename)}: {error.strerror}.") from None


@contextmanager
def as_input_errors(cause: str, *kinds: type[Exception]) -> Iterator[None]:
    """Report a library's complaints about a file as damage."""
    caught: tuple[type[Exception], ...] = (OSError, *kinds)
    try:
        yield
    except InputError:
        raise
    except caught as error:
        if isinstance(error, OSError) and error.filename:  # the spool's, not the input's
            raise
        raise InputError(f"{cause} ({printable(str(error.__cause__ or error).strip())[:120]}).") from None


def import_optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"this format needs {module}. Install it with: pip install 'prosknn[{extra}]'") from None
