"""Compiling kernels never leaves a stale one in use, and their scratch memory is shared safely."""

import numba
import numpy as np
import pytest

from prosknn.cpu_kernels import target
from prosknn.cpu_kernels.memory import scratch
from tests.support import run_python

HELPER = "from prosknn.cpu_kernels.target import inlined\n@inlined\ndef number(): return {}"
KERNEL = """
from helper import number
from prosknn.cpu_kernels.target import compiled
@compiled
def kernel(): return number()
print(kernel(), sum(kernel.stats.cache_hits.values()))
"""


def test_a_cached_kernel_is_used_until_a_file_that_it_inlines_changes(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)
    outputs = []
    for number in (1, 1, 22):
        (tmp_path / "helper.py").write_text(HELPER.format(number))
        outputs.append(run_python(tmp_path / "kernel.py").stdout.strip())
    assert outputs == ["1 0", "1 1", "22 0"]


def test_a_numba_whose_cache_cannot_be_stamped_gets_no_cache_and_a_warning(monkeypatch):
    monkeypatch.setattr(numba.core.caching.Cache, "__init__", lambda cache, function: None)
    with pytest.warns(UserWarning, match="compiles its kernels in each process"):
        kernel = target.compiled(lambda: 3)
    assert kernel() == 3
    assert kernel.stats.cache_path is None


def test_scratch_memory_is_reused_only_when_its_last_view_is_gone():
    view = scratch((1000, 100), np.float32)[:, 1:].view(np.int32)
    address, other = view.ctypes.data - 4, scratch((1000, 100), np.float32)
    assert not np.shares_memory(view, other)
    del view
    assert scratch((900, 100), np.float32).ctypes.data == address
