"""A model saved in each format keeps opening, and its codes and its stored rule keep their meaning.

The archives are never regenerated: a new format gets a new one beside them.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

from prosknn import load
from prosknn.classifier.model import Model
from prosknn.settings import Runtime
from prosknn.storage.directory import FORMAT_VERSION
from tests import naive

# Format 2's model has a sketch, and orders its leaves by codes and spread. Format 3's rule looks at every precision.
MEASURES = {1: {"metric": "cosine", "normalise": True}, 2: {}, 3: {}}


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def sample(request, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name(f"model_format_{request.param}.zip"), tmp_path)
    with np.load(tmp_path / "expected.npz") as expected:
        return tmp_path / "model", dict(expected), MEASURES[request.param]


@pytest.mark.parametrize("saved_again", [False, True])
def test_every_format_opens_whole(sample, saved_again):
    path, expected, measure = sample
    if saved_again:
        load(path).save(path)
    Model.load(path, verify=True)
    classifier, X, Q = load(path), expected["X"], expected["queries"]
    result = classifier.classify(Q, certify=False)
    np.testing.assert_array_equal(result.labels, expected["labels"])
    np.testing.assert_array_equal(result.rows_scanned, expected["rows_scanned"])
    np.testing.assert_allclose(result.probability, expected["probability"], atol=1e-4)
    assert result.certificate.basis == "stored"
    assert not result.exact.all()
    np.testing.assert_array_equal(classifier.kneighbors(Q)[1], naive.kneighbors(X, Q, 3, **measure)[1])


def test_every_format_takes_more_rows(sample):
    path, expected, measure = sample
    Q = expected["queries"]
    classifier = load(path).partial_fit(Q[10:], expected["labels"][10:])
    exact = naive.kneighbors(np.concatenate([expected["X"], Q[10:]]), Q[:10], 3, **measure)[1]
    np.testing.assert_array_equal(classifier.kneighbors(Q[:10])[1], exact)


def test_format_3_keeps_its_protected_classes_and_what_it_was_calibrated_on(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("model_format_3.zip"), tmp_path)
    with np.load(tmp_path / "protected.npz") as expected:
        result = load(tmp_path / "protected").classify(expected["queries"], certify=False)
        np.testing.assert_array_equal(result.rows_scanned, expected["rows_scanned"])
    assert (result.certificate.protected, result.certificate.estimate) == ((2,), False)


def test_format_3_keeps_its_ids_its_gaps_and_its_softmax_rule(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("model_format_3_curated.zip"), tmp_path)
    model, expected = Model.load(tmp_path / "model", verify=True), dict(np.load(tmp_path / "expected.npz"))
    plan = model.plan(expected["queries"], Runtime(), certify=False)
    result = model.label(expected["queries"], plan, Runtime(), detail=True)
    assert (model.n_rows, model.collection.numbered, model.settings.temperature) == (480, 540, 3)
    assert plan.model.leniency.any()
    for name in ("labels", "neighbours", "neighbour_ids", "rows_scanned"):
        np.testing.assert_array_equal(getattr(result, name), expected[name])
    np.testing.assert_allclose(result.probability, expected["probability"], atol=1e-4)
