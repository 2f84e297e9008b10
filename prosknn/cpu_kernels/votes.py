"""Each query's current vote: its class, whether that is already certain, and the class model's predictors."""

from typing import NamedTuple

import numpy as np
from numba import types

from prosknn.cpu_kernels.exact import search_radius
from prosknn.cpu_kernels.frontier import Frontier, rival_in_radius
from prosknn.cpu_kernels.keys import END, LANES, key_value
from prosknn.cpu_kernels.target import compiled, inlined, nonnegative
from prosknn.cpu_kernels.vector_ir import F32, I32, Emitter, Pointer, Value, vector_code
from prosknn.scanning import EXACT, PLACEHOLDER, Neighbours, Observation, Queries

MIXED = -1
UNIFORM, DISTANCE, SOFTMAX = range(3)  # as in `settings.WEIGHTS`
# Saved rules hold a slope for each, in this order. New ones go last, and older rules give them a slope of 0.
PREDICTORS = (
    "distance",  # to the k-th neighbour (the paper's)
    "agreement",  # (votes for the class - 1) / (k - 1) (the paper's), and 0 at k = 1
    "margin",  # over the second class
    "next leaf",  # the first leaf's distance over the next one's
    "next leaf's lag",  # how much farther the next leaf is than the first, against the k-th distance
    "wider agreement",  # among all the tracked neighbours, when they are more than k
    "nearest agreement",  # among the three nearest
    "neighbourhood",  # the class's share of the rows in nearby leaves, scanned or not
    "fragility",  # one over the number of new rival neighbours that would overturn the vote
    "rivals ahead",  # other classes' share of the nearby leaves yet to be scanned, the nearest counting most
)
FULL_SHARE = 255
_NEAREST = 3
_FAINTEST = 1000  # rivals ahead are on a logarithmic scale down to one in this many
_TINY = 1e-30


class Voting(NamedTuple):
    labels: np.ndarray  # (rows,) int32: the class of each row id
    leaf_classes: np.ndarray  # (padded leaves,) int32: a leaf's only class, or MIXED
    leaf_shares: np.ndarray  # (listed classes + 1, frontier.leaf_mask + 1) uint8, out of FULL_SHARE
    listed: np.ndarray  # (classes,) int32: each class's row of leaf_shares
    classes: int
    k: int
    weights: int
    temperature: float
    cosine: bool


def count_votes(
    voting: Voting, frontier: Frontier, queries: Queries, best: Neighbours, scale: float, active: np.ndarray
) -> Observation:
    size = len(active)
    proven, complete = np.zeros((2, size), np.bool_)
    votes = Observation(np.zeros(size, np.int32), proven, complete, np.zeros((len(PREDICTORS), size)))
    voters = np.empty(best.ids.shape[1], np.int32)
    _count(
        voting,
        frontier,
        queries,
        best,
        scale,
        active,
        np.zeros(voting.classes),
        voters,
        np.empty(LANES, np.int32),
        votes,
    )
    return votes


@inlined
def _distance(voting: Voting, squared: float) -> float:
    return squared / 2 if voting.cosine else np.sqrt(squared)


@inlined
def weight_of(voting: Voting, best: Neighbours, q: int, rank: int, scale: float) -> float:
    """A neighbour's vote, which never grows with its rank. `scale` turns `best.squared` into squared distances."""
    if voting.weights == UNIFORM:
        return 1.0
    distance, nearest = _distance(voting, best.squared[q, rank] * scale), _distance(voting, best.squared[q, 0] * scale)
    if voting.weights == SOFTMAX:
        return np.exp((nearest - distance) / voting.temperature)  # against the nearest, or all could underflow
    if nearest == 0:
        return 1.0 if distance == 0 else 0.0
    return 1 / distance


@compiled
def vote_shares(voting: Voting, best: Neighbours, shares: np.ndarray) -> None:
    """Fill `shares`, `(queries, classes)` zeros, with each class's share of the vote."""
    for q in range(len(shares)):
        total = 0.0
        for rank in range(voting.k):
            weight = weight_of(voting, best, q, rank, 1.0)
            shares[q, voting.labels[best.ids[q, rank]]] += weight
            total += weight
        for label in range(voting.classes):
            shares[q, label] /= total


@inlined
def _votes_for(voters: np.ndarray, label: int, count: int) -> int:
    votes = 0
    for rank in range(count):
        votes += voters[rank] == label
    return votes


@inlined
def _count_split(
    voting: Voting, best: Neighbours, q: int, scale: float, voters: np.ndarray, tally: np.ndarray
) -> tuple[int, float, int]:
    """The class, its lead as a share of the vote, and how many of the last voters would have to join the second.

    `tally` is zeros before and after.
    """
    k, total = voting.k, 0.0
    for rank in range(k):
        weight = weight_of(voting, best, q, rank, scale)
        tally[nonnegative(voters[rank])] += weight
        total += weight
    label, rival, top, second = voters[0], voters[0], 0.0, 0.0
    for rank in range(k):
        voter = voters[rank]
        weight, tally[nonnegative(voter)] = tally[nonnegative(voter)], 0.0
        if weight > top or (weight == top and voter < label):
            label, rival, top, second = voter, label, weight, top
        elif weight > second or (weight == second > 0 and voter < rival):
            rival, second = voter, weight
    lead, rank = top - second, k
    while rank and (lead > 0 or (lead == 0 and label < rival)):
        rank -= 1
        lead -= weight_of(voting, best, q, rank, scale) * (1 + (voters[rank] == label) - (voters[rank] == rival))
    return label, (top - second) / total, max(k - rank, 1)


@vector_code(types.float32)
def _rivals_ahead(
    emit: Emitter, nearby: Pointer, q: Value, upcoming: Value, shares: Pointer, first: Value, kth: Value
) -> Value:
    keys, radius = nearby.row(q).load(LANES), kth.to(F32).spread(LANES)
    nearness = radius / (radius + (keys.view(F32) - first.to(F32)))
    nearness = nearness.where((keys >= upcoming.to(I32)) & (keys < END) & (nearness > 0.01), 0)  # or it would underflow
    for _ in range(3):
        nearness *= nearness
    return (nearness * (-shares.load(LANES) + FULL_SHARE).to(F32)).sum() * (1 / FULL_SHARE)


@compiled
def _count(
    voting: Voting,
    frontier: Frontier,
    queries: Queries,
    best: Neighbours,
    scale: float,
    active: np.ndarray,
    tally: np.ndarray,
    voters: np.ndarray,
    shares: np.ndarray,
    votes: Observation,
) -> None:
    k, tracked = voting.k, len(voters)
    for slot in range(len(active)):
        q = nonnegative(active[slot])
        if best.ids[q, k - 1] >= PLACEHOLDER:
            continue
        for rank in range(tracked):
            voters[rank] = MIXED if best.ids[q, rank] >= PLACEHOLDER else voting.labels[nonnegative(best.ids[q, rank])]
        label, margin, agreeing = voters[0], 1.0, _votes_for(voters, voters[0], k)  # most votes are unanimous
        overturning, deciding = (k + 1) // 2, k // 2 + 1 if voting.weights == UNIFORM else k
        if agreeing < k:
            label, margin, overturning = _count_split(voting, best, q, scale, voters, tally)
            agreeing, deciding = 0, 0
            for rank in range(k):  # once a majority lies nearer than any rival can come, the rest no longer matter
                deciding += 2 * agreeing <= k or voting.weights != UNIFORM
                agreeing += voters[rank] == label
        wider = _votes_for(voters, label, tracked) / tracked if tracked > k else 0.0
        nearest, neighbourhood = _votes_for(voters, label, min(_NEAREST, tracked)), 0
        listed = nonnegative(voting.listed[label])
        for lane in range(LANES):
            shares[lane] = voting.leaf_shares[listed, nonnegative(frontier.nearby[q, lane] & frontier.leaf_mask)]
            neighbourhood += shares[lane]
        votes.answers[slot], votes.complete[slot] = label, True
        if queries.precision == EXACT:
            limit = search_radius(queries, best, q, deciding)
            votes.proven[slot] = not rival_in_radius(frontier, q, limit, voting.leaf_classes, label)

        kth = np.float64(search_radius(queries, best, q, k))
        first = np.float64(key_value(frontier.first[q]))
        upcoming = first if frontier.upcoming[q] == END else np.float64(key_value(frontier.upcoming[q]))
        distance = np.sqrt(kth)
        rivals = _rivals_ahead(frontier.nearby, q, frontier.upcoming[q], shares, first, kth + _TINY)
        votes.predictors[0, slot] = distance / (distance + 1)  # points are scaled so that 1 is a typical length
        votes.predictors[1, slot] = (agreeing - 1) / max(k - 1, 1)
        votes.predictors[2, slot] = margin
        votes.predictors[3, slot] = np.sqrt(first / (upcoming + _TINY))
        votes.predictors[4, slot] = (upcoming - first) / (upcoming - first + kth + _TINY)
        votes.predictors[5, slot] = wider
        votes.predictors[6, slot] = nearest / _NEAREST
        votes.predictors[7, slot] = neighbourhood / (LANES * FULL_SHARE)
        votes.predictors[8, slot] = 1 / overturning
        votes.predictors[9, slot] = np.log(1 + _FAINTEST * rivals) / 10 if rivals else 0.0
