"""Exact k-NN against given labels: accuracy for several k from one search, and the rows that others contradict."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from prosknn.classifier.model import Model
from prosknn.classifier.voting import shares_of
from prosknn.limits import MAX_NEIGHBOURS
from prosknn.search.batch import Batch
from prosknn.search.exact import check_k, own_rows
from prosknn.search.stopping import neighbours_of
from prosknn.settings import Runtime

_TOP = 5
_WIDER = 3  # times k: the neighbours that rank rows which are outvoted alike
_NEIGHBOUR_CELLS, _SHARE_CELLS = 2**23, 2**22  # held at once


class Accuracy(NamedTuple):
    k: int
    top_1: float
    top_5: float  # a class without a vote is never among the five
    balanced: float  # the mean of the classes' accuracies


class ClassAccuracy(NamedTuple):
    label: Any
    rows: int
    accuracy: float
    mistaken_for: Any  # most often; None if never


class Verdicts(NamedTuple):
    """The vote on each labelled query, at one k."""

    rank: np.ndarray  # of its own class, from 0; `_TOP` or more without a vote
    own_share: np.ndarray
    winner: np.ndarray
    winner_share: np.ndarray


@dataclass(frozen=True)
class LeaveOneOut:
    """The details are for the first k."""

    accuracies: list[Accuracy]
    classes: list[ClassAccuracy]  # worst first
    rows: int
    outvoted: np.ndarray  # row numbers, the most firmly contradicted first
    verdicts: Verdicts  # on those


def accuracy_on(
    model: Model, queries: np.ndarray, labels: np.ndarray, ks: Sequence[int], runtime: Runtime
) -> list[Accuracy]:
    groups = np.unique(labels.astype(str) if labels.dtype == object else labels, return_inverse=True)[1]
    positions = {label: at for at, label in enumerate(model.classes.tolist())}
    truth = np.array([positions.get(label, -1) for label in labels.tolist()])
    return _accuracies(ks, _verdicts(model, Batch(queries), truth, ks, runtime), groups)


def leave_one_out(model: Model, positions: np.ndarray, ks: Sequence[int], runtime: Runtime) -> LeaveOneOut:
    """Of the reference rows at these positions. In leaf order, a block of them visits few leaves."""
    numbers = model.collection.rows.ids[positions]
    truth = model.labels[numbers]
    wider = max(ks[0], min(_WIDER * ks[0], model.n_rows - 1, MAX_NEIGHBOURS))
    *verdicts, wide = _verdicts(model, own_rows(model.collection, positions), truth, [*ks, wider], runtime)
    first = verdicts[0]
    # A row that is merely hard has some of its own class a little farther out. A wrong label has none.
    order = np.lexsort((numbers, -first.winner_share, wide.own_share, first.own_share))
    order = order[first.rank[order] > 0]
    outvoted = numbers[order].astype(np.int64), Verdicts(*(column[order] for column in first))
    return LeaveOneOut(_accuracies(ks, verdicts, truth), _per_class(model, truth, first), len(numbers), *outvoted)


def _verdicts(model: Model, batch: Batch, truth: np.ndarray, ks: Sequence[int], runtime: Runtime) -> list[Verdicts]:
    """`truth` holds positions among the classes, or -1 for a label that the model lacks."""
    most, size = max(ks), batch.size
    check_k(most, model.n_rows - (batch.excluded is not None))
    searched, counted = max(1, _NEIGHBOUR_CELLS // most), max(1, _SHARE_CELLS // len(model.classes))
    parts: list[list[Verdicts]] = [[] for _ in ks]
    for start in range(0, size, searched):
        chunk = slice(start, start + searched)
        found = neighbours_of(model.collection, batch.part(chunk), most, runtime.for_chunk(start, size), "Searching")
        for block in (slice(at, at + counted) for at in range(0, len(found.ids), counted)):
            for k, part in zip(ks, parts, strict=True):
                part.append(_judge(shares_of(model.voting._replace(k=k), found.part(block)), truth[chunk][block]))
    return [Verdicts(*map(np.concatenate, zip(*part, strict=True))) for part in parts]


def _judge(shares: np.ndarray, truth: np.ndarray) -> Verdicts:
    own = np.where(truth < 0, 0, shares[np.arange(len(truth)), truth])
    wins_ties = np.arange(shares.shape[1]) < truth[:, None]
    ahead = np.count_nonzero((shares > own[:, None]) | (wins_ties & (shares == own[:, None])), axis=1)
    return Verdicts(np.where(own > 0, ahead, _TOP), own, shares.argmax(1), shares.max(1))


def _accuracies(ks: Sequence[int], verdicts: list[Verdicts], groups: np.ndarray) -> list[Accuracy]:
    sizes, accuracies = np.bincount(groups), []
    for k, (rank, *_) in zip(ks, verdicts, strict=True):
        by_class = np.bincount(groups, rank == 0)[sizes > 0] / sizes[sizes > 0]
        accuracies.append(Accuracy(k, *(float(hits.mean()) for hits in (rank == 0, rank < _TOP, by_class))))
    return sorted(accuracies)


def _per_class(model: Model, truth: np.ndarray, verdicts: Verdicts) -> list[ClassAccuracy]:
    labels, wrong = model.classes.tolist(), verdicts.rank > 0
    sizes, misses = (np.bincount(rows, minlength=len(labels)).tolist() for rows in (truth, truth[wrong]))
    pairs, counts = np.unique(np.column_stack([truth, verdicts.winner])[wrong], axis=0, return_counts=True)
    usual = {own: labels[other] for own, other in pairs[np.argsort(-counts, kind="stable")[::-1]].tolist()}
    rows = [
        ClassAccuracy(labels[at], size, 1 - misses[at] / size, usual.get(at)) for at, size in enumerate(sizes) if size
    ]
    return sorted(rows, key=lambda row: row.accuracy)
