import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom, hypergeom
from sklearn.linear_model import LogisticRegression

from prosknn.estimators.calibration import Calibration, allowed_failures
from prosknn.estimators.logistic import fit_logistic


@given(size=st.integers(1, 60_000), risk=st.floats(1e-4, 0.9), confidence=st.floats(0.3, 0.9999))
def test_allowed_failures_is_the_binomial_quantile(size, risk, confidence):
    allowed = allowed_failures(size, risk, confidence)
    assert binom.cdf(allowed, size, risk) <= (1 - confidence) * (1 + 1e-9)
    assert binom.cdf(allowed + 1, size, risk) > (1 - confidence) * (1 - 1e-9)


@given(
    batch=st.integers(20, 10**6), shares=st.tuples(*[st.floats(0.01, 1)] * 2), risk=st.sampled_from([0.003, 0.05, 0.31])
)
def test_within_a_batch_it_is_the_hypergeometric_quantile(batch, shares, risk):
    rest = max(int(shares[0] * batch), 1)
    size, too_many = min(max(int(shares[1] * rest), 1), 5000), int(np.ceil(risk * batch - 1e-7))
    allowed = allowed_failures(size, risk, 0.95, batch, rest)
    if too_many > rest:
        assert allowed == size
    else:
        assert (
            hypergeom.cdf(allowed, rest, too_many, size)
            <= 0.05 + 1e-7
            < hypergeom.cdf(allowed + 1, rest, too_many, size) + 2e-7
        )


@given(seed=st.integers(0, 2**16), moments=st.integers(1, 6))
def test_replay_equals_running_the_rule_at_each_threshold(seed, moments):
    rng = np.random.default_rng(seed)
    scores = rng.choice([-np.inf, -1, 0, 0.5, 1, 2, 7, np.inf], (moments, 30))
    wrong, work, thresholds = (
        rng.random(scores.shape) < 0.3,
        rng.integers(99, size=scores.shape),
        np.arange(3.0, -2, -1),
    )
    calibration = Calibration.replay(scores, wrong, work, 2 * work, thresholds)
    for place, threshold in enumerate(thresholds):
        stops = [next((m for m in range(moments) if trace[m] >= threshold), moments - 1) for trace in scores.T]
        assert calibration.failures[place] == wrong[stops, range(30)].sum()
        assert calibration.work[place] == pytest.approx(work[stops, range(30)].mean()) == calibration.cost[place] / 2


def test_testing_ends_at_the_first_refusal():
    calibration = Calibration(np.arange(4.0, 0, -1), np.array([0, 1, 90, 1]), np.ones(4), np.ones(4), 1000)
    assert calibration.last_within(allowed_failures(1000, 0.05, 0.95)) == 1
    assert calibration.last_within(allowed_failures(1000, 0.001, 0.95)) is None


def test_the_logistic_fit_is_ridge_regression():
    rng = np.random.default_rng(0)
    predictors = rng.random((400, 3))
    outcomes = rng.logistic(size=400) < predictors @ [4, -3, 0]
    intercept, slopes = fit_logistic(predictors, outcomes)
    standard = (predictors - predictors.mean(0)) / predictors.std(0)
    expected = LogisticRegression(C=1, tol=1e-8).fit(standard, outcomes).decision_function(standard)
    np.testing.assert_allclose(intercept + predictors @ slopes, expected, atol=1e-3)


@pytest.mark.parametrize("cut", [-1, 0.5, 2])
def test_separation_and_a_single_outcome_fit_quietly(cut):
    predictors = np.column_stack([np.linspace(0, 1, 50), np.ones(50)])
    with warnings.catch_warnings(action="error"):
        intercept, slopes = fit_logistic(predictors, predictors[:, 0] > cut)
    np.testing.assert_array_equal(intercept + predictors @ slopes > 0, predictors[:, 0] > cut)
