"""Collect the ids of rows: as integers while all of them are, and otherwise as text."""

from collections.abc import Callable, Sequence

import numpy as np

from prosknn.formats.spool import Spool, TextSpool
from prosknn.storage.text_column import TextColumn

_BLOCK_ROWS = 1 << 16


class IdSpool:
    def __init__(self, new_spool: Callable[[], Spool]) -> None:
        self._numbers: Spool | None = new_spool()
        self._texts = TextSpool(new_spool(), new_spool())
        self._finished: np.ndarray | TextColumn | None = None
        self.rows = 0

    def append(self, ids: Sequence[str] | np.ndarray) -> None:
        if not len(ids):
            return
        if self._numbers is not None and not isinstance(ids, np.ndarray):
            earlier, self._numbers = self._numbers.array(np.int64), None
            for start in range(0, len(earlier), _BLOCK_ROWS):
                self._texts.append(list(map(str, earlier[start : start + _BLOCK_ROWS].tolist())))
        if self._numbers is None:
            self._texts.append(list(map(str, ids)))
        else:
            self._numbers.append(np.asarray(ids, np.int64))
        self.rows += len(ids)

    def column(self) -> np.ndarray | TextColumn | None:
        """End the spool, and return the ids if there are any."""
        if self.rows and self._finished is None:
            self._finished = self._texts.column() if self._numbers is None else self._numbers.array(np.int64)
        return self._finished
