"""Driving a scanner by hand, without the search loop."""

import numpy as np

from prosknn.index.building import build_collection
from prosknn.index.source import as_floats
from prosknn.scanning import Neighbours, Pairs
from prosknn.search.devices import cpu_scanner, gpu_scanner, reference_of
from prosknn.settings import Runtime, Settings


def collect(X, **settings):
    return build_collection(X, Settings(seed=0, **settings), np.random.default_rng(0), Runtime("cpu", 1))


def scanner_on(device, collection, budget=None):
    return gpu_scanner(device, reference_of(collection), budget)


def as_pairs(wanted):
    """From a (queries, leaves) table of flags."""
    return Pairs(np.r_[0, wanted.sum(0).cumsum()], wanted.T.nonzero()[1].astype(np.int32))


def begin(scanner, collection, Q, k, excluded=None):
    """A block's best rows, and a function that scans a table of flags into them."""
    space, best = collection.space, Neighbours.empty(len(Q), k)
    scan = scanner.start(space.queries(space.transform(as_floats(Q)), excluded), best)
    return best, lambda wanted: scan(as_pairs(wanted))


def estimating(collection, Q, precision, excluded=None):
    """Queries as a coarse look hands them to a scanner."""
    queries = collection.space.queries(collection.space.transform(as_floats(Q), precision), excluded)
    return queries._replace(precision=precision, stretch=1.0, slack=np.zeros(len(Q)))


def after_rounds(scanner, collection, Q, k, rounds, excluded=None):
    best, scan = begin(scanner, collection, Q, k, excluded)
    for wanted in rounds:
        scan(wanted)
    return best


def assert_same_bits(found, collection, Q, k, rounds, excluded=None):
    expected = after_rounds(cpu_scanner(collection), collection, Q, k, rounds, excluded)
    np.testing.assert_array_equal(found.ids, expected.ids)
    np.testing.assert_array_equal(found.squared, expected.squared)
