"""A model saved in format 1 keeps opening, and its codes and its stored rule keep their meaning.

The archive is never regenerated: a new format gets a new one beside it.
"""

import shutil
from pathlib import Path

import numpy as np

from prosknn import load
from prosknn.classifier.model import Model
from tests import naive


def test_format_1_opens_whole(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("model_format_1.zip"), tmp_path)
    Model.load(tmp_path / "model", verify=True)
    classifier = load(tmp_path / "model")
    with np.load(tmp_path / "expected.npz") as expected:
        X, Q, result = expected["X"], expected["queries"], classifier.classify(expected["queries"], certify=False)
        np.testing.assert_array_equal(result.labels, expected["labels"])
        np.testing.assert_array_equal(result.rows_scanned, expected["rows_scanned"])
        np.testing.assert_allclose(result.probability, expected["probability"], atol=1e-4)
    assert result.certificate.basis == "stored"
    assert not result.exact.all()
    exact = naive.kneighbors(X, Q, 3, metric="cosine", normalise=True)[1]
    np.testing.assert_array_equal(classifier.kneighbors(Q)[1], exact)
