"""The promise: with probability `confidence`, at most `risk` of the labels differ from exact k-NN."""

import copy

import numpy as np
import pytest
from scipy.stats import binom

from prosknn import Certificate, ProgressiveKNNClassifier
from prosknn.classifier.saved_plan import plan_from_bytes, plan_to_bytes
from prosknn.estimators.certification import CalibratedRule
from prosknn.estimators.class_model import ClassModel
from prosknn.evaluation.generators import cbf
from prosknn.search.batch import Batch
from prosknn.settings import Runtime
from tests import naive

X, Y = cbf(12_000, 1.0)
Q, _ = cbf(8000, 1.0, seed=1)


@pytest.fixture(scope="module")
def fitted():
    return ProgressiveKNNClassifier(3, risk=0.1, random_state=0).fit(X, Y)


@pytest.fixture(scope="module")
def exact(fitted):
    return fitted.classify(Q, risk=0).labels


def test_the_bound_breaks_no_more_often_than_the_confidence_allows(fitted):
    """The class model is fitted on so few traces that it is overconfident: only calibration can keep the bound."""
    traces, rng, draws, risk = fitted._model.trace(Batch(Q), Runtime())[0], np.random.default_rng(0), 40, 0.02
    outcomes = {0.95: [], None: []}
    for _ in range(draws):
        order = rng.permutation(len(Q))
        rule = CalibratedRule.of(ClassModel.fit(traces.part(order[:30]), 3), traces.part(order[30:800]))
        rest = traces.part(order[800:])
        scores = rule.model.replay(rest)
        for confidence, seen in outcomes.items():
            threshold = rule.plan(Certificate(risk, confidence, "exact")).threshold
            stops = (scores >= threshold).argmax(0), np.arange(len(Q) - 800)
            seen.append((rest.wrong[stops].mean() > risk, rest.rows[stops].mean() / rest.rows[-1].mean()))
    (broken, work), (broken_uncalibrated, _) = (np.array(seen).T for seen in outcomes.values())
    assert broken.sum() <= binom.ppf(0.99, draws, 0.05) < broken_uncalibrated.sum()
    assert work.mean() < 0.9


def test_a_live_search_stops_where_its_replay_does(fitted):
    model = fitted._model
    traces, plan = model.trace(Batch(Q[:500]), Runtime())[0], model.plan(Q, Runtime(), certify=False)
    stops = (plan.model.replay(traces) >= plan.threshold).argmax(0), np.arange(500)
    live = fitted.classify(Q[:500], certify=False)
    np.testing.assert_array_equal(live.rows_scanned, traces.rows[stops])
    np.testing.assert_array_equal(live.labels, fitted.classes_[traces.answers[stops]])


@pytest.mark.parametrize(("certify", "basis"), [(False, "stored"), (True, "batch")])
def test_stopping_early_saves_work_and_keeps_the_bound(fitted, exact, certify, basis):
    result = fitted.classify(Q, certify=certify)
    assert result.certificate.basis == basis
    assert 0 < (result.labels != exact).mean() <= 0.1
    assert result.rows_scanned.mean() < 0.6 * len(X)
    assert (result.labels == exact)[result.exact].all()
    assert (result.probability[result.exact] == 1).all()
    assert abs(result.probability.mean() - (result.labels == exact).mean()) < 0.05


def test_risk_zero_is_exact(fitted, exact):
    np.testing.assert_array_equal(exact[:60], naive.predict(X, Y, Q[:60], 3))
    assert fitted.classify(Q[:60], risk=0).exact.all()


def test_a_batch_too_small_to_gain_is_searched_exactly(fitted, exact):
    result = fitted.classify(Q[:30])
    assert result.certificate.basis == "exact"
    np.testing.assert_array_equal(result.labels, exact[:30])


def test_a_risk_that_the_counts_cannot_vouch_for_is_served_exactly_and_says_so(fitted):
    result = fitted.classify(Q[:50], risk=1e-6, certify=False)
    assert result.exact.all()
    assert "4,000 calibration queries could not vouch" in result.certificate.promise()


def test_the_papers_rule_stops_at_its_probability_and_promises_nothing(fitted):
    result = copy.copy(fitted).set_params(confidence=None).classify(Q[:500])
    assert 0.9 <= result.probability.min() < 0.91
    assert result.certificate.basis == "uncalibrated"


@pytest.mark.parametrize("detail", [False, True])
def test_a_certified_batch_gives_the_same_answers_in_chunks(fitted, detail):
    model, runtime = fitted._model, Runtime()
    plan = plan_from_bytes(plan_to_bytes(model.plan(Q, runtime)))
    parts = [model.label(Q[at : at + 3001], plan, runtime, first_row=at, detail=detail) for at in range(0, 8000, 3001)]
    whole = fitted.classify(Q)
    for name in ("labels", "probability", "exact", "rows_scanned"):
        np.testing.assert_array_equal(np.concatenate([getattr(part, name) for part in parts]), getattr(whole, name))
    assert whole.exact[plan.sampled].all()
    if detail:
        np.testing.assert_array_equal(model.classes[parts[1].shares.argmax(1)], parts[1].labels)


def test_new_patients_break_the_stored_rule_but_not_a_certified_batch_or_a_recalibrated_one(real_data):
    with np.load(real_data / "ecg_train.npz") as train, np.load(real_data / "ecg_test.npz") as test:
        classifier, beats = (
            ProgressiveKNNClassifier(1, risk=0.01, random_state=0).fit(train["X"], train["y"]),
            test["X"],
        )
    exact, certified = classifier.classify(beats, risk=0).labels, classifier.classify(beats)
    assert (classifier.classify(beats, certify=False).labels != exact).mean() > 0.01
    assert certified.certificate.basis == "batch"
    assert (certified.labels != exact).mean() <= 0.01
    assert certified.rows_scanned.mean() < 0.25 * classifier.n_samples_fit_
    assert (classifier.calibrate(beats[::4]).predict(beats) != exact).mean() <= 0.01
