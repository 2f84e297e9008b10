import pytest

from tests.gpu_kernels.machines import simulated_machine


@pytest.fixture
def machine(monkeypatch):
    return simulated_machine(monkeypatch)
