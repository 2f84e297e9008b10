"""Choosing the visit order that reaches the neighbours of a few of the reference rows soonest.

On noisy data a loose leaf's centre lies near every query while none of its rows does, so its spread should count
against it. On smooth data a loose leaf reaches far, and it should not.
"""

from functools import cache

import numpy as np

from prosknn.index.centres import PRIORITY_CELLS, Ordering
from prosknn.index.collection import Collection
from prosknn.index.source import as_floats, draw
from prosknn.scanning import EXACT, SKETCH
from prosknn.search.exact import nearest, own_rows
from prosknn.settings import Runtime

_PROBES, _NEIGHBOURS = 512, 10
_SPREAD_WEIGHTS = (0.0, 0.125, 0.25, 0.5)
_FEWEST_LEAVES = 16  # with fewer, the order hardly matters
_CODED_LEAVES, _CODED_PRODUCTS = 48, 48 * 96  # below either, coding a query costs what the codes save
_CODED_LOSS = 1.01  # in rows scanned; tight clusters far from each other lose more, and keep float32


def with_best_ordering(collection: Collection, rng: np.random.Generator, runtime: Runtime) -> Collection:
    space = collection.space
    if space.metric == "dtw" or collection.n_leaves < _FEWEST_LEAVES:
        return collection
    places = draw(rng, collection.n_rows, min(_PROBES, PRIORITY_CELLS // collection.n_leaves + 1))
    neighbours = nearest(collection, own_rows(collection, places), _NEIGHBOURS, runtime, "Ordering leaves")[1]
    leaves, values = leaves_of(collection, neighbours), as_floats(collection.rows.values[places])
    orderings = [_best_ordering(collection, values, leaves, EXACT)]
    if space.sketched:
        orderings.append(_best_ordering(collection, values, leaves, SKETCH))
    ordered = Collection(space, collection.index_name, collection.arrays, collection.numbered, *orderings)
    ordered.scanners = collection.scanners  # a GPU holds these rows already
    return ordered


def _best_ordering(collection: Collection, values: np.ndarray, leaves: np.ndarray, precision: int) -> Ordering:
    probes = collection.space.transform(values, precision)

    @cache
    def cost(ordering: Ordering) -> float:
        rows = rows_to_reach(collection, collection.centres_under(ordering, precision).priorities(probes), leaves)
        return float(np.exp(np.log(rows).mean()))

    best = min(map(Ordering, _SPREAD_WEIGHTS), key=cost)
    if collection.n_leaves >= _CODED_LEAVES and probes.points.shape[1] * collection.n_leaves >= _CODED_PRODUCTS:
        coded = best._replace(coded=True)
        best = coded if cost(coded) <= _CODED_LOSS * cost(best) else best
    return best


def leaves_of(collection: Collection, ids: np.ndarray) -> np.ndarray:
    """The leaf that holds each of these rows."""
    return np.searchsorted(collection.rows.leaf_starts, collection.positions[ids], side="right") - 1


def rows_to_reach(collection: Collection, priorities: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    """For each query and each of its `leaves`, the rows in its visit order up to the end of that leaf."""
    sizes = np.diff(collection.rows.leaf_starts)
    priorities = priorities[:, : len(sizes)]
    reached = np.take_along_axis(priorities, leaves, 1)
    return np.column_stack([(priorities <= column[:, None]) @ sizes for column in reached.T])
