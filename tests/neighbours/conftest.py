import pytest

from prosknn import ProgressiveIndex, ProgressiveKNNClassifier
from prosknn.evaluation.generators import cbf
from tests import naive


@pytest.fixture(scope="package")
def data():
    """Reference rows, their labels, queries and theirs. Every fourth step of CBF keeps the oracle quick."""
    (X, y), (Q, labels) = cbf(4000, seed=0), cbf(3000, seed=1)
    return X[:, ::4], y, Q[:, ::4], labels


@pytest.fixture(scope="package")
def truth(data):
    """The oracle's distances and row numbers of each query's ten nearest rows."""
    return naive.kneighbors(data[0], data[2], 10)


@pytest.fixture(scope="package")
def index(data):
    """Calibrated on its own rows. Tests must not recalibrate it."""
    return ProgressiveIndex(leaf_size=48, random_state=0).fit(data[0]).calibrate(k=1).calibrate(k=10)


@pytest.fixture(scope="package")
def classifier(data):
    return ProgressiveKNNClassifier(5, leaf_size=48, random_state=0).fit(data[0], data[1])
