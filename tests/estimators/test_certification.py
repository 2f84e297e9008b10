"""The certifying procedure on made-up traces, where thousands of batches cost nothing to search."""

import numpy as np
import pytest
from scipy.stats import binom

from prosknn import Certificate
from prosknn.estimators import certification
from prosknn.estimators.certification import CalibratedRule, Method, plan_batch
from prosknn.estimators.plan import Answers, Plan
from prosknn.estimators.sampling import Pool
from prosknn.estimators.stopping_model import StoppingModel
from prosknn.estimators.traces import Looks, Traces

SIZE, RISK, LOOKS = 20_000, 0.05, Looks.exact(np.array([1, 100]))


class ByColumn(StoppingModel):
    looks = LOOKS

    def __init__(self, column):
        self.column = column

    def log_odds(self, moment, seen):
        return seen.predictors[self.column].copy()


def made_up(seed, telling):
    """One early look, at which a fifth of the answers are wrong. Only the predictor `telling` knows which."""
    rng = np.random.default_rng(seed)
    predictors = rng.normal(2.5, 2.5, (2, SIZE))
    answers = np.array([rng.random(SIZE) > 1 / (1 + np.exp(-predictors[telling])), np.zeros(SIZE)], np.int32)
    proven, rows = np.arange(2)[:, None].repeat(SIZE, 1) == 1, np.array([[1], [100]]).repeat(SIZE, 1)
    return Traces(LOOKS, answers, proven, np.ones_like(proven), np.array([predictors, predictors]), rows)


PRIOR = CalibratedRule.of(ByColumn(0), made_up(0, 0))


def certified(batch, seed, refitted=1):
    """The plan, the batch's share of wrong answers under it, and how often a model was fitted."""
    fits = []

    def fit(traces):
        fits.append(traces.size)
        return ByColumn(refitted)

    method = Method(None, lambda rows: (batch.part(rows), Answers.empty(len(rows))), fit, 1e6, PRIOR)
    plan = plan_batch(Plan(Certificate(RISK, 0.95, "exact"), 100), method, Pool(np.zeros((SIZE, 1)), SIZE), True, seed)
    wrong = batch.wrong[0] & (plan.model.replay(batch)[0] >= plan.threshold) if plan.model else np.zeros(SIZE, bool)
    return plan, np.delete(wrong, plan.sampled).sum() / SIZE, fits


@pytest.mark.parametrize(("telling", "refitted"), [(0, 0), (1, 1), (1, 0)], ids=["alike", "shifted", "beyond a refit"])
def test_both_tests_together_break_the_bound_no_more_often_than_the_confidence_allows(telling, refitted):
    batch = made_up(1, telling)
    shares = np.array([certified(batch, seed, refitted)[1] for seed in range(300)])
    assert (shares > RISK).sum() <= binom.ppf(0.99, 300, 0.05)
    assert shares.mean() > RISK / 3


def test_a_test_at_a_false_level_is_caught(monkeypatch):
    tests, batch = certification._tests, made_up(1, 0)
    monkeypatch.setattr(
        certification, "_tests", lambda *given: [test._replace(confidence=0.6) for test in tests(*given)]
    )
    assert sum(certified(batch, seed)[1] > RISK for seed in range(300)) > binom.ppf(0.99, 300, 0.05)


def test_a_stored_model_that_passes_is_not_refitted_and_one_that_has_lost_its_edge_is():
    alike, shifted = ([certified(made_up(1, telling), seed) for seed in range(20)] for telling in (0, 1))
    assert not any(fits for _, _, fits in alike)
    assert all(len(plan.sampled) == plan.certificate.sample_size for plan, _, _ in alike)
    assert all(
        plan.model.column == 1 and len(plan.sampled) == fits[0] + plan.certificate.sample_size
        for plan, _, fits in shifted
    )
    assert all(len(np.unique(plan.sampled)) == len(plan.sampled) for plan, _, _ in shifted)
