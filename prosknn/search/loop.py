"""The one search loop, for every index, metric, device and stopping rule.

Progress is counted in positions of the visit order. Between two *moments* each active query moves on by the same
number of positions. Its leaves that are not pruned are grouped by leaf and scanned, so that a leaf is read once for
all its queries. Then the rule says which queries stop. A query's state at a moment is its best rows among the leaves
so far, which depends on nothing but the query.

A search is progressive in precision too. Its first moments may rank rows by estimates from their codes. The queries
that are left then start again from their first leaf, at the next precision.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple, Protocol

import numpy as np

from prosknn.cpu_kernels.frontier import Frontier, find_finished
from prosknn.index.collection import Collection
from prosknn.index.source import as_floats, check_values
from prosknn.index.space import Transformed
from prosknn.scanning import REFINED, SKETCH, Neighbours, Queries, Scanner, read_only
from prosknn.search.devices import scanner_for, smallest_gpu_block
from prosknn.search.stages import Stage
from prosknn.settings import Runtime
from prosknn.threads import even_size, for_blocks

_BLOCK_BYTES = 2**27  # per thread: this bounds a search's memory, whatever the batch
_BLOCK_COST = 2e11  # about two seconds, so that progress shows and Ctrl-C is heard
_LOOK_COST, _QUERY_COST = 1.5e7, 1e5  # a block with less work than its looks take in Python is not worth a thread
_BRIEF_BLOCK_COST = 4e9  # under a tenth of a second
_FEWEST_QUERIES = 192  # in a block; with fewer, each leaf is read for too few of them
_CACHE_BYTES, _CACHED_BLOCK_COST = 2**18, 1e9  # points that stay in L2, if that leaves a block 10 ms of work


class Batch(NamedTuple):
    """Queries to search: all of `rows`, or those `chosen`. Results are placed in that order."""

    rows: np.ndarray  # as the user gave them; only one block at a time is converted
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

    def values(self, row_shape: tuple[int, ...]) -> np.ndarray:
        """Checked, and as floats."""
        values = as_floats(self.rows if self.chosen is None else self.rows[self.chosen])
        check_values(values, self.first_row + (np.arange(self.size) if self.chosen is None else self.chosen), row_shape)
        return values


@dataclass
class Round:
    """A block of queries just after a moment. `queries`, `best` and `frontier` cover all of it, active or not."""

    step: int  # the latest of the rule's moments that has been reached
    is_moment: bool  # or else a stop on the way to the next
    k: int
    batch: Batch  # the block's queries
    positions: np.ndarray  # of those queries in the whole batch
    active: np.ndarray  # int32 positions in the block
    queries: Queries
    best: Neighbours
    scale: float  # from `best.squared` to squared distances: estimates are between points
    frontier: Frontier
    notes: dict[str, Any]  # the rule's own, kept for all the rounds of the block

    @cached_property
    def finished(self) -> np.ndarray:
        """For each active query, whether its k nearest are proven. At the last moment all are."""
        finished = np.empty(len(self.active), np.bool_)
        find_finished(self.frontier, self.queries, self.best, self.active, self.k, finished)
        return finished


class StoppingRule(Protocol):
    """Decides who stops, and keeps what it wants of their state. Blocks reach it from several threads."""

    k: int
    tracked: int  # best rows kept per query: k or more
    moments: list[int]  # ascending at each precision, and ending with the number of leaves
    precisions: list[int]  # of each moment, ascending to EXACT
    expected_rows: float  # scanned per query; only sizes the blocks

    def stops(self, state: Round) -> np.ndarray:
        """A flag for each active query. It must be set for every one at the last moment."""
        ...


def geometric_moments(leaves: int, growth: int = 2) -> list[int]:
    """1, 2, 4, 8, ...: most answers settle early. Closer moments save a few rows, but each reads the leaves again."""
    moments = [1]
    while moments[-1] < leaves:
        moments.append(min(leaves, moments[-1] * growth))
    return moments


def exact_moments(leaves: int) -> list[int]:
    """With nothing to decide, a moment only tightens the search radius that leaves are pruned by, so few are needed."""
    return geometric_moments(leaves, 4)


def search(collection: Collection, batch: Batch, rule: StoppingRule, runtime: Runtime, stage: str = "") -> None:
    scanner = scanner_for(collection, runtime.device)

    def run(block: slice) -> None:
        for _ in rounds(collection, scanner, batch, block, rule):
            pass

    query_cost = rule.expected_rows * collection.row_cost + 1
    on_gpu = runtime.device.startswith("cuda")
    largest = largest_block(collection, rule.expected_rows, rule.tracked, runtime.device)
    worthwhile = int(len(rule.moments) * _LOOK_COST / (query_cost + _QUERY_COST))
    smallest = smallest_gpu_block(collection, rule.expected_rows) if on_gpu else worthwhile
    size = even_size(batch.size, largest, runtime.threads, smallest)
    brief = _on_cpu_codes(collection, runtime.device) and size * query_cost <= _BRIEF_BLOCK_COST
    for_blocks(run, batch.size, size, runtime, stage, brief)


def rounds(
    collection: Collection,
    scanner: Scanner,
    batch: Batch,
    block: slice,
    rule: StoppingRule,
    pace: Callable[[Frontier, int, int], Iterator[int]] | None = None,
) -> Iterator[Round]:
    """Search one block, yielding each round once the rule has seen it.

    `pace` gives stops on the way from one moment to the next. Those are yielded too, but the rule does not see them.
    """
    space, batch, positions = collection.space, batch.part(block), np.arange(block.start, block.stop)
    values, work, rows = batch.values(space.row_shape), np.zeros((2, 1), np.int64), None
    for precision, steps in groupby(range(len(rule.moments)), rule.precisions.__getitem__):
        if rows is None or precision != REFINED:  # REFINED reuses the sketches
            rows = space.transform(values, precision)
        queries = space.queries(rows, batch.excluded)._replace(without_copies=batch.without_copies)
        stage, notes = Stage(collection, scanner, rows, queries, precision, rule.tracked), dict[str, Any]()
        frontier, active = stage.frontier, np.arange(batch.size, dtype=np.int32)
        frontier.leaves_visited[:], frontier.rows_scanned[:] = work
        for step in steps:
            moment = rule.moments[step]
            for stop in pace(frontier, stage.passed, moment) if pace else [moment]:
                stage.advance(active, stop)
                parts = stage.queries, stage.best, stage.scale, frontier, notes
                state = Round(step - (stop < moment), stop == moment, rule.k, batch, positions, active, *parts)
                if state.is_moment:
                    active = active[~rule.stops(state)]
                yield state
            if not len(active):
                return
        batch, positions, values = batch.part(active), positions[active], read_only(values[active])
        if precision == SKETCH:
            rows = Transformed(*space.normalise(values), *(form[active] for form in rows[2:]))
        work = np.array([frontier.leaves_visited[active], frontier.rows_scanned[active]])


def largest_block(collection: Collection, expected_rows: float, tracked: int, device: str) -> int:
    """The most queries that one thread searches at a time."""
    query_cost = expected_rows * collection.row_cost + 1
    # Its priorities, values, point and neighbours. Those that reach the last leaves take as much again for pairs.
    query_bytes = 4 * collection.n_leaves + 12 * collection.space.width + 12 * tracked + 256
    largest = min(_BLOCK_BYTES / query_bytes, max(_BLOCK_COST / query_cost, _FEWEST_QUERIES))
    if _on_cpu_codes(
        collection, device
    ):  # each pair reads a point: keep them in cache, when even so every leaf is read for enough queries
        enough = _FEWEST_QUERIES * collection.n_rows / max(expected_rows, 1)
        cached = _CACHE_BYTES / (4 * collection.space.dimensions)
        largest = min(largest, max(enough, cached, _CACHED_BLOCK_COST / query_cost))
    return int(largest)


def _on_cpu_codes(collection: Collection, device: str) -> bool:
    return collection.space.metric != "dtw" and not device.startswith("cuda")
