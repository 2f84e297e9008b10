"""The paper's time quantum: cutting the stretch between two moments into pieces, so that updates keep coming."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from time import perf_counter
from typing import Any

from prosknn.cpu_kernels.frontier import Frontier
from prosknn.errors import InputError

_PIECE = 0.25  # of the quantum, were every leaf scanned
_DUE = 0.5  # after this much of it, another piece that takes twice as long as planned is still in time


def check_quantum(quantum: Any) -> None:
    if isinstance(quantum, bool) or not (isinstance(quantum, Real) and 0 < float(quantum) < math.inf):
        raise InputError(f"The quantum must be a number of seconds above 0, such as 0.1, got {quantum!r}.")


class Pacer:
    """For one query. Time that the caller spends between steps does not count."""

    def __init__(self, quantum: Any) -> None:
        check_quantum(quantum)
        self._quantum, self._piece = float(quantum), 1
        self._away, self._updated = 0.0, perf_counter()

    @property
    def is_due(self) -> bool:
        return self._now() - self._updated >= _DUE * self._quantum

    @contextmanager
    def updating(self) -> Iterator[None]:
        left = perf_counter()
        yield
        self._away += perf_counter() - left
        self._updated = self._now()

    def stops(self, frontier: Frontier, passed: int, moment: int) -> Iterator[int]:
        """Positions of the visit order, up to `moment`. Each is chosen by how long the one before took to reach."""
        while passed < moment:
            started, visited = self._now(), int(frontier.leaves_visited[0])
            passed = min(passed + self._piece, moment)
            yield passed
            # Pruned leaves cost nothing, but the next ones may not be pruned.
            if scanned := int(frontier.leaves_visited[0]) - visited:
                fitting = _PIECE * self._quantum * scanned / max(self._now() - started, 1e-9)
                self._piece = max(1, int(min(fitting, 2 * self._piece)))

    def _now(self) -> float:
        return perf_counter() - self._away
