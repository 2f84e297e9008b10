"""An open input file, with what its readers share: its size, the limit on unpacking it, and progress."""

import os
import stat
from collections.abc import Callable
from io import BufferedReader
from pathlib import Path

from prosknn.errors import InputError
from prosknn.limits import FREE_EXPANSION_BYTES, MAX_EXPANSION
from prosknn.settings import Runtime

Progress = Callable[[str, int, int], None]

_MOST_THREADS = 16  # beyond this, one thread's reading and spooling is the limit
_NO_SIGNATURE = (".fvecs", ".fbin", ".bin", ".f32", ".raw")  # their first bytes can be anything


class Source:
    def __init__(self, path: Path, file: BufferedReader, progress: Progress | None, threads: int | None) -> None:
        self.file, self._progress = file, progress
        self.threads = threads or min(Runtime().threads, _MOST_THREADS)
        status = os.fstat(file.fileno())
        self.size = status.st_size if stat.S_ISREG(status.st_mode) else None  # a pipe has none
        self.suffix = Path(path.name.lower().removesuffix(".gz")).suffix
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
