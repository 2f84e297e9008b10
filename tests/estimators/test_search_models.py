"""The estimators on plain arrays whose distributions are known."""

import numpy as np
import pytest

from benchmarks.intervals import QueryAgnosticModel, coverage, interval_width, rmse
from prosknn.estimators.distance_fitting import fit_distance_model
from prosknn.estimators.distance_model import METHODS
from prosknn.estimators.time_model import TimeModel
from prosknn.estimators.traces import SearchTraces, family_wise_error
from prosknn.estimators.witnesses import QuerySensitiveModel, weighted_distance


def traces_of(distance):
    """Traces for k = 1 that are proven only at the last moment."""
    zeros, proven = np.zeros(distance.shape, np.float32), np.zeros(distance.shape, bool)
    proven[-1] = True
    error = family_wise_error(distance[..., None], distance[-1, :, None])
    columns = distance, zeros, zeros, error, distance == distance[-1], proven, zeros.astype(np.int32)
    return SearchTraces.from_columns(np.arange(1, len(distance) + 1), *columns)


def linear_traces(size, seed):
    rng = np.random.default_rng(seed)
    current = rng.uniform(8, 12, size)
    return traces_of(np.array([current, 0.7 * current + 1 + rng.normal(0, 0.1, size)]))


def test_the_family_wise_error_is_the_worst_ratio_of_any_rank():
    current = np.array([[2, 3, 4], [0, 0, 5], [1, 1, 1], [0, 0, 0]], float)
    exact = np.array([[1, 3, 3.9], [0, 0, 4], [0, 1, 1], [0, 0, 0]])
    assert family_wise_error(current, exact).tolist() == [1, 0.25, np.inf, 0]


def test_the_correction_changes_nothing_for_one_neighbour():
    traces = linear_traces(10, 0)
    np.testing.assert_allclose(traces.corrected[0], traces.distance[-1])


@pytest.mark.parametrize("method", METHODS)
def test_a_distance_model_recovers_a_known_relation(method):
    model, test = fit_distance_model(linear_traces(2000, 0), method), linear_traces(5000, 1)
    interval = model.interval(0, test.distance[0], 0.95)
    widest = 0.975 if method == "linear" else 0.99  # a kernel adds its own width to the noise
    assert 0.94 <= coverage(interval, test.distance[1]) <= widest
    assert rmse(interval, test.distance[1]) < 0.11  # the noise is 0.1


def test_the_kernel_density_follows_a_spread_that_grows_with_the_distance():
    rng = np.random.default_rng(0)
    current = rng.uniform(5, 15, 8000)
    traces = traces_of(np.array([current, current * (1 - rng.uniform(0, 0.002 * current**2))]))
    model = fit_distance_model(traces.part(slice(3000)))
    near, far = (model.error_bound(0, np.array([at]), 0.95)[0] for at in (6.0, 14.0))
    assert far > 3 * near
    for low in (5, 10):
        test = traces.distance[:, 3000:]
        test = test[:, (low <= test[0]) & (test[0] < low + 5)]
        assert coverage(model.interval(0, test[0], 0.95), test[1]) >= 0.94


@pytest.mark.parametrize("method", METHODS)
def test_a_model_without_traces_claims_to_know_nothing(method):
    interval = fit_distance_model(linear_traces(3, 0), method).interval(0, np.array([10.0]), 0.95)
    assert interval.low[0] < 0.1


def test_the_time_bound_is_the_quantile_that_was_asked_for():
    rng = np.random.default_rng(0)
    moments, first = list(range(1, 101)), rng.uniform(1, 3, 3000)
    needed = np.ceil(np.exp(first * rng.uniform(0.2, 1.4, 3000)))
    traces = traces_of(np.where(np.array(moments)[:, None] >= needed, first - 0.5, first))
    model = TimeModel.fit(traces, 2.0)
    for risk in (0.05, 0.1, 0.2):
        bound = np.exp(model.log_leaves(first, model.line(risk)))
        assert np.mean(needed > np.ceil(bound)) <= risk <= np.mean(needed > np.floor(bound))
    assert bound[first.argmax()] > 4 * bound[first.argmin()]


def test_witnesses_weigh_by_the_fifth_power_and_an_equal_one_takes_all():
    weighted = weighted_distance(np.array([1.0, 34.0]), np.array([[1.0, 2.0], [3.0, 0.0]]))
    np.testing.assert_allclose(weighted, [(32 * 1 + 34) / 33, 34])


def test_near_witnesses_narrow_the_first_interval():
    rng = np.random.default_rng(0)
    places = rng.uniform(1, 5, 3200)
    distances, to_witnesses = places + rng.normal(0, 0.1, 3200), np.abs(places[:, None] - places[:200])
    agnostic = QueryAgnosticModel(distances[:200]).interval(0.95)
    model = QuerySensitiveModel.fit(distances[:200], to_witnesses[200:1200], distances[200:1200])
    sensitive = model.interval(to_witnesses[1200:], 0.95)
    for interval in (agnostic, sensitive):
        assert coverage(interval, distances[1200:]) == pytest.approx(0.95, abs=0.03)
    assert interval_width(sensitive) < interval_width(agnostic) / 4
