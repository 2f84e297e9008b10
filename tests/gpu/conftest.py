import pytest

from tests.gpu.machines import simulated_machine


@pytest.fixture
def machine(monkeypatch):
    return simulated_machine(monkeypatch)
