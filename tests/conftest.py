import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support import real_data_folder

# No deadline: the first example pays for compilation.
settings.register_profile(
    "quick", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

# A shell starts background jobs with SIGINT ignored, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def real_data() -> Path:
    return real_data_folder()
