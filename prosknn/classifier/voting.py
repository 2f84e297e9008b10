"""What the vote counter knows of the labels: each row's class, and which classes each leaf holds."""

import numpy as np

from prosknn.cpu_kernels.keys import LANES
from prosknn.cpu_kernels.votes import FULL_SHARE, MIXED, Voting
from prosknn.index.collection import Collection
from prosknn.scanning import padded, read_only
from prosknn.settings import Settings

_LISTED_CLASSES = 1024  # the commonest have their share of each leaf listed; the rest count as absent


def make_voting(collection: Collection, labels: np.ndarray, classes: int, settings: Settings) -> Voting:
    rows, leaves = collection.rows, collection.n_leaves
    common = np.argsort(-np.bincount(labels, minlength=classes), kind="stable")[:_LISTED_CLASSES]
    listed = np.full(classes, len(common), np.int32)
    listed[common] = np.arange(len(common))
    leaf_classes = np.full(padded(leaves, LANES), MIXED, np.int32)
    shares = np.zeros((len(common) + 1, 1 << leaves.bit_length()), np.uint8)
    for leaf, members in enumerate(np.split(labels[rows.ids], rows.leaf_starts[1:-1])):
        if (members == members[0]).all():
            leaf_classes[leaf] = members[0]
        shares[:-1, leaf] = np.bincount(listed[members], minlength=len(shares))[:-1] * FULL_SHARE // len(members)
    arrays = map(read_only, (labels, leaf_classes, shares, listed))
    return Voting._make(
        (*arrays, classes, settings.n_neighbors, settings.weights == "distance", settings.metric == "cosine")
    )
