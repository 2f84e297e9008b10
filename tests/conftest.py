import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support import ROOT, real_data_folder

# No deadline: the first example pays for compilation.
settings.register_profile(
    "quick", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

# A shell starts background jobs with SIGINT ignored, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)  # before xdist reads the groups
def pytest_collection_modifyitems(items):
    """In a parallel run, keep together the tests that share fixtures: a file's, and all of those with the broker."""
    for item in items:
        group = "workers" if item.path.is_relative_to(ROOT / "tests" / "workers") else item.path.stem
        item.add_marker(pytest.mark.xdist_group(group))


@pytest.fixture(scope="session")
def real_data() -> Path:
    return real_data_folder()
