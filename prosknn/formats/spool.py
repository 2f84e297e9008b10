"""Arrays that grow block by block: in memory while small, then in an unnamed file that is memory-mapped."""

import math
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from prosknn.storage.text_column import TextColumn

IN_MEMORY_BYTES = 4 << 20  # per spool, and a file has several: its values, labels and ids


def default_scratch() -> Path:
    """TMPDIR if set, else /var/tmp, because /tmp is often memory."""
    if not os.environ.get("TMPDIR") and os.access("/var/tmp", os.W_OK):
        return Path("/var/tmp")
    return Path(tempfile.gettempdir())


class Spool:
    def __init__(self, scratch: Path | None) -> None:
        self._scratch = scratch
        self._memory = bytearray()
        self._file: IO[bytes] | None = None
        self.size = 0

    def append(self, data: bytes | np.ndarray) -> None:
        view = (np.ascontiguousarray(data).reshape(-1).view(np.uint8).data) if isinstance(data, np.ndarray) else data
        self.size += len(view)
        if self.size <= IN_MEMORY_BYTES:
            self._memory += view
            return
        with self._errors_name_folder():
            if self._file is None:
                self._scratch = self._scratch or default_scratch()
                self._file = tempfile.TemporaryFile(dir=self._scratch)  # noqa: SIM115 (closed by `close`)
                self._file.write(self._memory)
                self._memory = bytearray()
            self._file.write(view)

    def array(self, dtype: Any, shape: tuple[int, ...] | None = None, order: Literal["C", "F"] = "C") -> np.ndarray:
        """End the spool and return what it holds. The file lasts as long as the array."""
        shape = shape or (self.size // np.dtype(dtype).itemsize,)
        if self._file is None:
            return np.frombuffer(self._memory, dtype, math.prod(shape)).reshape(shape, order=order)
        with self._errors_name_folder(), self._file:
            self._file.flush()
            return np.memmap(self._file, dtype, "r", shape=shape, order=order)

    def close(self) -> None:
        if self._file is not None:
            with suppress(OSError):  # a full disk fails the last flush as well
                self._file.close()

    @contextmanager
    def _errors_name_folder(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(error.errno, f"{error.strerror} (for a temporary file)", str(self._scratch)) from None


class TextSpool:
    def __init__(self, data: Spool, offsets: Spool) -> None:
        self._data, self._offsets = data, offsets
        offsets.append(np.zeros(1, np.int64))

    def append(self, texts: Sequence[str]) -> None:
        added = TextColumn.of(texts)
        self._offsets.append(self._data.size + added.offsets[1:])
        self._data.append(added.data)

    def column(self) -> TextColumn:
        return TextColumn(self._data.array(np.uint8), self._offsets.array(np.int64))
