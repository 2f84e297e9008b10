"""The whole classifier, calibration and early stopping included, on a GPU against the CPU."""

import numpy as np
import pytest

from prosknn.classifier.model import Model
from prosknn.settings import Runtime, Settings
from tests import naive
from tests.gpu_kernels.machines import need_real_gpu, simulated_machine

CPU, GPU = Runtime("cpu", 1), Runtime("cuda", 2)


def labelled(rows, *shape):
    X = np.random.default_rng(rows).normal(size=(rows, *shape)).astype(np.float32)
    return X, X.reshape(rows, -1)[:, :2].sum(1) > 0


def assert_same_labelling(ours, theirs):
    assert ours.certificate == theirs.certificate
    for name in ("labels", "probability", "exact", "leaves_visited", "rows_scanned", "neighbours", "distances"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name), err_msg=name)


def label(model, Q, runtime, **how):
    return model.label(Q, model.plan(Q, runtime, seed=0, **how), runtime, detail=True)


def assert_fits_and_serves_alike(X, y, Q, settings, path, **how):
    on_cpu = Model.fit(X, y, settings, CPU)
    Model.fit(X, y, settings, GPU).save(path)
    on_gpu = Model.load(path)
    for name, array in on_cpu.stored().arrays.items():
        np.testing.assert_array_equal(on_gpu.stored().arrays[name], array, err_msg=name)
    early = label(on_cpu, Q, GPU, **how)
    assert not early.exact.all(), "nothing stopped early"
    assert_same_labelling(early, label(on_gpu, Q, CPU, **how))
    return on_gpu


def test_a_model_fitted_on_either_device_is_the_same_and_stops_alike_on_both(machine, tmp_path):
    (X, y), Q = labelled(90, 4), labelled(8, 4)[0]
    settings = Settings(n_neighbors=3, risk=0.3, leaf_size=45, seed=0)
    model = assert_fits_and_serves_alike(X, y, Q, settings, tmp_path / "model", certify=False)
    assert machine.launches["matmul"] > 1
    assert machine.launches["bound_tiles"]
    np.testing.assert_array_equal(label(model, Q, GPU, risk=0).neighbours, naive.kneighbors(X, Q, 3)[1])


@pytest.mark.parametrize(("metric", "shape"), [("cosine", (6,)), ("dtw", (2, 5))])
def test_other_metrics_stop_alike_on_both_devices(monkeypatch, metric, shape):
    (X, y), Q = labelled(200, *shape), labelled(6, *shape)[0]
    model = Model.fit(X, y, Settings(n_neighbors=3, risk=0.3, metric=metric, window=1, leaf_size=25, seed=0), CPU)
    machine = simulated_machine(monkeypatch)
    early = label(model, Q, GPU, certify=False)
    assert machine.launches["rank"]
    assert not early.exact.all(), "nothing stopped early"
    assert_same_labelling(early, label(model, Q, CPU, certify=False))


@pytest.mark.gpu
@pytest.mark.parametrize(("metric", "shape"), [("euclidean", (40,)), ("cosine", (40,)), ("dtw", (2, 12))])
def test_a_real_device_fits_certifies_and_stops_as_the_cpu_does(tmp_path, metric, shape):
    need_real_gpu()
    (X, y), Q = labelled(20_000, *shape), labelled(20_001, *shape)[0]
    assert_fits_and_serves_alike(X, y, Q, Settings(metric=metric, risk=0.2, seed=0), tmp_path / "model")
