"""The one search loop, for every index, metric, device and stopping rule.

Progress is counted in positions of the visit order. Between two *moments* each active query moves on by the same
number of positions. Its leaves that are not pruned are grouped by leaf and scanned, so that a leaf is read once for
all its queries. Then the rule says which queries stop. A query's state at a moment is its best rows among the leaves
so far, which depends on nothing but the query.

A search is progressive in precision too. Its first moments may rank rows by estimates from their codes. The queries
that are left then start again from their first leaf, at the next precision.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple, Protocol

import numpy as np

from prosknn.cpu_kernels.frontier import Frontier, find_finished
from prosknn.cpu_kernels.projection import CLAMP
from prosknn.index.collection import Collection
from prosknn.index.source import as_floats, check_values
from prosknn.index.space import Space, Transformed
from prosknn.scanning import EXACT, REFINED, SKETCH, Neighbours, Queries, Scanner, read_only
from prosknn.search.devices import scanner_for, smallest_gpu_block
from prosknn.search.stages import Stage
from prosknn.settings import Runtime
from prosknn.threads import even_size, for_blocks

_BLOCK_BYTES = 2**27  # per thread: this bounds a search's memory, whatever the batch
_BLOCK_COST = 2e11  # about two seconds, so that progress shows and Ctrl-C is heard
STAGE_COST, ROUND_COST = 5e7, 2e7  # in Python, for a whole block. With less work than that, it is not worth a thread
_QUERY_COST = 1e5  # whatever is scanned
_LATE_SHARE = 0.25  # of the rows: what a query is taken to scan if no rough look has settled it
_BRIEF_BLOCK_COST = 4e9  # under a tenth of a second
_UNSKETCHED = 0.25  # of a long search's work, what a sketch leaves; its square is about the share of codes read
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

    def transformed(self, space: Space, precision: int) -> tuple[np.ndarray, Transformed]:
        """Checked and as floats, and in every form."""
        values = as_floats(self.rows if self.chosen is None else self.rows[self.chosen])
        rows = space.transform(values, precision)
        # Unless it is normalised away, an unusable value is clamped, which spares most blocks a pass to look for one.
        if space.groups or rows.squared_norms.max() >= CLAMP**2:
            numbers = np.arange(self.size) if self.chosen is None else self.chosen
            check_values(values, self.first_row + numbers, space.row_shape)
        return values, rows


@dataclass
class Round:
    """A block of queries just after a moment. `queries`, `best` and `frontier` cover all of it, active or not."""

    step: int  # the latest of the rule's moments that has been reached
    is_moment: bool  # or else a stop on the way to the next
    k: int
    batch: Batch  # the block's queries
    positions: np.ndarray  # of those queries in the whole batch
    active: np.ndarray  # int32 positions in the block
    going_on: np.ndarray  # those that the rule has not stopped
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


class Going(NamedTuple):
    """Queries that have not stopped, with what they carry to the next precision."""

    positions: np.ndarray  # in the batch
    leaves_visited: np.ndarray
    rows_scanned: np.ndarray
    farthest: np.ndarray  # squared distance of the last row tracked
    places: np.ndarray  # on their points' first axis

    @classmethod
    def at_start(cls, size: int) -> "Going":
        return cls(np.arange(size), *np.zeros((4, size), np.int64))

    @classmethod
    def after(cls, state: Round) -> "Going":
        work, left = (state.frontier.leaves_visited, state.frontier.rows_scanned), state.going_on
        return cls(state.positions, *work, state.best.squared[:, -1], state.queries.points[:, 0]).part(left)

    @classmethod
    def pooled(cls, parts: list["Going"]) -> "Going":
        """Side by side, queries visit the same leaves, so each block reads fewer."""
        pool = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return pool.part(np.lexsort((pool.positions, pool.places)))

    def part(self, queries: slice | np.ndarray) -> "Going":
        return Going(*(column[queries] for column in self))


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
    """The queries that the rough looks leave are pooled, as each block's few would read the leaves all over again."""
    scanner, total = scanner_for(collection, runtime.device), batch.size
    rough, left = len(rule.precisions) - rule.precisions.count(EXACT), list[Going]()

    def take(going: Going, steps: range, expected_rows: float) -> None:
        def run(block: slice) -> int:
            (last,) = deque(rounds(collection, scanner, batch, going.part(block), rule, steps), maxlen=1)
            left.append(Going.after(last))
            return block.stop - block.start - len(last.going_on)

        size = len(going.positions)
        shown = runtime.for_chunk(total - size, total)
        step, brief = _block_size(collection, size, len(steps), expected_rows, rule.tracked, runtime)
        for_blocks(run, size, step, shown, stage, brief)

    take(Going.at_start(total), range(rough or len(rule.moments)), rule.expected_rows)
    if any(len(part.positions) for part in left):
        take(
            Going.pooled(left),
            range(rough, len(rule.moments)),
            max(rule.expected_rows, _LATE_SHARE * collection.n_rows),
        )


def rounds(
    collection: Collection,
    scanner: Scanner,
    batch: Batch,
    going: Going,
    rule: StoppingRule,
    steps: range,
    pace: Callable[[Frontier, int, int], Iterator[int]] | None = None,
) -> Iterator[Round]:
    """Take one block through some of the rule's moments, yielding each round once the rule has seen it.

    `pace` gives stops on the way from one moment to the next. Those are yielded too, but the rule does not see them.
    """
    first = int(going.positions[0])  # at the start they are in order, and a slice spares a copy of the rows
    space, batch = (
        collection.space,
        batch.part(going.positions if steps[0] else slice(first, first + len(going.positions))),
    )
    values, rows = batch.transformed(space, rule.precisions[steps[0]])
    for precision, group in groupby(steps, rule.precisions.__getitem__):
        own = list(group)
        if own[0] > steps[0] and precision == REFINED:  # it reuses the sketches
            rows = Transformed(*space.normalise(values), *rows[2:])
        elif own[0] > steps[0]:
            rows = space.transform(values, precision)
        queries = space.queries(rows, batch.excluded)._replace(without_copies=batch.without_copies, precision=precision)
        known = going.farthest if precision == EXACT and own[0] and rule.precisions[own[0] - 1] == REFINED else None
        stage = Stage(collection, scanner, rows, queries, rule.tracked, rule.moments[own[-1]], known)
        frontier, active, notes = stage.frontier, np.arange(batch.size, dtype=np.int32), dict[str, Any]()
        frontier.leaves_visited[:], frontier.rows_scanned[:] = going.leaves_visited, going.rows_scanned
        for step in own:
            moment = rule.moments[step]
            for stop in pace(frontier, stage.passed, moment) if pace else [moment]:
                stage.advance(active, stop)
                parts = stage.queries, stage.best, stage.scale, frontier, notes
                state = Round(
                    step - (stop < moment), stop == moment, rule.k, batch, going.positions, active, active, *parts
                )
                if state.is_moment:
                    state.going_on = active = active[~rule.stops(state)]
                yield state
            if not len(active) or step == steps[-1]:
                return
        batch, going, values = batch.part(active), Going.after(state), read_only(values[active])
        if precision == SKETCH:
            rows = Transformed(*rows[:2], *(form[active] for form in rows[2:]))


def _block_size(
    collection: Collection, queries: int, looks: int, expected_rows: float, tracked: int, runtime: Runtime
) -> tuple[int, bool]:
    """And whether such blocks are brief."""
    query_cost, largest = (
        expected_rows * collection.row_cost + _QUERY_COST,
        largest_block(collection, expected_rows, tracked, runtime.device),
    )
    if runtime.device.startswith("cuda"):
        return even_size(queries, largest, runtime.threads, smallest_gpu_block(collection, expected_rows)), False
    worthwhile = int(queries * query_cost / (STAGE_COST + looks * ROUND_COST))
    size = even_size(queries, largest, max(1, min(runtime.threads, worthwhile)))
    return size, _on_cpu_codes(collection, runtime.device) and size * query_cost <= _BRIEF_BLOCK_COST


def largest_block(collection: Collection, expected_rows: float, tracked: int, device: str) -> int:
    """The most queries that one thread searches at a time."""
    share = _UNSKETCHED if collection.space.sketched else 1
    query_cost = share * expected_rows * collection.row_cost + 1
    # Its priorities, values, point and neighbours. Those that reach the last leaves take as much again for pairs.
    query_bytes = 4 * collection.n_leaves + 12 * collection.space.width + 12 * tracked + 256
    largest = min(_BLOCK_BYTES / query_bytes, max(_BLOCK_COST / query_cost, _FEWEST_QUERIES))
    if _on_cpu_codes(
        collection, device
    ):  # each pair reads a point: keep them in cache, when even so every leaf is read for enough queries
        enough = _FEWEST_QUERIES * collection.n_rows / max(share**2 * expected_rows, 1)
        cached = _CACHE_BYTES / (4 * collection.space.dimensions)
        largest = min(largest, max(enough, cached, _CACHED_BLOCK_COST / query_cost))
    return int(largest)


def _on_cpu_codes(collection: Collection, device: str) -> bool:
    return collection.space.metric != "dtw" and not device.startswith("cuda")
