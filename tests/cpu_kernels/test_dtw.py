"""Exact DTW search equals the float64 oracle."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from prosknn import ProgressiveKNNClassifier
from prosknn.cpu_kernels.dtw import abandoning, ranking, scanner
from prosknn.evaluation.generators import cbf
from prosknn.search.batch import Batch
from prosknn.search.exact import nearest, own_rows
from prosknn.settings import Runtime, Settings
from tests import naive
from tests.compare import assert_same_neighbours
from tests.series_cases import CPU, INDEXES, KINDS, ROW_SHAPES, collection_of, search, series


def assert_the_oracles(X, Q, k, radius, **options):
    """To the bit: for one channel that is not normalised, the oracle's arithmetic is the stated one."""
    found, expected = search(X, Q, k, window=radius, **options), naive.kneighbors(X, Q, k, metric="dtw", radius=radius)
    np.testing.assert_array_equal(found[1], expected[1])
    np.testing.assert_array_equal(found[0], expected[0])


@settings(max_examples=80)
@given(
    seed=st.integers(0, 2**16),
    kind=st.sampled_from(sorted(KINDS)),
    rows=st.sampled_from([1, 9, 33, 150, 400]),
    row_shape=st.sampled_from(ROW_SHAPES),
    radius=st.sampled_from([0, 1, 2, 5, 8, 17, 1000]),
    k=st.integers(1, 12),
    index=st.sampled_from(INDEXES),
    leaf_size=st.sampled_from([None, 3, 40]),
    znorm=st.booleans(),
    dtype=st.sampled_from([np.float32, np.float64]),
    scale=st.sampled_from([1e-20, 1.0, 1e20]),
)
def test_neighbours_equal_the_oracle(seed, kind, rows, row_shape, radius, k, index, leaf_size, znorm, dtype, scale):
    data = (series(kind, rows + 3, row_shape, seed) * scale).astype(dtype)
    X, Q = data[:rows], data[rows - 1 :]
    found = search(X, Q, min(k, rows), window=radius, index=index, leaf_size=leaf_size, znorm=znorm)
    assert_same_neighbours(found, naive.distances(X, Q, "dtw", znorm, radius), atol=1e-11 * znorm)


@pytest.mark.parametrize(("radius", "distance"), [(0, 13**0.5), (1, 13**0.5), (2, 1), (3, 1), (7, 1), (99, 1)])
def test_the_band_decides_whether_two_peaks_meet(radius, distance):
    classifier = ProgressiveKNNClassifier(1, metric="dtw", window=radius).fit([[0, 3, 0, 0, 0, 0, 0, 0]], ["a"])
    assert classifier.kneighbors([[0, 0, 0, 2, 0, 0, 0, 0]])[0].item() == distance


@pytest.mark.parametrize(
    ("window", "length", "radius"),
    [(0.1, 128, 13), (0.1, 300, 30), (0.07, 100, 7), (1.0, 50, 49), (1, 50, 1), (0, 50, 0), (0.0, 50, 0), (70, 50, 49)],
)
def test_a_share_is_rounded_up_and_a_whole_number_is_the_radius(window, length, radius):
    assert Settings(window=window).radius(length) == radius
    assert collection_of(np.zeros((1, 2, length)), window=window).space.radius == radius


@pytest.mark.parametrize("index", INDEXES)
def test_ties_go_to_the_lower_row(index):
    data = np.random.default_rng(0).integers(3, size=(520, 6))
    assert_the_oracles(data[:500], data[500:], 25, 2, index=index, leaf_size=30)


STRAINS = {
    "a large offset": lambda X: X + 1e9,
    "a steep shared trend": lambda X: X + 1e7 * np.arange(X.shape[1]),
    "rows too large for a point": lambda X: X * np.where(np.arange(len(X)) % 7, 1, 1e30)[:, None],
    "rows too small for a point": lambda X: X * np.where(np.arange(len(X)) % 7, 1, 1e-30)[:, None],
    "one huge step": lambda X: X * np.where(np.arange(X.shape[1]) == 20, 1e15, 1),
    "the largest values": lambda X: X * 1e147,
    "differences below float32": lambda X: X[0] + 1e-9 * X,
    "near copies in far clusters": lambda X: X[np.arange(len(X)) % 5] + 1e-7 * X,
    "all rows equal": lambda X: X[[0] * len(X)],
}


@pytest.mark.parametrize("strain", STRAINS)
def test_float32_filters_lose_no_neighbour(strain):
    data = STRAINS[strain](series("walks", 308, (36,)))
    assert_the_oracles(data[:300], data[294:], 5, 3, leaf_size=60)


@pytest.mark.parametrize("kind", ["noise", "smooth"])
def test_full_buffers_lose_no_pair(kind, monkeypatch):
    monkeypatch.setattr(abandoning, "_MOST_PAIRS", 1)
    monkeypatch.setattr(ranking, "_MOST_FINALISTS", 64)
    monkeypatch.setattr(scanner, "_STRIP_VALUES", 1)
    monkeypatch.setattr(scanner, "_GROUP", 3)
    data = series(kind, 720, (40,))
    assert_the_oracles(data[:700], data[700:], 90, 4, leaf_size=400)


def test_a_row_is_left_out_of_its_own_search():
    X = series("walks", 200, (20,))
    collection = collection_of(X, window=2, leaf_size=30)
    batch = own_rows(collection, np.arange(0, 200, 5))
    expected = naive.kneighbors(X, X[batch.excluded], 4, metric="dtw", radius=2)[1]
    np.testing.assert_array_equal(nearest(collection, batch, 3, CPU)[1], expected[:, 1:])


def test_channels_share_one_warping_path():
    early, late = [0, 1, 0, 0, 0], [0, 0, 0, 1, 0]
    assert search(np.array([[early, early]]), [[late, late]], 1, window=1.0)[0].item() == 0
    assert search(np.array([[early, late]]), [[late, early]], 1, window=1.0)[0].item() == 2**0.5


def test_exact_answers_do_not_depend_on_the_batch_or_the_threads():
    collection, Q = collection_of(cbf(1500)[0]), cbf(70, seed=1)[0]
    together = nearest(collection, Batch(Q), 10, Runtime("cpu", 3))
    apart = [nearest(collection, Batch(part), 10, Runtime("cpu", 1)) for part in np.split(Q, [1, 2, 35])]
    for whole, parts in zip(together, zip(*apart, strict=True), strict=True):
        np.testing.assert_array_equal(whole, np.concatenate(parts))
