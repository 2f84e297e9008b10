"""A step's distribution, and the time quantum. The clock here counts scanned rows, so nothing is timed."""

import numpy as np
import pytest

from prosknn import ExactProbability, InputError, ProgressiveIndex
from prosknn.neighbours import pacing
from prosknn.search.stages import Stage
from tests import naive

ROWS = np.random.default_rng(0).normal(size=(8300, 20))
X, Q = ROWS[:8000], ROWS[8000:]


@pytest.fixture(scope="module")
def index():
    return ProgressiveIndex(leaf_size=60, random_state=0).fit(X).calibrate(k=3)


@pytest.fixture
def clock(monkeypatch):
    now, advance = [0], Stage.advance

    def counting(stage, *arguments):
        before = stage.frontier.rows_scanned[0]
        advance(stage, *arguments)
        now[0] += stage.frontier.rows_scanned[0] - before

    monkeypatch.setattr(Stage, "advance", counting)
    monkeypatch.setattr(pacing, "perf_counter", lambda: now[0])
    return now


def test_no_wait_exceeds_the_quantum_however_long_the_caller_takes(index, clock):
    for query in Q[:10]:
        paced = []
        for step in index.iter_search(query, 3, quantum=400):
            paced.append(step)
            clock[0] += 10_000
        waits, usual = (np.diff([s.rows_scanned for s in steps]) for steps in (paced, index.iter_search(query, 3)))
        assert waits.max() <= 400 < usual.max()
        assert np.median(waits) > 100
        assert (np.diff([step.distances for step in paced], axis=0) <= 0).all()
        np.testing.assert_array_equal(paced[-1].indices, naive.kneighbors(X, query[None], 3)[1][0])
        assert [step.exact for step in paced] == [False] * (len(paced) - 1) + [True]


def test_a_quantum_does_not_change_the_answer_that_a_criterion_stops_at(index, clock):
    for query in Q[:30]:
        plain, paced = (list(index.iter_search(query, 3, ExactProbability(0.3), quantum=q)) for q in (None, 1))
        np.testing.assert_array_equal(paced[-1].indices, plain[-1].indices)
        assert len(paced) > len(plain) or len(plain) < 3


@pytest.mark.parametrize("quantum", [0, -1, np.nan, "1", True])
def test_a_bad_quantum_is_refused_at_once(index, quantum):
    with pytest.raises(InputError, match="quantum must be a number of seconds"):
        index.iter_search(Q[0], 3, quantum=quantum)


def test_the_distribution_agrees_with_the_interval_and_with_what_is_found(index):
    true, steps = naive.kneighbors(X, Q, 3)[0][:, -1], [list(index.iter_search(query, 3)) for query in Q]
    for step in steps[0]:
        assert step.distribution.quantile([0.05, 1]) == pytest.approx(step.estimate[1:])
        assert (np.diff(step.distribution.cdf(np.linspace(0, 2 * step.distances[-1], 200))) >= 0).all()
        assert step.distribution.cdf([-1, step.distances[-1]]).tolist() == [0, 1]
    for share in (0.1, 0.3, 0.5):
        quantiles = np.array([each[1].distribution.quantile(share) for each in steps])
        assert np.mean(true < quantiles) == pytest.approx(share, abs=0.09)
    with pytest.raises(InputError, match="0 to 1, got 95"):
        step.distribution.quantile(95)
