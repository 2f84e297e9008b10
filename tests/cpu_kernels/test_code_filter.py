"""The int8 bound itself: never above the true distance, and close enough below it to be of use."""

import numba
import numpy as np
import pytest

from prosknn.cpu_kernels.code_filter import GROUP, bound_strip, encode_query, new_workspace
from prosknn.cpu_kernels.codes import SPARE_TILES, encode_leaf, rounding_allowance
from prosknn.scanning import POINT_PADDING, padded
from tests import naive
from tests.search.test_exactness import SHAPES


@numba.njit
def _bound(points, tiles, origins, margins, rows, words, allowance, codes, terms, bounds):
    for slot in range(len(points)):
        encode_query(points, slot, origins, margins, 0, allowance, codes, terms, slot)
    bound_strip(tiles, 0, rows, words, codes, terms, len(points), bounds)


def lower_bounds(X, Q):
    width = X.shape[1]
    X, Q = (np.pad(part, [(0, 0), (0, padded(width, POINT_PADDING) - width)]) for part in (X, Q))
    tiles, origin, margins = encode_leaf(X, width)
    tiles = np.ascontiguousarray(np.pad(tiles, [(0, SPARE_TILES), (0, 0), (0, 0)]))
    workspace, allowance = new_workspace(X.shape[1]), np.float32(rounding_allowance(width))
    _bound(Q, tiles, origin[None], margins[None], len(X), padded(width, 4) // 4, allowance, *workspace)
    return workspace[-1][: len(Q), : len(X)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("width", [1, 6, 46, 128, 130, 700])
def test_the_bound_is_never_above_the_distance(shape, width):
    for members in range(1, GROUP + 1):
        X = SHAPES[shape](np.random.default_rng(members), (47 + members, width)).astype(np.float32)
        Q = X[-members:] * np.resize(np.float32([1, -1, 3, 1e-3, 1.01, 1e6]), (members, 1))
        assert (lower_bounds(X, Q) <= naive.distances(X, Q) ** 2).all()


@pytest.mark.parametrize("width", [46, 128, 700])
def test_the_bound_is_within_a_tenth_of_the_distance_on_noise(width):
    data = np.random.default_rng(0).standard_normal((106, width), np.float32)
    assert (lower_bounds(data[6:], data[:6]) > 0.9 * naive.distances(data[6:], data[:6]) ** 2).all()
