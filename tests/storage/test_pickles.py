"""Pickles keep loading. The archive was made by version 0.1.0, and is never regenerated."""

import io
import pickle
import pickletools
import zipfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest

import prosknn
from tests import naive
from tests.support import run_python

ARCHIVE = Path(__file__).with_name("pickles_0_1_0.zip")


def member(name):
    with zipfile.ZipFile(ARCHIVE) as archive:
        return io.BytesIO(archive.read(name))


X, Y, Q = np.load(member("data.npz")).values()


@pytest.mark.parametrize("again", [False, True])
def test_an_old_classifier_and_index_answer_as_they_did(again):
    classifier, index, old = (pickle.load(member(f"{name}.pickle")) for name in ("classifier", "index", "results"))
    if again:
        classifier, index = pickle.loads(pickle.dumps((classifier, index)))
    result, found = classifier.classify(Q, certify=False), index.search(Q, 2, old["stop"], certify=False)
    for new, then in ((result, old["classification"]), (found, old["found"])):
        assert type(new) is type(then)
        assert new.certificate.disagreements == then.certificate.disagreements > 0
        np.testing.assert_array_equal(new.rows_scanned, then.rows_scanned)
        np.testing.assert_allclose(new.probability, then.probability)
    np.testing.assert_array_equal(result.labels, old["classification"].labels)
    np.testing.assert_allclose(index.estimate(Q, 2), old["estimate"], rtol=1e-6)
    assert old["criteria"] == [prosknn.ExactProbability(0.1), prosknn.TimeBound(0.2)]
    assert isinstance(old["step"], prosknn.Step)
    assert old["unfitted"].get_params() == prosknn.ProgressiveKNNClassifier(7).get_params()


def test_an_old_joblib_file_keeps_its_metric_and_column_names():
    classifier = joblib.load(member("dtw.joblib"))
    rows = classifier.kneighbors(pd.DataFrame(Q, columns=list("uvwxyz")))[1]
    np.testing.assert_array_equal(rows, naive.kneighbors(X[:60], Q, 1, metric="dtw", radius=1)[1])


def test_an_old_pickle_loads_where_nothing_has_been_imported():
    script = f"import pickle, zipfile; print(pickle.loads(zipfile.ZipFile({str(ARCHIVE)!r}).read('index.pickle')))"
    assert "ProgressiveIndex(leaf_size=80" in run_python("-c", script).stdout


def test_a_new_pickle_names_no_private_module_and_a_newer_one_asks_for_an_upgrade():
    classifier = pickle.load(member("classifier.pickle"))
    data = pickle.dumps([classifier, pickle.load(member("index.pickle")), prosknn.TimeBound()])
    assert {text for _, text, _ in pickletools.genops(data) if str(text).startswith("prosknn")} == {"prosknn"}
    state = classifier.__getstate__()
    state["_model"] = (state["_model"][0] + 1, *state["_model"][1:])
    with pytest.raises(prosknn.ModelError, match="Upgrade prosknn"):
        classifier.__setstate__(state)
