"""Choosing a device, and what happens when it is absent, broken or inherited through a fork."""

import os
import warnings

import numpy as np
import pytest
from typer.testing import CliRunner

from prosknn.cli.app import app
from prosknn.errors import DeviceError, FatalDeviceError
from prosknn.gpu_kernels import driver
from prosknn.search import devices
from prosknn.search.exact import nearest
from prosknn.search.loop import Batch
from prosknn.settings import Runtime
from tests import naive
from tests.gpu_kernels.machines import need_cuda_packages, need_real_gpu, simulated_machine
from tests.gpu_kernels.rounds import collect
from tests.support import run_prosknn, run_python

X = np.random.default_rng(0).normal(size=(30, 4)).astype(np.float32)
NO_SERVICE = {"PROSKNN_BROKER": ""}


@pytest.fixture
def collection():
    return collect(X, leaf_size=12)


def assert_serves(collection, device):
    found = nearest(collection, Batch(X[:2] + 1), 3, Runtime(device, 1))[1]
    np.testing.assert_array_equal(found, naive.kneighbors(X, X[:2] + 1, 3)[1])


def doctor(tmp_path):
    return CliRunner().invoke(app, ["doctor", "--store", str(tmp_path)], env=NO_SERVICE)


@pytest.mark.parametrize("device", ["auto", "cuda", "cuda:1"])
def test_a_gpu_that_is_there_is_used(machine, collection, device):
    assert_serves(collection, device)
    assert machine.launches["rank"]


def test_auto_and_cuda_share_one_copy_of_the_model_and_cpu_touches_nothing(machine, collection):
    assert_serves(collection, "cpu")
    assert not machine.peak
    assert_serves(collection, "auto")
    once = machine.bytes["pinned"]
    assert_serves(collection, "cuda:0")
    assert machine.bytes["pinned"] == once


def test_a_device_number_out_of_range_is_refused(machine):
    with pytest.raises(DeviceError, match=r"no cuda:2.* 0 to 1"):
        devices.check_device("cuda:2")


@pytest.mark.parametrize("lacking", ["driver", "visible devices", "devices"])
def test_with_no_gpu_auto_is_silent_and_cuda_says_why(machine, monkeypatch, collection, lacking, tmp_path):
    if lacking == "driver":
        monkeypatch.setattr(driver, "driver_version", lambda: None)
    elif lacking == "visible devices":
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    else:
        machine.devices = 0
    with warnings.catch_warnings(action="error"):
        assert_serves(collection, "auto")
    reason = {"driver": r"no NVIDIA driver.*\[cuda13\]", "visible devices": "CUDA_VISIBLE", "devices": "finds none"}
    with pytest.raises(DeviceError, match=reason[lacking]):
        devices.check_device("cuda")
    assert doctor(tmp_path).exit_code == 0


def assert_unusable(collection, reason, tmp_path):
    with pytest.warns(RuntimeWarning, match=f"Scanning on the CPU.*{reason}"):
        assert_serves(collection, "auto")
    with pytest.raises(DeviceError, match=reason):
        assert_serves(collection, "cuda")
    report = doctor(tmp_path)
    assert report.exit_code == 1
    assert "PROBLEM" in report.stdout


@pytest.mark.parametrize(("version", "extra"), [((12, 8), "cuda12"), ((13, 1), "cuda13")])
def test_a_gpu_without_the_packages_names_the_extra_for_its_driver(monkeypatch, collection, tmp_path, version, extra):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(driver, "driver_version", lambda: version)
    monkeypatch.setattr(driver, "find_spec", lambda module: None)
    assert_unusable(collection, rf"needs CuPy and numba-cuda.*\.\[{extra}\]", tmp_path)


def test_the_real_cupy_failing_to_start_is_explained(monkeypatch, collection, tmp_path):
    need_cuda_packages()
    if driver.driver_version():
        pytest.skip("here it would start")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(driver, "driver_version", lambda: (13, 0))
    monkeypatch.setattr(devices, "GPUS", devices.Gpus())
    assert_unusable(collection, "CUDA does not start .*cudaErrorInsufficientDriver", tmp_path)


def test_a_device_that_computes_wrongly_fails_its_self_check(machine, monkeypatch, collection, tmp_path):
    from prosknn.gpu_kernels.device import Device

    machine.devices = 1
    devices.GPUS._checked.clear()
    monkeypatch.setattr(Device, "launch", lambda *given: None)
    assert_unusable(collection, "failed its self-check", tmp_path)


def test_doctor_runs_the_self_checks_which_reach_every_kernel_and_run_once(machine, tmp_path):
    machine.devices = 1
    devices.GPUS._checked.clear()
    report = doctor(tmp_path)
    assert report.exit_code == 0, report.output
    assert "Simulated, 1.0 GiB, compute capability 8.0" in report.stdout
    assert report.stdout.count("self-check passed") == 2
    assert machine.launches["matmul"] == 2  # the probe of its precision, and a dense round
    assert set(machine.launches) == {"bound_tiles", "bound_warped", "matmul", "rank"}
    machine.launches.clear()
    devices.check_device("cuda")
    assert not machine.launches


def test_under_auto_the_cpu_finishes_a_search_that_the_gpu_gives_up(machine, collection):
    assert_serves(collection, "cuda")
    machine.failure = RuntimeError("too many resources requested for launch")
    with pytest.warns(RuntimeWarning, match="too many resources"):
        assert_serves(collection, "auto")
    assert_serves(collection, "cuda")


@pytest.mark.parametrize("device", ["auto", "cuda"])
def test_an_illegal_address_is_fatal_for_the_process(machine, collection, device):
    from tests.gpu_kernels.cupy_double import ILLEGAL_ADDRESS, CUDARuntimeError

    assert_serves(collection, device)
    machine.failure = CUDARuntimeError(ILLEGAL_ADDRESS)
    with (
        pytest.raises(FatalDeviceError, match=r"new process.*IllegalAddress"),
        warnings.catch_warnings(action="ignore"),
    ):
        assert_serves(collection, device)
    with pytest.raises(FatalDeviceError):
        devices.check_device("cuda")
    with pytest.warns(RuntimeWarning, match="new process"):
        assert_serves(collect(X), "auto")


def in_a_fork(work):
    if not (child := os.fork()):
        status = 1
        try:
            work()
            status = 0
        finally:
            os._exit(status)
    assert os.waitpid(child, 0)[1] == 0


def test_a_child_forked_after_cuda_started_keeps_off_it(machine, collection):
    def child():
        machine.launches.clear()
        with pytest.warns(RuntimeWarning, match="forked"):
            assert_serves(collection, "auto")
        with pytest.raises(DeviceError, match="spawn"):
            assert_serves(collection, "cuda")
        assert not machine.launches

    assert_serves(collection, "auto")
    in_a_fork(child)


def test_a_child_forked_before_cuda_started_may_use_it(machine, collection):
    assert_serves(collection, "cpu")
    devices.check_device("auto")
    in_a_fork(lambda: assert_serves(collection, "cuda"))


def test_the_simulator_as_numba_ships_it_agrees(monkeypatch):
    machine = simulated_machine(monkeypatch, watched=False)
    found = nearest(collect(X, metric="dtw", window=1), Batch(X[:1] + 1), 3, Runtime("cuda", 1))[1]
    np.testing.assert_array_equal(found, naive.kneighbors(X, X[:1] + 1, 3, metric="dtw", radius=1)[1])
    assert set(machine.launches) == {"bound_tiles", "bound_warped", "rank"}


def test_with_no_gpu_a_search_imports_nothing_of_cuda_though_it_is_installed():
    need_cuda_packages()
    script = (
        "import sys, numpy as np, prosknn\n"
        "X = np.arange(40, dtype='f').reshape(10, 4)\n"
        "assert prosknn.ProgressiveKNNClassifier(1).fit(X, np.arange(10)).predict(X[3:4]) == 3\n"
        "print([name for name in sys.modules if name.startswith(('cupy', 'numba.cuda', 'cuda.'))])"
    )
    done = run_python("-W", "error::RuntimeWarning", "-c", script, env={"CUDA_VISIBLE_DEVICES": ""})
    assert done.stdout.strip() == "[]", done.stderr


def test_doctor_is_content_with_no_gpu_and_not_with_a_bad_store(tmp_path):
    environment = NO_SERVICE | {"CUDA_VISIBLE_DEVICES": ""}
    healthy = run_prosknn("doctor", "--store", tmp_path, env=environment)
    assert (healthy.returncode, healthy.stderr) == (0, "")
    assert "scans run on the CPU" in healthy.stdout
    (tmp_path / "file").touch()
    unhealthy = doctor(tmp_path / "file")
    assert unhealthy.exit_code == 1
    assert "store" in unhealthy.stderr


@pytest.mark.gpu
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("warped", [False, True])
def test_a_real_device_passes_its_self_checks(warped, dtype):
    need_real_gpu()
    assert devices.GPUS.checked(0, warped, dtype).fatal is None
