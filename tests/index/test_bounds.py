"""The chain: leaf bound <= LB_Keogh <= LB_Improved <= DTW, and leaf bound <= Euclidean distance."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from prosknn.cpu_kernels.boxes import leaf_gap, panel_within
from prosknn.cpu_kernels.dtw import bounds, profiles
from prosknn.cpu_kernels.dtw.envelopes import envelopes
from prosknn.cpu_kernels.keys import LANES
from prosknn.cpu_kernels.segments import eapca, paa
from prosknn.index.dstree import halvings
from tests import naive
from tests.series_cases import INDEXES, KINDS, ROW_SHAPES, collection_of, series

cases = {
    "seed": st.integers(0, 2**16),
    "kind": st.sampled_from(sorted(KINDS)),
    "row_shape": st.sampled_from(ROW_SHAPES),
    "znorm": st.booleans(),
}
radii = st.sampled_from([0, 1, 2, 3, 8, 9, 33, 1000])


def plain_envelopes(X, radius):
    windows = [X[..., max(step - radius, 0) : step + radius + 1] for step in range(X.shape[-1])]
    return np.stack([window.min(-1) for window in windows], -1), np.stack([window.max(-1) for window in windows], -1)


def plain_bounds(X, query, radius):
    """LB_Keogh and LB_Improved, squared, as their authors define them."""
    clipped = np.clip(X, *plain_envelopes(query, radius))
    keogh = ((X - clipped) ** 2).reshape(len(X), -1).sum(1)
    return keogh, keogh + ((query - np.clip(query, *plain_envelopes(clipped, radius))) ** 2).reshape(len(X), -1).sum(1)


@numba.njit
def gaps_on_demand(low, high, sides, panels, by_panel):
    """The search's two forms: each leaf's bound alone, and whether its panel keeps it at `by_panel` and just below."""
    alone, kept = np.empty_like(by_panel), np.empty((2, *by_panel.shape), np.bool_)
    for q, leaf in np.ndindex(by_panel.shape):
        alone[q, leaf] = leaf_gap(low, high, q, sides, leaf)
        for side, limit in enumerate((by_panel[q, leaf], np.nextafter(by_panel[q, leaf], np.float32(-1)))):
            kept[side, q, leaf] = panel_within(low, high, q, panels, leaf // LANES, limit) >> leaf % LANES & 1
    return alone, kept


def gaps_by_leaf(index, transformed):
    """The greater bound of the two, as either may prune the leaf."""
    low, high = map(np.array, index.intervals(transformed))
    by_panel = index.boxes.gaps(low, high)
    alone, (at_limit, below_limit) = gaps_on_demand(low, high, index.boxes.sides, index.boxes.panels, by_panel)
    assert at_limit.all()
    assert not below_limit.any()
    return np.maximum(alone, by_panel)


def leaf_bounds(collection, Q):
    """For each query and row, the bound of the row's leaf, less what the search radius allows for rounding."""
    space, rows = collection.space, collection.rows
    transformed = space.transform(Q.reshape(len(Q), -1))
    index, queries = collection.index, space.queries(transformed)
    by_leaf = gaps_by_leaf(index, transformed)[:, : collection.n_leaves]
    by_row = np.repeat(by_leaf, np.diff(rows.leaf_starts), axis=1)[:, np.argsort(rows.ids)]
    return (by_row - queries.slack[:, None]) / queries.stretch


@given(**cases, radius=radii, index=st.sampled_from(INDEXES), leaf_size=st.sampled_from([1, 2, 10]))
def test_leaf_bound_is_below_lb_keogh_is_below_dtw(seed, kind, row_shape, znorm, radius, index, leaf_size):
    X, Q = np.split(series(kind, 33, row_shape, seed), [30])
    to_leaves = leaf_bounds(collection_of(X, window=radius, index=index, leaf_size=leaf_size, znorm=znorm), Q)
    X, Q = (naive.znorm(X), naive.znorm(Q)) if znorm else (X, Q)
    for query, to_leaf in zip(Q, to_leaves, strict=True):
        keogh, improved = plain_bounds(X, query, radius)
        assert (to_leaf <= keogh).all()
        assert (improved <= naive.dtw(X, query, radius) ** 2 * (1 + 1e-12)).all()


@given(
    **cases,
    metric=st.sampled_from(["euclidean", "cosine"]),
    index=st.sampled_from(INDEXES),
    leaf_size=st.sampled_from([1, 2, 10]),
)
def test_leaf_bound_is_below_the_distance(seed, kind, row_shape, znorm, metric, index, leaf_size):
    X, Q = np.split(series(kind, 45, row_shape, seed), [40])
    to_leaves = leaf_bounds(collection_of(X, metric=metric, index=index, leaf_size=leaf_size, znorm=znorm), Q)
    distances = naive.distances(X, Q, metric, znorm)
    assert (to_leaves <= (2 * distances + 1e-12 if metric == "cosine" else distances**2)).all()


@pytest.mark.parametrize("metric", ["euclidean", "dtw"])
@pytest.mark.parametrize("index", INDEXES)
def test_leaf_bounds_rule_out_most_rows_of_random_walks(index, metric):
    X, Q = np.split(series("walks", 2005, (64,)), [2000])
    to_leaves = leaf_bounds(collection_of(X, metric=metric, window=3, index=index, leaf_size=32), Q)
    least = naive.distances(X, Q, metric, radius=3).min(1, keepdims=True)
    assert (to_leaves > least**2).mean() > 0.6


@numba.njit
def kernel_bounds(rows, queries, channels, length, radius, scratch, out):
    count = len(rows) - 1
    bounds.lb_keogh(rows, count, queries, 0, out, 0)
    for row in range(count):
        profiles.envelop_row(rows, row, channels, length, radius, scratch)
        out[1, row] = out[0, row] + bounds.improvement(rows, row, queries, 0)


@given(**cases, radius=radii)
def test_the_kernels_bounds_are_the_published_ones(seed, kind, row_shape, znorm, radius):
    data = series(kind, 17, row_shape, seed)
    space = collection_of(data, window=radius, znorm=znorm).space
    shape = (space.channels, row_shape[-1], space.radius)
    queries = space.queries(space.transform(data.reshape(17, -1)))
    rows = np.zeros((17, profiles.ROW_PLANES, queries.points.shape[1]), np.float32)
    rows[:16, profiles.POINT], out = queries.points[1:], np.empty((2, 16), np.float32)
    kernel_bounds(rows, profiles.query_profiles(queries, *shape), *shape, profiles.envelope_scratch(*shape[1:]), out)
    points = queries.points[:, : space.width].reshape(17, *row_shape).astype(np.float64)
    np.testing.assert_allclose(out, plain_bounds(points[1:], points[0], radius), rtol=1e-5, atol=1e-30)
    np.testing.assert_array_equal(rows[:16, profiles.LOWER :], queries.envelopes[1:])


@given(seed=st.integers(0, 2**16), channels=st.integers(1, 3), length=st.integers(1, 40), radius=st.integers(0, 45))
def test_envelopes_are_the_extremes_of_each_window(seed, channels, length, radius):
    X = np.random.default_rng(seed).integers(-5, 5, (4, channels, length)).astype(np.float32)
    found = envelopes(X.reshape(4, -1), channels, length, radius).reshape(4, 2, channels, length)
    np.testing.assert_array_equal(found.swapaxes(0, 1), plain_envelopes(X, radius))


@pytest.mark.parametrize("row_shape", ROW_SHAPES)
def test_summaries_are_the_means_and_deviations_of_their_segments(row_shape):
    X = series("walks", 5, row_shape).astype(np.float32)
    segments, flat = halvings(collection_of(X).space), X.reshape(5, -1)
    expected = np.zeros((5, 2, len(segments)))
    for number, (start, stop) in enumerate(segments):
        if stop > start:
            part = flat[:, start:stop].astype(np.float64)
            expected[:, :, number] = np.column_stack([part.mean(1), part.std(1)]) * np.sqrt(stop - start)
    np.testing.assert_allclose(eapca(flat, segments), expected, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(paa(flat, segments), expected[:, 0], rtol=1e-6, atol=1e-9)
