"""`prosknn calibrate` lets small batches stop early under a bound."""

import numpy as np

from prosknn import ProgressiveKNNClassifier, load
from prosknn.evaluation.generators import cbf
from tests.support import run_prosknn


def test_calibrating_in_place_equals_the_library_and_too_few_queries_leave_the_model_alone(tmp_path):
    (X, y), (Q, _), model = cbf(3000), cbf(1500, seed=1), tmp_path / "model"
    classifier = ProgressiveKNNClassifier(leaf_size=64, random_state=0).fit(X, y)
    classifier.save(model)
    np.save(tmp_path / "few.npy", Q[:20])
    np.save(tmp_path / "many.npy", Q)

    refused = run_prosknn("calibrate", model, tmp_path / "few.npy")
    assert (refused.returncode, "at least 90 queries, got 20" in refused.stderr) == (1, True)
    assert load(model).classify(Q, certify=False).certificate.estimate

    done = run_prosknn("calibrate", model, tmp_path / "many.npy")
    assert "--no-certify" in done.stderr
    expected = classifier.calibrate(Q).classify(Q, certify=False).certificate
    assert load(model).classify(Q, certify=False).certificate == expected
    assert (expected.basis, expected.estimate, expected.promise() in done.stderr) == ("stored", False, True)
