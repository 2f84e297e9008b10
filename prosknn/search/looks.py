"""The looks that a class rule may choose from, and what each costs.

Costs are in the units of `Collection.row_cost`. They come from profiles of sets with 46 to 1,280 columns, and need only
be right to a third or so: they choose among valid plans, and no bound rests on them.
"""

import numpy as np

from prosknn.estimators.traces import Looks
from prosknn.index.collection import Collection
from prosknn.scanning import CODES, EXACT, REFINED, SKETCH
from prosknn.search.blocks import ROUND_COST, STAGE_COST
from prosknn.search.loop import geometric_moments
from prosknn.search.stages import short_list

_MOST_LEAVES = {SKETCH: 64, REFINED: 256, CODES: 64}  # beyond these, exact looks are as cheap, as they prune
_LOOK, _VISIT = 40_000, 8000  # counting the votes and judging them; coding a query for a leaf
_NEAR_LEAVES, _UNSKETCHED = 16, 0.2  # a sketch rules out little of the nearest leaves, and all but this of the rest
_READ, _CACHED_BYTES = 4, 2**22  # the wait for a byte of codes from memory, and how many a core's caches hold
_USUAL_BLOCK, _FEW_QUERIES = 5000, 100  # the latter are a thread's share of a sample, or those left at a late look


def every_look(collection: Collection, rough: bool) -> Looks:
    moments = geometric_moments(collection.n_leaves)
    looks = [
        (at, precision)
        for precision in _rough(collection) * rough
        for at in moments[:-1]
        if at <= _MOST_LEAVES[precision]
    ]
    looks += [(moment, EXACT) for moment in moments]
    return Looks(*np.array(looks, np.int64).T.copy())


def can_take(collection: Collection, looks: Looks) -> bool:
    """Whether a saved rule's looks are in order and end with every leaf, exactly."""
    pairs = list(zip(looks.precisions.tolist(), looks.moments.tolist(), strict=True))
    known = all(precision in (*_rough(collection), EXACT) and 0 < at <= collection.n_leaves for precision, at in pairs)
    return known and pairs == sorted(set(pairs)) and pairs[-1] == (EXACT, collection.n_leaves)


def _rough(collection: Collection) -> tuple[int, ...]:
    space = collection.space
    return () if space.metric == "dtw" else (SKETCH, REFINED, CODES) if space.sketched else (CODES,)


def prices(collection: Collection, k: int, looks: Looks) -> tuple[np.ndarray, np.ndarray]:
    """Each look's fixed cost to a query, and its cost for each row scanned, in rows scanned exactly."""
    space, (moments, precisions), leaves = collection.space, looks, collection.n_leaves
    first = np.diff(precisions, prepend=-1) > 0
    sketch, exact = space.axes.shape[1], precisions == EXACT
    columns = np.where(precisions <= REFINED, sketch, space.dimensions)
    per_row = columns + 32 + (_VISIT + 60 * columns) * leaves / collection.n_rows
    if space.sketched:
        far = exact * np.clip((moments - _NEAR_LEAVES) / np.where(first, moments, np.diff(moments, prepend=0)), 0, 1)
        per_row += far * (sketch + 32 - (1 - _UNSKETCHED) * per_row)

    axes = np.where(exact, 2, (precisions <= REFINED) | space.projected) * np.where(exact & space.sketched, 16, sketch)
    placing = space.width * (100 + 5 * axes) * ~((precisions == REFINED) & (precisions[0] == SKETCH))
    ranked = np.where(exact, k, (precisions == REFINED) * short_list(k, moments) / 2) * np.where(first, 2, 0.6)
    fixed = _LOOK + first * (placing + leaves * (columns + 100)) + ranked * (2500 + 40 * space.width)
    row_prices = np.ones(len(moments)) if space.metric == "dtw" else per_row / collection.row_cost
    return fixed / collection.row_cost, row_prices


def overhead(collection: Collection, looks: Looks) -> float:
    """A query's share of what the looks cost however few queries take them, once in its block and once in the sample.

    Each round reads its leaves again, and with few queries to a leaf, that takes longer than scanning them.
    """
    space, (moments, precisions) = collection.space, looks
    first = np.diff(precisions, prepend=-1) > 0
    spans = np.where(first, moments, np.diff(moments, prepend=0)) / collection.n_leaves
    size = collection.n_rows * np.where(precisions <= REFINED, space.axes.shape[1], space.dimensions)
    reading = -np.expm1(-_FEW_QUERIES * spans) * np.maximum(size - _CACHED_BYTES, 0) * _READ
    return float(2 * (ROUND_COST + first * STAGE_COST + reading).sum() / _USUAL_BLOCK / collection.row_cost)
