"""Many strings of any length as two arrays, which can be saved and memory-mapped."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any, Self

import numpy as np


class TextColumn:
    """UTF-8 text with each string's offset. Indexing gives Python strings."""

    def __init__(self, data: np.ndarray, offsets: np.ndarray) -> None:
        self.data, self.offsets = data, offsets

    @classmethod
    def of(cls, texts: Iterable[str]) -> Self:
        encoded = [text.encode(errors="replace") for text in texts]
        return cls(np.frombuffer(b"".join(encoded), np.uint8), np.cumsum([0, *map(len, encoded)], dtype=np.int64))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, rows: int | slice | np.ndarray) -> Any:
        if isinstance(rows, np.ndarray):
            data, ends = self.data.data, (self.offsets[rows.ravel() + end].tolist() for end in (0, 1))
            texts = [str(data[start:stop], "utf-8", "replace") for start, stop in zip(*ends, strict=True)]
            return np.array(texts, object).reshape(rows.shape)
        chosen = range(len(self))[rows]
        if isinstance(chosen, int):
            return self[chosen : chosen + 1][0]
        if chosen.step != 1 or not chosen:
            return self[np.array(chosen, np.int64)]
        offsets = self.offsets[chosen.start : chosen.stop + 1]
        text = self.data[offsets[0] : offsets[-1]].tobytes()
        pieces = pairwise((offsets - offsets[0]).tolist())
        return np.array([text[start:stop].decode(errors="replace") for start, stop in pieces], object)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype=dtype)
