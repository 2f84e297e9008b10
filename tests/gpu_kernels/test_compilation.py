"""The kernels through numba-cuda's real dispatcher and NVIDIA's real compilers. Only the driver is missing."""

import contextlib
import ctypes
import re
import warnings
from types import SimpleNamespace

import numpy as np
import pytest

from prosknn.search import devices
from tests.gpu_kernels.machines import install_machine, need_cuda_packages
from tests.gpu_kernels.rounds import after_rounds, collect

ARCHITECTURES = [(7, 5, ""), (8, 0, ""), (9, 0, "a"), (10, 0, "a"), (12, 0, "a")]  # as numba-cuda names them
KERNELS = ["bound_tiles", "bound_warped", "rank float32", "rank float64"]
MOST_REGISTERS, MOST_SHARED_BYTES = 168, 13_000  # five blocks or more then fit on any of their multiprocessors


def launch_all_kernels(patch, cache_folder):
    """Scan every kind of model with freshly made kernels, and note what numba would hand to the driver."""
    from numba import config
    from numba.cuda import as_cuda_array, codegen, dispatcher
    from numba.cuda.cudadrv import devices as contexts
    from numba.cuda.cudadrv import driver

    from prosknn.gpu_kernels import compiling, filters, ranking

    def as_numba_array(data):
        return as_cuda_array(SimpleNamespace(__cuda_array_interface__=data.__array_interface__), sync=False)

    def load(library):
        library.get_cubin()
        return SimpleNamespace(kernel=library, module=SimpleNamespace(initialized=True))

    machine, launches, kernels = install_machine(patch, as_numba_array), [], {}
    context = SimpleNamespace(device=SimpleNamespace(compute_capability=ARCHITECTURES[0][:2], id=0))
    patch.setattr(contexts._runtime, "get_or_create_context", lambda number: context)
    patch.setattr(contexts._runtime, "ensure_context", contextlib.nullcontext)
    patch.setattr(dispatcher, "get_current_device", lambda: context.device)
    patch.setattr(driver, "_to_core_stream", lambda stream: stream)
    patch.setattr(codegen.CUDACodeLibrary, "get_cufunc", load)
    patch.setattr(dispatcher, "LaunchConfig", SimpleNamespace)
    patch.setattr(dispatcher, "launch", lambda stream, shape, library, *given: launches.append((library, given)))
    patch.setattr(config, "CACHE_DIR", str(cache_folder))
    for module in (filters, ranking):
        for name, value in list(vars(module).items()):
            if isinstance(value, dispatcher.CUDADispatcher) and not value.targetoptions.get("device"):
                kernels[name] = compiling.kernel(value.py_func)
                patch.setattr(module, name, kernels[name])

    # Arrays of one row or one column are both C- and Fortran-ordered, and must not make new signatures.
    for shape, k, settings in [((9, 1), 1, {}), ((9, 4), 2, {"metric": "cosine"}), ((9, 2, 3), 2, {"metric": "dtw"})]:
        for dtype in (np.float32, np.float64):
            X = np.random.default_rng(0).normal(size=shape).astype(dtype)
            collection = collect(X, **settings)
            after_rounds(devices.scanner_for(collection, "cuda"), collection, X[:k], k, [np.ones((k, 1), bool)])
    assert machine.bytes["down"]
    return SimpleNamespace(kernels=kernels, launches=launches)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    need_cuda_packages()
    folder = tmp_path_factory.mktemp("kernels")
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        first = launch_all_kernels(patch, folder)
    libraries = {}
    for name, kernel in first.kernels.items():
        for signature, compiled in kernel.overloads.items():
            title = f"rank {signature[0].types[1].dtype}" if name == "rank" else name
            assert title not in libraries, f"{title} was compiled twice"
            libraries[title] = compiled._codelibrary
    return SimpleNamespace(libraries=libraries, launches=first.launches, folder=folder, warnings=heard)


def assemble(ptx, architecture):
    from cuda.bindings import nvjitlink

    options = ["-arch=sm_{}{}{}".format(*architecture), "-verbose", "-Xptxas=-v", "-no-cache"]
    linker = nvjitlink.create(len(options), options)
    try:
        nvjitlink.add_data(linker, nvjitlink.InputType.PTX, ptx.encode(), len(ptx.encode()), "kernel.ptx")
        nvjitlink.complete(linker)
        assert nvjitlink.get_linked_cubin_size(linker) > 0
        log = bytearray(nvjitlink.get_info_log_size(linker))
        nvjitlink.get_info_log(linker, log)
    finally:
        nvjitlink.destroy(linker)
    return log.decode()


def test_every_kind_of_model_is_served_by_the_same_four_kernels(built):
    assert sorted(built.libraries) == KERNELS


@pytest.mark.parametrize("architecture", ARCHITECTURES, ids=lambda cc: f"sm_{cc[0]}{cc[1]}")
@pytest.mark.parametrize("name", KERNELS)
def test_kernels_compile_without_spills(built, name, architecture):
    ptx = built.libraries[name].get_asm_str(cc=architecture)
    log = assemble(ptx, architecture)
    assert set(re.findall(r"(\d+) bytes (?:stack frame|spill stores|spill loads)", log)) == {"0"}, log
    assert int(re.search(r"Used (\d+) registers", log)[1]) <= MOST_REGISTERS, log
    assert int(re.search(r"(\d+) bytes smem", log)[1]) <= MOST_SHARED_BYTES, log
    if name.startswith("bound"):
        assert ".f64" not in ptx
    else:  # the assembler may fuse a product with no rounding mode of its own
        assert "mul.rn.f64" in ptx
        assert not re.search(r"(fma|mad)\S*\.f64|mul\.f64", ptx)


def test_launches_pass_what_the_kernels_declare(built):
    assert built.launches
    for library, arguments in built.launches:
        declared = re.search(r"\.entry [^(]+\(([^)]*)\)", library.get_asm_str(cc=ARCHITECTURES[0]))[1]
        widths = [int(bits) // 8 for bits in re.findall(r"\.param \.[a-z](\d+)", declared)]
        plain = {int: 8, bool: 1}  # as cuda.core passes them
        assert [plain.get(type(value)) or ctypes.sizeof(value) for value in arguments] == widths


def test_a_second_process_would_load_the_kernels_from_disk(built, monkeypatch):
    again = launch_all_kernels(monkeypatch, built.folder)
    assert sum(sum(kernel.stats.cache_hits.values()) for kernel in again.kernels.values()) == len(KERNELS)


def test_compiling_and_launching_warn_of_nothing(built):
    assert [str(warning.message) for warning in built.warnings if "numba" in warning.category.__module__] == []
