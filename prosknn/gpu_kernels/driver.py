"""What can be known about CUDA without starting it, and so without spoiling a later fork."""

import ctypes
import os
from functools import cache
from importlib.util import find_spec

from prosknn.errors import DeviceError


class NoGpuError(DeviceError):
    """There is no GPU, as opposed to one that cannot be used."""


@cache
def driver_version() -> tuple[int, int] | None:
    """The newest CUDA that the NVIDIA driver supports, or None if there is no driver."""
    try:
        library = ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return None
    version = ctypes.c_int()
    if library.cuDriverGetVersion(ctypes.byref(version)):  # a toolkit's stub library fails here
        return None
    return version.value // 1000, version.value % 1000 // 10


def why_no_device() -> str | None:
    """Why this process can have no GPU, whatever Python packages it has."""
    if driver_version() is None:
        return "no NVIDIA driver was found"
    if os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides every GPU"
    return None


def missing_packages() -> list[str]:
    return [name for name, module in (("CuPy", "cupy"), ("numba-cuda", "numba_cuda")) if not find_spec(module)]


def install_advice() -> str:
    version = driver_version()
    command = 'run `pip install ".[cuda{}]"` in prosknn\'s source folder'
    if version is None or version[0] < 12:
        return f"install an NVIDIA driver for CUDA 13 and {command.format(13)} (cuda12 with a driver for CUDA 12)"
    if version[0] == 12:
        return command.format(12)
    return f"{command.format(13)} (cuda12 for a GPU below compute capability 7.5)"


def advice_for_old_gpu(major: int) -> str:
    """For a GPU that the installed compilers no longer serve."""
    if major < 5:
        return "no CUDA that prosknn can use supports it, so use device 'cpu'"
    return (
        'CUDA 13 does not support it. In a new environment, run `pip install ".[cuda12]"` in prosknn\'s source folder'
    )


def installed_packages() -> dict[str, str]:
    """The version of each CUDA package that prosknn can use."""
    from importlib.metadata import PackageNotFoundError, version

    found = {}
    for name in ("cupy", "cupy-cuda12x", "cupy-cuda13x", "numba-cuda", "nvidia-cuda-nvrtc", "nvidia-cuda-nvrtc-cu12"):
        try:
            found[name] = version(name)
        except PackageNotFoundError:
            continue
    return found


def first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip()}".splitlines()[0].rstrip(".: ")
