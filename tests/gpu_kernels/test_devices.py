"""Choosing a device, and what happens when it is absent, broken or inherited through a fork."""

import os
import threading
import warnings

import numpy as np
import pytest
from typer.testing import CliRunner

from prosknn.cli.app import app
from prosknn.errors import DeviceError, FatalDeviceError
from prosknn.evaluation import device_speed
from prosknn.gpu_kernels import driver
from prosknn.search import devices, racing
from prosknn.search.batch import Batch
from prosknn.search.exact import nearest
from prosknn.settings import Runtime
from tests import naive
from tests.gpu_kernels.rounds import collect
from tests.support import run_prosknn, run_python

X = np.random.default_rng(0).normal(size=(30, 4)).astype(np.float32)
ILLEGAL_ADDRESS, OUT_OF_RESOURCES = 700, 701
NO_SERVICE = {"PROSKNN_BROKER": ""}


@pytest.fixture
def collection():
    return collect(X, leaf_size=12)


def assert_serves(collection, device):
    found = nearest(collection, Batch(X[:2] + 1), 3, Runtime(device, 1))[1]
    np.testing.assert_array_equal(found, naive.kneighbors(X, X[:2] + 1, 3)[1])


def doctor(tmp_path, *options):
    return CliRunner().invoke(app, ["doctor", "--store", str(tmp_path), *options], env=NO_SERVICE)


@pytest.fixture
def eager(monkeypatch):
    """`auto` offers the GPU every round, and waits for its answer."""
    monkeypatch.setattr(racing, "_SMALLEST_RACE", 0)
    start = threading.Thread.start

    def run_to_the_end(thread):
        start(thread)
        if not thread.name.startswith("prosknn cuda"):
            thread.join()

    monkeypatch.setattr(threading.Thread, "start", run_to_the_end)
    monkeypatch.setattr(racing, "_START_SECONDS", 0)


@pytest.mark.gpu
@pytest.mark.parametrize("device", ["auto", "cuda", "cuda:1"])
def test_a_gpu_that_is_there_is_used(standin, eager, collection, device):
    assert_serves(collection, device)
    standin.take("launches")
    assert_serves(collection, device)
    assert standin.count("launches")


@pytest.mark.gpu
def test_auto_and_cuda_share_one_copy_of_the_model_and_cpu_touches_nothing(standin, eager, collection):
    standin.take("touched_0")
    assert_serves(collection, "cpu")
    assert not standin.count("touched_0")
    assert_serves(collection, "auto")
    assert devices.scanner_for(collection, "auto")._gpu is devices.scanner_for(collection, "cuda:0")


@pytest.mark.gpu
def test_a_small_batch_does_not_start_the_gpu_or_import_its_packages(process_environment):
    script = (
        "import sys, numpy as np, prosknn\n"
        "X = np.random.default_rng(0).normal(size=(2000, 4))\n"
        "assert prosknn.ProgressiveKNNClassifier(1).fit(X, np.arange(2000) % 3).predict(X[5:6]) == 2\n"
        "print([name for name in sys.modules if name in ('numba.cuda', 'prosknn.gpu_kernels.device')])"
    )
    done = run_python("-W", "error::RuntimeWarning", "-c", script, env=process_environment())
    assert done.stdout.strip() == "[]", done.stderr


@pytest.mark.gpu
def test_with_gpu_0_busy_gpu_1_works_and_never_touches_it(unopened, collection):
    from prosknn.gpu_kernels import compiling

    unopened.set(busy_0=1)
    unopened.take("touched_0")
    assert_serves(collection, "cuda:1")
    devices.GPUS.open(1).feeder.call(lambda: compiling.numba_ptx("warp_survivors"))  # as if nothing were cached
    collection.scanners.clear()
    devices.GPUS.open(1).free_bytes()
    assert not unopened.count("touched_0")
    with pytest.raises(DeviceError, match=r"cuda:0 failed.*Unavailable") as refusal:
        assert_serves(collection, "cuda")
    assert not isinstance(refusal.value, FatalDeviceError)
    unopened.set(busy_0=0)
    assert_serves(collection, "cuda")


@pytest.mark.gpu
def test_a_device_number_out_of_range_is_refused(standin):
    with pytest.raises(DeviceError, match=r"no cuda:2.* 0 to 1"):
        devices.check_device("cuda:2")


@pytest.mark.gpu
def test_a_gpu_too_old_for_cuda_13_is_sent_to_cuda12(unopened, tmp_path):
    import cupy

    if min(cupy.cuda.nvrtc.getSupportedArchs()) <= 70:
        pytest.skip("these compilers support it")
    unopened.set(devices=1, capability_0=70)
    report = doctor(tmp_path)
    assert report.exit_code == 1
    assert '.[cuda12]"' in report.stdout
    assert "cuda13]" not in report.stdout


@pytest.mark.parametrize("lacking", ["driver", "visible devices", pytest.param("devices", marks=pytest.mark.gpu)])
def test_with_no_gpu_auto_is_silent_and_cuda_says_why(request, monkeypatch, eager, collection, lacking, tmp_path):
    if lacking == "devices":
        request.getfixturevalue("unopened").set(devices=0)
    else:
        monkeypatch.setattr(driver, "driver_version", lambda: None if lacking == "driver" else (13, 0))
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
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


@pytest.mark.gpu
def test_cupy_failing_to_start_is_explained(unopened, eager, monkeypatch, collection, tmp_path):
    import cupy

    def refuse():
        raise cupy.cuda.runtime.CUDARuntimeError(35)

    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", refuse)
    assert_unusable(collection, "CUDA does not start .*cudaErrorInsufficientDriver", tmp_path)


@pytest.mark.gpu
def test_a_device_that_computes_wrongly_fails_its_self_check(unopened, eager, collection, tmp_path):
    unopened.set(devices=1, idle=1)
    assert_unusable(collection, "failed its self-check", tmp_path)


@pytest.mark.gpu
@pytest.mark.parametrize("warped", [False, True])
def test_the_device_passes_its_self_checks_with_any_tensor_cores_that_it_has(gpu, warped):
    assert devices.GPUS.checked(0, warped).tensor_cores == gpu.has_tensor_cores


@pytest.mark.gpu
def test_doctor_runs_the_self_checks_once_and_times_each_device(unopened, monkeypatch, tmp_path):
    unopened.set(devices=1)
    monkeypatch.setattr(device_speed, "CASES", [case._replace(rows=300, most_queries=8) for case in device_speed.CASES])
    report = doctor(tmp_path, "--benchmark")
    assert report.exit_code == 0, report.output
    assert "Stand-in, 1.0 GiB, compute capability 7.5" in report.stdout
    assert report.stdout.count("self-check passed") == 2
    assert "| Data | Risk | cpu | cuda:0 | Same answers |" in report.stdout
    assert report.stdout.count("x) | yes |") == 6
    unopened.take("launches")
    devices.check_device("cuda")
    assert not unopened.count("launches")
    unopened.set(idle=1)
    monkeypatch.setattr(device_speed, "CASES", device_speed.CASES[:1])
    assert "| NO |" in (wrong := doctor(tmp_path, "--benchmark")).stdout
    assert wrong.exit_code == 1


@pytest.mark.gpu
def test_under_auto_the_cpu_finishes_a_search_that_the_gpu_gives_up(standin, eager, collection):
    assert_serves(collection, "auto")
    standin.set(next_launch_fails=OUT_OF_RESOURCES)
    with pytest.warns(RuntimeWarning, match="cuda:0 failed"):
        assert_serves(collection, "auto")
    assert_serves(collection, "cuda")


@pytest.mark.gpu
@pytest.mark.parametrize("device", ["auto", "cuda"])
def test_an_illegal_address_is_fatal_for_the_process(unopened, eager, collection, device):
    assert_serves(collection, device)
    unopened.set(next_launch_fails=ILLEGAL_ADDRESS)
    with pytest.raises(FatalDeviceError, match="new process"), warnings.catch_warnings(action="ignore"):
        assert_serves(collection, device)
    with pytest.raises(FatalDeviceError):
        devices.check_device("cuda")
    with pytest.warns(RuntimeWarning, match="new process"):
        assert_serves(collect(X), "auto")
    assert unopened.take_fault()


@pytest.mark.gpu
def test_a_band_too_wide_for_shared_memory_is_scanned_on_the_cpu(gpu):
    series = np.random.default_rng(0).normal(size=(3, 2600))
    found = nearest(collect(series, metric="dtw", window=1.0), Batch(series[1:2] + 0.01), 1, Runtime("cuda", 1))[1]
    assert found.tolist() == [[1]]


def in_a_fork(work):
    if not (child := os.fork()):
        status = 1
        try:
            work()
            status = 0
        finally:
            os._exit(status)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.gpu
def test_a_child_forked_after_cuda_started_keeps_off_it(gpu, collection):
    def child():
        with pytest.warns(RuntimeWarning, match="forked"):
            assert_serves(collection, "auto")
        with pytest.raises(DeviceError, match="spawn"):
            assert_serves(collection, "cuda")

    assert_serves(collection, "cuda")
    in_a_fork(child)


@pytest.mark.gpu
def test_a_child_forked_before_cuda_started_may_use_it(process_environment):
    script = (
        "from tests.gpu_kernels.test_devices import *\n"
        "assert_serves(collection := collect(X), 'auto')\n"
        "in_a_fork(lambda: assert_serves(collection, 'cuda'))\n"
    )
    done = run_python("-c", script, env=process_environment())
    assert done.returncode == 0, done.stderr


def test_doctor_is_content_with_no_gpu_and_not_with_a_bad_store(tmp_path):
    environment = NO_SERVICE | {"CUDA_VISIBLE_DEVICES": ""}
    healthy = run_prosknn("doctor", "--store", tmp_path, env=environment)
    assert (healthy.returncode, healthy.stderr) == (0, "")
    assert "scans run on the CPU" in healthy.stdout
    (tmp_path / "file").touch()
    unhealthy = doctor(tmp_path / "file")
    assert unhealthy.exit_code == 1
    assert "store" in unhealthy.stderr
