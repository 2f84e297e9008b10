"""Tests marked `gpu` run on a real device if there is one, and otherwise on the stand-in driver.

The stand-in stays for the life of the process, so `make test-gpu` runs these tests apart from the others.
"""

import gc
import json
import os

import pytest

from prosknn.gpu_kernels import driver
from prosknn.search import devices
from tests.gpu_kernels import standin as standin_driver
from tests.support import ROOT, unavailable


@pytest.fixture(scope="session")
def _installed():
    """The stand-in, or None with a real driver."""
    if missing := driver.missing_packages():
        unavailable(f"{' and '.join(missing)} must be installed: run make test-gpu")
    if driver.driver_version():
        return None
    if reason := standin_driver.why_unavailable():
        unavailable(reason)
    return standin_driver.install()


@pytest.fixture
def gpu(_installed):
    """GPU 0, not yet checked. On the stand-in it is an sm_75."""
    yield devices.GPUS.open(0)
    if _installed:
        _installed.set(**standin_driver.DEFAULTS)
        if fault := _installed.take_fault():
            for number in range(2):
                devices.GPUS.open(number).feeder.fatal = None
            pytest.fail(fault)


@pytest.fixture
def standin(_installed, gpu):
    """For what cannot be arranged on a real device. Its devices hold no memory yet."""
    if not _installed:
        pytest.skip("needs the stand-in driver, which cannot be loaded beside a real one")
    gc.collect()
    gpu.free_bytes()
    return _installed


@pytest.fixture
def newer_gpu_reversed(standin):
    """An sm_80 that runs its blocks and threads from the last to the first."""
    standin.set(reverse=1)
    return devices.GPUS.open(1)


@pytest.fixture
def unopened(standin, monkeypatch):
    """The stand-in, as a process that has not used it yet would find it."""
    gpus = devices.Gpus()
    monkeypatch.setattr(devices, "GPUS", gpus)
    yield standin
    monkeypatch.undo()
    standin.set(**standin_driver.DEFAULTS)
    gc.collect()
    for device in gpus._devices.values():
        device.feeder.fatal = None
        device.free_bytes()


@pytest.fixture
def process_environment(_installed):
    """Gives a new process the same GPUs, with these settings if they are the stand-in's."""

    def environment(**settings):
        paths = os.pathsep.join(map(str, (standin_driver.STARTUP, ROOT)))
        return {"PYTHONPATH": paths, "STANDIN": json.dumps(settings)} if _installed else {}

    return environment
