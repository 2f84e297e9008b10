"""Looks that rank by estimates: what they keep, and that nothing reported or proven rests on them."""

import numpy as np
import pytest

from prosknn import Certificate, ProgressiveKNNClassifier
from prosknn.classifier.voting import VoteObserver
from prosknn.estimators.class_model import ClassModel
from prosknn.estimators.plan import Plan
from prosknn.estimators.traces import Looks
from prosknn.index import axes
from prosknn.scanning import CODES, EXACT, REFINED, SKETCH
from prosknn.search import blocks
from prosknn.search.batch import Batch
from prosknn.search.devices import scanner_for
from prosknn.search.exact import own_rows
from prosknn.search.looks import every_look
from prosknn.search.loop import Going, rounds
from prosknn.search.stopping import record
from prosknn.settings import Runtime
from tests import naive
from tests.cases import embeddings

X, Q = np.split(embeddings(3100).astype(np.float32), [3000])
X[1500:1600] = X[:100]
Y = (X[:, 0] > 0) + 2 * (X[:, 1] > 0)


@pytest.fixture(scope="module", params=["euclidean", "cosine"])
def fitted(request):
    return ProgressiveKNNClassifier(4, risk=0.3, metric=request.param, leaf_size=100, random_state=0).fit(X, Y)


def best_rows(collection, batch, precision, tracked=4):
    """After every leaf at one precision."""

    class Everything:
        k, moments, precisions = 4, [2, collection.n_leaves], [precision] * 2

        def stops(self, state):
            return np.zeros(len(state.active), bool)

    Everything.tracked = tracked
    *_, last = rounds(
        collection, scanner_for(collection, "cpu"), batch, Going.at_start(batch.size), Everything(), range(2)
    )
    return last.best


def test_codes_estimate_the_distance_closely_and_keep_the_lowest_estimates(fitted):
    collection = fitted._model.collection
    table = naive.distances(X, Q, fitted.metric)
    squared = 2 * table if fitted.metric == "cosine" else table**2
    found, every = best_rows(collection, Batch(Q), CODES), best_rows(collection, Batch(Q[:5]), CODES, len(X))
    np.testing.assert_allclose(
        found.squared / collection.space.unit**2, np.take_along_axis(squared, found.ids, 1), rtol=0.1
    )
    assert np.mean(found.ids == np.argsort(table, 1, kind="stable")[:, :4]) > 0.8
    np.testing.assert_array_equal(np.sort(every.ids), np.tile(np.arange(len(X)), (5, 1)))
    np.testing.assert_array_equal(found.ids[:5], every.ids[:, :4])


def test_a_refined_look_ranks_the_sketchs_best_rows_exactly(fitted):
    collection = fitted._model.collection
    listed, found = best_rows(collection, Batch(Q), SKETCH, 12), best_rows(collection, Batch(Q), REFINED)
    table = naive.distances(X, Q, fitted.metric)
    reported = found.squared / 2 if fitted.metric == "cosine" else np.sqrt(found.squared)
    np.testing.assert_allclose(reported, np.take_along_axis(table, found.ids, 1), rtol=1e-9)
    assert (reported <= np.sort(np.take_along_axis(table, listed.ids, 1))[:, :4] * (1 + 1e-9)).all()
    assert (np.diff(np.sort(found.ids)) > 0).all()


@pytest.mark.parametrize("precision", [SKETCH, REFINED, CODES, EXACT])
def test_a_row_and_its_copies_are_left_out_at_every_precision(fitted, precision):
    collection = fitted._model.collection
    batch = own_rows(collection, collection.positions[:100])
    assert (best_rows(collection, batch, precision).ids[:, 0] == np.arange(1500, 1600)).mean() > 0.9
    ids = best_rows(collection, batch._replace(without_copies=True), precision).ids
    assert not (ids % 1500 == np.arange(100)[:, None]).any()


def test_only_exact_looks_prove_and_the_last_holds_the_oracles_label(fitted):
    model = fitted._model
    looks = every_look(model.collection, rough=True)
    traces, _ = model.trace(Batch(Q), Runtime(), looks=looks)
    assert set(looks.precisions) == {SKETCH, REFINED, CODES, EXACT}
    assert not traces.proven[: looks.rough].any()
    np.testing.assert_array_equal(traces.answers[-1], naive.predict(X, Y, Q, 4, metric=fitted.metric))

    kept = (looks.precisions != REFINED) & np.isin(looks.moments, [2, 4, looks.moments[-1]])
    fewer = model.trace(Batch(Q), Runtime(), looks=Looks(looks.moments[kept], looks.precisions[kept]))[0]
    np.testing.assert_array_equal(traces.only(kept).answers, fewer.answers)
    np.testing.assert_array_equal(traces.only(kept).rows[:4], fewer.rows[:4])


def test_a_live_search_stops_where_its_replay_does_across_precisions(fitted):
    model, runtime = fitted._model, Runtime()
    traces = model.trace(Batch(Q), runtime, looks=every_look(model.collection, rough=True))[0]
    rule = ClassModel.fit(traces, 4)
    scores = rule.replay(traces)
    reached = set()
    for threshold in np.quantile([scores[0], scores[: traces.looks.rough].max(0)], [0.3, 0.9], axis=1).flat:
        stops = (scores >= threshold).argmax(0), np.arange(len(Q))
        live = model.label(Q, Plan(Certificate(0.1, None, "uncalibrated"), 100, rule, threshold), runtime)
        np.testing.assert_array_equal(live.rows_scanned, traces.rows[stops])
        np.testing.assert_array_equal(live.labels, traces.answers[stops])
        reached |= set(traces.looks.precisions[stops[0]])
    assert len(reached) > 2


def test_reported_distances_are_exact_for_queries_that_stopped_on_an_estimate(fitted):
    model, runtime = fitted._model, Runtime()
    plan = model.plan(Q, runtime, certify=False)
    plain, detailed = (model.label(Q, plan, runtime, detail=detail) for detail in (False, True))
    assert plan.model.looks.precisions[0] in (SKETCH, CODES)
    table = naive.distances(X, Q, fitted.metric)
    np.testing.assert_allclose(detailed.distances, np.take_along_axis(table, detailed.neighbours, 1), rtol=1e-9)
    assert (np.diff(detailed.distances) >= 0).all()
    np.testing.assert_array_equal(detailed.labels, plain.labels)
    np.testing.assert_array_equal([np.bincount(Y[rows]).argmax() for rows in detailed.neighbours], plain.labels)


@pytest.mark.parametrize("threads", [1, 3])
def test_exact_looks_that_start_from_a_refined_radius_find_the_oracles_neighbours(fitted, threads, monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_BYTES", 100_000)
    model, queries = fitted._model, np.vstack([Q, X[:20]])  # some have two copies, at distance 0
    looks = Looks(np.array([1, 4, 1, model.collection.n_leaves]), np.array([SKETCH, REFINED, EXACT, EXACT]))
    observer, runtime = VoteObserver(model.voting, exact_neighbours=True), Runtime("cpu", threads)
    traces, found = record(model.collection, observer, Batch(queries), runtime, kept=4, looks=looks)
    np.testing.assert_array_equal(found.ids, naive.kneighbors(X, queries, 4, metric=fitted.metric)[1])
    assert not traces.complete[2].all()  # where placeholders still stand in the vote
    assert traces.complete[3].all()


@pytest.mark.parametrize(("alike", "expected"), [(True, (0.85, 1)), (False, (0.25, 0.55))])
def test_a_sketchs_alignment_follows_how_alike_the_rest_of_two_neighbours_is(alike, expected):
    rng = np.random.default_rng(0)
    on_axes, lengths = rng.normal(size=(4000, 3)), rng.uniform(0.5, 1.5, (4000, 1))
    rest = np.full((4000, 100), 0.1) if alike else rng.normal(0, 0.1, (4000, 100))
    rows = np.hstack([on_axes, lengths * rest])
    squared = naive.distances(rows[100:], rows[:100]) ** 2
    assert expected[0] <= axes._alignment(rows[:100], rows[100:], squared, np.eye(103)[:, :3]) <= expected[1]
