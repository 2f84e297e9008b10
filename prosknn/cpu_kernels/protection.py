"""The proof that a query can stop without losing a protected class.

The k nearest rows of the protected classes are known. Merged with the best rows so far they make a list, which only
unprotected rows can still enter. So the exact neighbours are the first j of the list, for some j, and k - j
unprotected rows, each nearer than the list's next. A class can win only if, for some j, it leads among those first j,
and the unprotected classes have room for the newcomers' weight without overtaking it.
"""

import numpy as np

from prosknn.cpu_kernels.exact import offer
from prosknn.cpu_kernels.target import compiled, inlined, nonnegative
from prosknn.cpu_kernels.votes import Voting, weight_of
from prosknn.scanning import NO_ROW, Neighbours, Observation

_ROUNDING = 1 + 1e-9  # in favour of the protected class, as sums in another order could differ


def may_stop(
    voting: Voting, protected: np.ndarray, nearest: Neighbours, best: Neighbours, active: np.ndarray, seen: Observation
) -> np.ndarray:
    """For each active query, whether no protected class but its current one can win. `protected` flags the classes."""
    allowed, others = seen.complete.copy(), np.count_nonzero(~protected)
    work = Neighbours.empty(1, voting.k), np.zeros(voting.classes)
    _forbid(voting, protected, others, nearest, best, active, seen.answers, *work, allowed)
    return allowed


@inlined
def _merge(
    voting: Voting, protected: np.ndarray, nearest: Neighbours, best: Neighbours, q: int, out: Neighbours
) -> None:
    for rank in range(voting.k):
        out.squared[0, rank], out.ids[0, rank] = nearest.squared[q, rank], nearest.ids[q, rank]
    for rank in range(best.ids.shape[1]):
        if best.ids[q, rank] != NO_ROW and not protected[voting.labels[best.ids[q, rank]]]:
            offer(out, 0, voting.k, best.squared[q, rank], best.ids[q, rank])


@compiled
def _forbid(
    voting: Voting,
    protected: np.ndarray,
    others: int,
    nearest: Neighbours,
    best: Neighbours,
    active: np.ndarray,
    labels: np.ndarray,
    merged: Neighbours,
    tally: np.ndarray,
    allowed: np.ndarray,
) -> None:
    k = voting.k
    for slot in range(len(active)):
        if not allowed[slot]:
            continue
        _merge(voting, protected, nearest, best, nonnegative(active[slot]), merged)
        leader = rival = unprotected = 0.0  # the top weight, the top among protected rivals, and the rest's total
        for rank in range(k):
            label, weight = voting.labels[merged.ids[0, rank]], weight_of(voting, merged, 0, rank, 1.0)
            tally[label] += weight
            leader = max(leader, tally[label])
            if not protected[label]:
                unprotected += weight
            elif label != labels[slot]:
                rival = max(rival, tally[label] * _ROUNDING)
            newcomers = (k - 1 - rank) * weight_of(voting, merged, 0, min(rank + 1, k - 1), 1.0)
            if not (rival < leader or others * rival < unprotected + newcomers):  # so that NaN forbids too
                allowed[slot] = False
        for rank in range(k):
            tally[voting.labels[merged.ids[0, rank]]] = 0
