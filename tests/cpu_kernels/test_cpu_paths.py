"""Every CPU path gives the oracle's answers. numba fixes its target at import, so each runs in its own process."""

import platform

import pytest

from prosknn.cpu_kernels.target import FEATURES, PATH
from tests.support import run_python

FILTER, SEARCH = "tests/cpu_kernels/test_code_filter.py", "tests/search/test_exactness.py"
ESTIMATES = "tests/cpu_kernels/test_estimates.py"
TARGETS = {
    "portable": {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""},
    "avx2": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"},
    "emulated vnni": {},
}
AVX512 = "+avx2,+fma,+avx512f,+avx512bw,+avx512dq,+avx512vl"
COMPILE_ONLY = """
import numba, numpy as np
from prosknn.cpu_kernels.code_filter import bound_strip, new_workspace
@numba.njit
def bound(tiles, codes, terms, bounds):
    bound_strip(tiles, 0, 64, 32, codes, terms, len(terms), bounds)
signature = tuple(map(numba.typeof, (np.zeros((5, 35, 16), np.int32), *new_workspace(128))))
bound.compile(signature)
print(bound.inspect_asm(signature))
"""


@pytest.mark.parametrize("path", [path for path in TARGETS if PATH not in path])
def test_exact_search_equals_the_oracle(path, tmp_path):
    if path == "avx2" and "avx2" not in FEATURES:
        pytest.skip("this CPU has no AVX2")
    # A cache of its own: the emulated path must not be mistaken for the machine's.
    env = {**TARGETS[path], "EXPECTED_CPU_PATH": path, "NUMBA_CACHE_DIR": str(tmp_path)}
    # Outside the filter, the two 512-bit paths are the same code.
    suite = [FILTER] if (PATH, path) == ("avx512", "emulated vnni") else [FILTER, SEARCH, ESTIMATES]
    run = run_python(
        "-m", "pytest", "-qx", "-p", "tests.cpu_kernels.cpu_path", "-p", "no:cacheprovider", *suite, env=env
    )
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="LLVM is set up for this machine's family")
@pytest.mark.parametrize(
    ("cpu", "features", "instruction"),
    [("skylake-avx512", AVX512, "vpmaddubsw"), ("cascadelake", AVX512 + ",+avx512vnni", "vpdpbusd")],
)
def test_each_512_bit_path_compiles_to_its_instruction(cpu, features, instruction):
    run = run_python("-c", COMPILE_ONLY, env={"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features})
    assert run.returncode == 0, run.stderr
    products = [line for line in run.stdout.splitlines() if instruction in line]
    assert products
    assert all("zmm" in line for line in products)
