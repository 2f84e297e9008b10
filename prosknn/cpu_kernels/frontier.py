"""Each query's way through the leaves: which come next, and whether any that remain can matter.

Most queries stop after a leaf or two, so bounds are worked out only when asked for, and never kept.
"""

from typing import NamedTuple

import numpy as np
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros

from prosknn.cpu_kernels import keys
from prosknn.cpu_kernels.boxes import Boxes, Intervals, leaf_gap, panel_within
from prosknn.cpu_kernels.exact import search_radius
from prosknn.cpu_kernels.keys import END, LANES
from prosknn.cpu_kernels.memory import scratch
from prosknn.cpu_kernels.target import compiled, inlined, nonnegative
from prosknn.cpu_kernels.vector_ir import I32, Emitter, Pointer, Value, vector_code
from prosknn.scanning import Neighbours, Pairs, Queries, read_only

_FEW_LEAVES = 12  # up to here, taking leaves one at a time beats bisecting for the last of them
_FEW_OF_PANEL = 4  # up to here, bounding leaves one at a time beats bounding all 16


class Frontier(NamedTuple):
    order: np.ndarray  # (queries, padded leaves) int32: the keys of the leaves' priorities, lowest first
    nearby: np.ndarray  # (queries, 16) int32: the keys of some of the first leaves, or END
    beyond: np.ndarray  # (queries,) int32: the lowest key that is not nearby, or END
    first: np.ndarray  # (queries,) int32: the key of the first leaf
    upcoming: np.ndarray  # (queries,) int32: the key of the next leaf, or END
    leaves_visited: np.ndarray  # (queries,) int64: leaves scanned; those ruled out by their bound do not count
    rows_scanned: np.ndarray  # (queries,) int64
    intervals: Intervals
    boxes: Boxes
    leaves: int
    leaf_mask: int  # the bits of a key that hold the leaf


def open_frontier(priorities: np.ndarray, intervals: Intervals, boxes: Boxes, leaves: int) -> Frontier:
    """Start at the leaf with the lowest priority value. `priorities` is overwritten."""
    beyond, first, upcoming = np.empty((3, len(priorities)), np.int32)
    visited, scanned = np.zeros((2, len(priorities)), np.int64)
    mask, intervals = (1 << leaves.bit_length()) - 1, Intervals(*map(read_only, intervals))
    order, nearby = priorities.view(np.int32), scratch((len(priorities), LANES), np.int32)
    frontier = Frontier(order, nearby, beyond, first, upcoming, visited, scanned, intervals, boxes, leaves, mask)
    _rank(frontier)
    return frontier


def next_pairs(
    frontier: Frontier, queries: Queries, best: Neighbours, active: np.ndarray, span: range, leaf_starts: np.ndarray
) -> Pairs:
    """Move the active queries over `span` of their visit order, and pair them with the leaves that are not pruned."""
    taken, members = scratch((2, len(active) * len(span)), np.int32)
    starts = np.zeros(frontier.leaves + 2, np.int64)
    ends = np.empty(len(active), np.int64)
    count = _take(frontier, queries, best, active, span.start, span.stop, leaf_starts, taken, ends, starts, members)
    return Pairs(starts[:-1], members[:count])


@compiled
def _rank(frontier: Frontier) -> None:
    for q in range(len(frontier.order)):
        frontier.beyond[q] = keys.pack(frontier.order, q, frontier.leaves, frontier.leaf_mask, frontier.nearby)
        frontier.first[q] = frontier.upcoming[q] = keys.following(frontier.nearby, q, LANES, -1)


@vector_code(types.int64)
def _between(emit: Emitter, order: Pointer, q: Value, at: Value, start: Value, stop: Value) -> Value:
    """A bit for each leaf of one panel whose key is in `start` to `stop`."""
    key = (order.row(q) + at).load(LANES)
    return ((key >= start.to(I32)) & (key < stop.to(I32))).mask()


@vector_code(types.int64)
def _other_class(emit: Emitter, leaf_classes: Pointer, at: Value, label: Value) -> Value:
    return (leaf_classes + at).load(LANES).differs(label.to(I32)).mask()


@vector_code(types.int64)
def _bits_set(emit: Emitter, bits: Value) -> Value:
    return bits.apply("llvm.ctpop")


@inlined
def _in_radius(frontier: Frontier, q: int, leaf: int, limit: np.float32) -> bool:
    return leaf_gap(frontier.intervals.low, frontier.intervals.high, q, frontier.boxes.sides, leaf) <= limit


@inlined
def _those_in_radius(frontier: Frontier, q: int, at: int, leaves: int, limit: np.float32) -> int:
    """Of a panel's `leaves`, given as bits, those whose bound is within `limit`."""
    if _bits_set(leaves) > _FEW_OF_PANEL:
        low, high = frontier.intervals
        return leaves & panel_within(low, high, q, frontier.boxes.panels, at // LANES, limit)
    hits = 0
    while leaves:
        lane = trailing_zeros(leaves)
        hits |= np.int64(_in_radius(frontier, q, at + lane, limit)) << lane
        leaves &= leaves - 1
    return hits


@inlined
def _key_after(frontier: Frontier, q: int, key: int) -> int:
    if key < frontier.beyond[q]:  # which spares a pass over all the keys
        return min(keys.following(frontier.nearby, q, LANES, key), int(frontier.beyond[q]))
    return keys.following(frontier.order, q, frontier.leaves, key)


@inlined
def _key_at(frontier: Frontier, q: int, place: int) -> int:
    """The key at this place of the visit order, by bisection."""
    if place >= frontier.leaves:
        return END
    low, high = np.int64(frontier.upcoming[q]), np.int64(END)
    while True:
        middle = (low + high) >> 1
        below = keys.count_below(frontier.order, q, frontier.leaves, middle)
        if below == place:
            return keys.following(frontier.order, q, frontier.leaves, middle - 1)
        low, high = (middle, high) if below < place else (low, middle)


@compiled
def _take(
    frontier: Frontier,
    queries: Queries,
    best: Neighbours,
    active: np.ndarray,
    start: int,
    stop: int,
    leaf_starts: np.ndarray,
    taken: np.ndarray,
    ends: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
) -> int:
    count = 0
    for slot in range(len(active)):
        q, before = nonnegative(active[slot]), count
        limit, key = search_radius(queries, best, q, best.ids.shape[1]), np.int64(frontier.upcoming[q])
        if stop - start <= _FEW_LEAVES:
            for _ in range(start, stop):
                taken[nonnegative(count)] = leaf = nonnegative(key & frontier.leaf_mask)
                count += _in_radius(frontier, q, leaf, limit)
                key = _key_after(frontier, q, key)
        else:
            first, key = key, _key_at(frontier, q, stop)
            for at in range(0, frontier.leaves, LANES):
                hits = _those_in_radius(frontier, q, at, _between(frontier.order, q, at, first, key), limit)
                while hits:
                    taken[nonnegative(count)] = at + trailing_zeros(hits)
                    count += 1
                    hits &= hits - 1
        frontier.upcoming[q], ends[slot] = key, count
        frontier.leaves_visited[q] += count - before
        rows = 0
        for pair in range(before, count):
            leaf = nonnegative(taken[nonnegative(pair)])
            rows += leaf_starts[leaf + 1] - leaf_starts[leaf]
            starts[leaf + 2] += 1
        frontier.rows_scanned[q] += rows
    # A counting sort by leaf. Filling moves each leaf's start up to the next leaf's, hence the offset of one.
    for leaf in range(frontier.leaves):
        starts[leaf + 2] += starts[leaf + 1]
    pair = 0
    for slot in range(len(active)):
        q, end = active[slot], ends[slot]
        while pair < end:
            leaf = nonnegative(taken[nonnegative(pair)])
            members[nonnegative(starts[leaf + 1])] = q
            starts[leaf + 1] += 1
            pair += 1
    return count


@compiled
def find_finished(
    frontier: Frontier, queries: Queries, best: Neighbours, active: np.ndarray, k: int, finished: np.ndarray
) -> None:
    """Mark the queries whose k nearest are final, because every remaining leaf is beyond the radius."""
    for slot in range(len(active)):
        q = nonnegative(active[slot])
        limit, key, at = search_radius(queries, best, q, k), frontier.upcoming[q], 0
        if key == END or _in_radius(frontier, q, key & frontier.leaf_mask, limit):
            finished[slot] = key == END
            continue
        while at < frontier.leaves and not _those_in_radius(
            frontier, q, at, _between(frontier.order, q, at, key, END), limit
        ):
            at += LANES
        finished[slot] = at >= frontier.leaves


@inlined
def rival_in_radius(frontier: Frontier, q: int, limit: np.float32, leaf_classes: np.ndarray, label: int) -> bool:
    """Whether a remaining leaf within `limit` holds any class but `label`."""
    upcoming = frontier.upcoming[q]
    if upcoming == END:
        return False
    for lane in range(-1, LANES):  # the likeliest first
        key = upcoming if lane < 0 else frontier.nearby[q, nonnegative(lane)]
        leaf = nonnegative(key & frontier.leaf_mask)
        if upcoming <= key < END and leaf_classes[leaf] != label and _in_radius(frontier, q, leaf, limit):
            return True
    for at in range(0, frontier.leaves, LANES):
        rivals = _between(frontier.order, q, at, upcoming, END) & _other_class(leaf_classes, at, label)
        if _those_in_radius(frontier, q, at, rivals, limit):
            return True
    return False
