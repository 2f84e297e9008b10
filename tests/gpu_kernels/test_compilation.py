"""What NVIDIA's compilers make of the kernels, for each architecture."""

import re
from functools import cache

import pytest

from tests.gpu_kernels import inspection
from tests.support import unavailable

pytestmark = pytest.mark.gpu

NUMBA_KERNELS = ["lb_keogh", "warp_survivors", "rank"]
MOST_REGISTERS = 168
on_every_architecture = pytest.mark.parametrize("capability", inspection.ARCHITECTURES)


@pytest.fixture
def ptx_of(gpu):
    from prosknn.gpu_kernels import compiling

    return cache(lambda name: gpu.feeder.call(lambda: compiling.cached_ptx(name, 75).read_text()))


def assert_fits_in_registers(log):
    assert inspection.spilled_bytes(log) == 0, log
    assert inspection.registers(log) <= MOST_REGISTERS, log


@on_every_architecture
@pytest.mark.parametrize("tensor_cores", [True, False])
def test_the_code_scan_compiles_without_spills(gpu, capability, tensor_cores):
    assert_fits_in_registers(inspection.code_scan(capability, tensor_cores)[1])


@on_every_architecture
@pytest.mark.parametrize("name", NUMBA_KERNELS)
def test_the_other_kernels_compile_without_spills(ptx_of, name, capability):
    from prosknn.gpu_kernels import compiling

    assert_fits_in_registers(compiling.assemble(ptx_of(name), capability)[1])


@on_every_architecture
def test_a_multiply_add_takes_a_small_share_of_an_instruction(gpu, capability):
    if not inspection.disassembler():
        unavailable("nvdisasm must be installed: run make test-gpu")
    assert max(inspection.sass_per_multiply_add(capability)) <= 0.15


@pytest.mark.parametrize("name", ["warp_survivors", "rank"])
def test_a_dtw_cell_takes_few_instructions(ptx_of, name):
    assert inspection.ptx_per_dtw_cell(ptx_of(name)) <= 25


def test_the_ranking_fuses_no_product(ptx_of):
    """The assembler may fuse a product that has no rounding mode of its own."""
    assert "mul.rn.f64" in ptx_of("rank")
    assert not re.search(r"(fma|mad)\S*\.f64|mul\.f64", ptx_of("rank"))


@pytest.mark.parametrize("writable", [True, False])
def test_kernels_come_from_the_cache_and_work_without_one(gpu, ptx_of, monkeypatch, tmp_path, writable):
    from prosknn.gpu_kernels import compiling

    ptx, compiled = ptx_of("warp_survivors"), []
    monkeypatch.setattr(compiling, "numba_ptx", lambda *given: compiled.append(given) or ptx)
    (tmp_path / "file").touch()
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path / ("cache" if writable else "file/cache")))
    for _ in range(2):
        assert gpu.feeder.call(lambda: compiling.load_numba_kernel("warp_survivors", gpu.capability))
    assert len(compiled) == (1 if writable else 2)
