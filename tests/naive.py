"""The oracle: slow, obvious float64 k-NN that imports nothing from the package."""

import numpy as np


def znorm(X):
    X = np.asarray(X, np.float64)
    constant = X.max(-1, keepdims=True) == X.min(-1, keepdims=True)
    deviation = np.where(constant, 1, X.std(-1, keepdims=True))
    return np.where(constant, 0, (X - X.mean(-1, keepdims=True)) / deviation)


def euclidean(X, query):
    return np.sqrt(((X - query) ** 2).reshape(len(X), -1).sum(1))


def cosine(X, query):
    X, query = X.reshape(len(X), -1), query.ravel()
    lengths = np.sqrt((X**2).sum(1) * (query**2).sum())
    return 1 - (X * query).sum(1) / np.where(lengths == 0, 1, lengths)


def dtw(X, query, radius):
    """One warping path for all channels, within `radius` steps of the diagonal."""
    length = X.shape[-1]
    X, query = X.reshape(len(X), -1, length), query.reshape(-1, length)
    cost = np.full((length + 1, length + 1, len(X)), np.inf)
    cost[0, 0] = 0
    for i in range(length):
        for j in range(max(0, i - radius), min(length, i + radius + 1)):
            cheapest = np.minimum(cost[i, j], np.minimum(cost[i, j + 1], cost[i + 1, j]))
            cost[i + 1, j + 1] = ((X[:, :, j] - query[:, i]) ** 2).sum(1) + cheapest
    return np.sqrt(cost[length, length])


def distances(X, Q, metric="euclidean", normalise=False, radius=None):
    X, Q = np.asarray(X, np.float64), np.asarray(Q, np.float64)
    if normalise:
        X, Q = znorm(X), znorm(Q)
    measure = {"euclidean": euclidean, "cosine": cosine, "dtw": lambda X, query: dtw(X, query, radius)}[metric]
    return np.array([measure(X, query) for query in Q])


def kneighbors(X, Q, k, **how):
    """Distances and row numbers of the k nearest rows. Ties go to the lower row number."""
    table = distances(X, Q, **how)
    rows = np.argsort(table, axis=1, kind="stable")[:, :k]
    return np.take_along_axis(table, rows, 1), rows


def vote_shares(X, y, Q, k, weights="uniform", temperature=0.07, **how):
    classes, codes = np.unique(y, return_inverse=True)
    shares = np.zeros((len(Q), len(classes)))
    for share, near, rows in zip(shares, *kneighbors(X, Q, k, **how), strict=True):
        votes = np.ones(k)
        if weights == "distance":
            votes = 1.0 * (near == 0) if near[0] == 0 else 1 / near
        if weights == "softmax":
            votes = np.exp((1 - near) / temperature)  # 1 - near is the cosine similarity
        np.add.at(share, codes[rows], votes)
    return shares / shares.sum(1, keepdims=True)


def predict(X, y, Q, k, **how):
    """Tied votes go to the first class in sorted order."""
    return np.unique(y)[vote_shares(X, y, Q, k, **how).argmax(1)]
