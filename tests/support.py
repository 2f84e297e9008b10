"""Helpers that tests of every part share."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def unavailable(reason):
    """Skip for want of something outside the checkout. CI must have everything, so there it is a failure."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def real_data_folder():
    folder = os.environ.get("PROSKNN_DATA")
    if not folder or not Path(folder).is_dir():
        unavailable("set PROSKNN_DATA to the folder of real data sets (docs/development.md)")
    return Path(folder)


def run_python(*arguments, env=None, cwd=ROOT, timeout=600):
    """Run this interpreter in a process of its own, with the checkout importable."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **(env or {})}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, cwd=cwd, capture_output=True, text=True, timeout=timeout)


def run_prosknn(*arguments, **options):
    return run_python("-m", "prosknn", *arguments, **options)
