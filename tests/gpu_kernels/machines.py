"""Giving a test a GPU: a simulated one anywhere, or a real one where there is one."""

import numpy as np
import pytest

from prosknn.gpu_kernels import driver
from prosknn.search import devices
from tests.support import unavailable


def need_cuda_packages():
    if missing := driver.missing_packages():
        unavailable(f"{' and '.join(missing)} must be installed (docs/gpu.md)")


def install_machine(monkeypatch, view_for_kernel):
    """Put the CuPy double under the real host code, with its self-checks taken as passed."""
    from prosknn.gpu_kernels import device
    from tests.gpu_kernels.cupy_double import Machine

    machine, gpus = Machine(view_for_kernel), devices.Gpus()
    for name in ("cupy", "cupyx", "cuda"):
        monkeypatch.setattr(device, name, getattr(machine, name))
    monkeypatch.setattr(driver, "driver_version", lambda: (13, 0))
    monkeypatch.setattr(devices, "GPUS", gpus)
    for name in ("CUDA_VISIBLE_DEVICES", "CUPY_TF32"):
        monkeypatch.delenv(name, raising=False)
    gpus._checked = {(n, warped, np.dtype(kind)) for n in range(2) for warped in (False, True) for kind in "fd"}
    return machine


def simulated_machine(monkeypatch, watched=True):
    need_cuda_packages()
    from tests.gpu_kernels.simulator import Watched, simulate_kernels

    machine = install_machine(monkeypatch, Watched if watched else np.asarray)
    simulate_kernels(monkeypatch, machine, watched)
    return machine


def need_real_gpu():
    """Skip only where there is none. One that is there but unusable is a failure."""
    try:
        devices.GPUS.count()
    except devices.NoGpuError:
        pytest.skip("needs a GPU")
