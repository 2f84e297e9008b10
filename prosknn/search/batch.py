"""The queries of a search, which are checked and converted only a block at a time."""

from typing import NamedTuple

import numpy as np

from prosknn.cpu_kernels.projection import CLAMP
from prosknn.index.source import as_floats, check_values
from prosknn.index.space import Space, Transformed


class Batch(NamedTuple):
    """Queries to search: all of `rows`, or those `chosen`. Results are placed in that order."""

    rows: np.ndarray  # as the user gave them
    chosen: np.ndarray | None = None
    excluded: np.ndarray | None = None  # for each query, a row id that it must not find
    first_row: int = 0  # the number by which errors name rows[0]
    without_copies: bool = False  # nor must it find a row at distance 0

    @property
    def size(self) -> int:
        return len(self.rows if self.chosen is None else self.chosen)

    def part(self, queries: slice | np.ndarray) -> "Batch":
        excluded = None if self.excluded is None else self.excluded[queries]
        if self.chosen is not None:
            return self._replace(chosen=self.chosen[queries], excluded=excluded)
        if isinstance(queries, slice):
            return self._replace(rows=self.rows[queries], excluded=excluded, first_row=self.first_row + queries.start)
        return self._replace(chosen=queries, excluded=excluded)

    def transformed(self, space: Space, precision: int) -> tuple[np.ndarray, Transformed]:
        """Checked and as floats, and in every form."""
        values = as_floats(self.rows if self.chosen is None else self.rows[self.chosen])
        rows = space.transform(values, precision)
        # Unless it is normalised away, an unusable value is clamped, which spares most blocks a pass to look for one.
        if space.groups or rows.squared_norms.max() >= CLAMP**2:
            numbers = np.arange(self.size) if self.chosen is None else self.chosen
            check_values(values, self.first_row + numbers, space.row_shape)
        return values, rows
