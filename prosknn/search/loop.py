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
from itertools import groupby
from typing import Any, NamedTuple, Protocol

import numpy as np

from prosknn.cpu_kernels.frontier import Frontier, find_finished
from prosknn.index.collection import Collection
from prosknn.index.space import Transformed
from prosknn.scanning import EXACT, REFINED, Neighbours, Queries, Scanner, read_only
from prosknn.search.batch import Batch
from prosknn.search.blocks import block_size
from prosknn.search.devices import scanner_for
from prosknn.search.stages import Stage
from prosknn.settings import Runtime
from prosknn.threads import for_blocks

_LATE_SHARE = 0.25  # of the rows: what a query is taken to scan if no rough look has settled it


@dataclass
class Round:
    """A block of queries just after a moment. `queries`, `best` and `frontier` cover all of it, active or not."""

    step: int  # the latest of the rule's moments that has been reached
    is_moment: bool  # or else a stop on the way to the next
    active: np.ndarray  # int32 positions in the block
    going_on: np.ndarray  # those that the rule has not stopped
    k: int
    batch: Batch  # the block's queries
    positions: np.ndarray  # of those queries in the whole batch
    queries: Queries
    best: Neighbours
    scale: float  # from `best.squared` to squared distances: estimates are between points
    frontier: Frontier
    notes: dict[str, Any]  # the rule's own, kept for all the rounds of the block

    @property  # a cached one would hold a lock, and make the threads take turns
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
    scanner, total, left = scanner_for(collection, runtime.device), batch.size, list[Going]()
    looks, rough = len(rule.precisions), rule.precisions.index(EXACT)

    def take(going: Going, steps: range, expected_rows: float) -> None:
        def run(block: slice) -> int:
            part = going.part(block)
            queries = batch.part(part.positions if steps[0] else block)  # a slice spares a copy of the rows
            (last,) = deque(rounds(collection, scanner, queries, part, rule, steps), maxlen=1)
            left.append(Going.after(last))
            return queries.size - len(last.going_on)

        count = len(going.positions)
        size, brief = block_size(collection, count, len(steps), expected_rows, rule.tracked, runtime)
        for_blocks(run, count, size, runtime.for_chunk(total - count, total), stage, brief)

    take(Going.at_start(total), range(rough or looks), rule.expected_rows)
    if any(len(part.positions) for part in left):
        take(Going.pooled(left), range(rough, looks), max(rule.expected_rows, _LATE_SHARE * collection.n_rows))


def rounds(
    collection: Collection,
    scanner: Scanner,
    batch: Batch,
    going: Going,
    rule: StoppingRule,
    steps: range,
    pace: Callable[[Frontier, int, int], Iterator[int]] | None = None,
) -> Iterator[Round]:
    """Take one block, `batch`, through some of the rule's moments, yielding each round once the rule has seen it.

    `pace` gives stops on the way from one moment to the next. Those are yielded too, but the rule does not see them.
    """
    space, precisions = collection.space, rule.precisions
    values, rows = batch.transformed(space, precisions[steps[0]])
    for precision, group in groupby(steps, precisions.__getitem__):
        own = list(group)
        queries = space.queries(rows, batch.excluded)._replace(without_copies=batch.without_copies, precision=precision)
        known = going.farthest if precision == EXACT and own[0] and precisions[own[0] - 1] == REFINED else None
        stage = Stage(collection, scanner, rows, queries, rule.tracked, rule.moments[own[-1]], known)
        frontier, active = stage.frontier, np.arange(batch.size, dtype=np.int32)
        frontier.leaves_visited[:], frontier.rows_scanned[:] = going.leaves_visited, going.rows_scanned
        block = rule.k, batch, going.positions, stage.queries, stage.best, stage.scale, frontier, dict[str, Any]()
        for step in own:
            moment = rule.moments[step]
            for stop in pace(frontier, stage.passed, moment) if pace else [moment]:
                stage.advance(active, stop)
                state = Round(step - (stop < moment), stop == moment, active, active, *block)
                if state.is_moment:
                    state.going_on = active = active[~rule.stops(state)]
                yield state
            if not len(active) or step == steps[-1]:
                return
        batch, going, values = batch.part(active), Going.after(state), read_only(values[active])
        if precisions[step + 1] == REFINED:  # which reuses the sketches
            rows = Transformed(*space.normalise(values), *(form[active] for form in rows[2:]))
        else:
            rows = space.transform(values, precisions[step + 1])
