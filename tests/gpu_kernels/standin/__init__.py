"""A stand-in for NVIDIA's driver, which executes the real kernels on the CPU under the real CuPy.

`libcuda.cpp` has the entry points. A module's PTX is translated to C++ (`translation`, `instructions`) and run a
fiber to a thread (`execution.h`), with every access checked for its address and for races (`races.h`). Work is held
back as long as CUDA allows (`streams.h`), and fresh memory is poisoned. It shows nothing about SASS or speed.

It needs Linux on x86-64, g++ and nm.
"""

import ctypes
import hashlib
import os
import platform
import re
import shutil
import struct
import subprocess
import sys
import traceback
from functools import cache
from pathlib import Path

from tests.gpu_kernels.standin.translation import translate

HERE = Path(__file__).parent
BUILT = HERE.parents[2] / "build" / "standin"
STARTUP = HERE / "startup"  # on PYTHONPATH, it installs the stand-in, with the settings in STANDIN

DEFAULTS = {
    "devices": 2,
    "capability_0": 75,
    "capability_1": 80,
    "capability_2": 70,
    "memory": 2**30,  # of each device
    "overstated": 0,  # bytes that are reported as free, but cannot be had
    "busy_0": 0,  # the device refuses a context, as when another process has it to itself
    "reverse": 0,  # blocks, warps and lanes run from the last to the first
    "idle": 0,  # a device that takes no time: kernels are skipped
    "nice": 0,  # of the thread that plays the devices, if set before its first work
    "next_launch_fails": 0,  # with this status
}


def why_unavailable():
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        return "the stand-in driver needs Linux on x86-64"
    return None if shutil.which("g++") and shutil.which("nm") else "the stand-in driver needs g++ and nm"


class StandIn:
    def __init__(self, library):
        self._library = library
        library.standin_count.restype, library.standin_take_fault.restype = ctypes.c_long, ctypes.c_char_p
        self._callback = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p)(self._load)
        library.standin_translate_with(self._callback)
        self.set(**DEFAULTS)

    def set(self, **settings):
        for name, value in settings.items():
            assert name in DEFAULTS, name
            self._library.standin_set(name.encode(), ctypes.c_long(value))

    def count(self, name):
        return self._library.standin_count(name.encode(), False)

    def take(self, *names):
        """These counters, which then start again from 0."""
        return [self._library.standin_count(name.encode(), True) for name in names]

    def take_fault(self):
        """What a kernel did wrong, or "". The devices work again afterwards."""
        return self._library.standin_take_fault().decode()

    def abandon_work(self):
        """End all that is queued or running, with whatever it has written so far."""
        self._library.standin_abandon_work()

    def _load(self, image):
        """`image` is PTX, or the path of a cubin. A cubin holds no PTX, but prosknn keeps that beside it."""
        try:
            ptx = image.decode()
            if ptx.endswith(".cubin"):
                ptx = Path(ptx).with_suffix("").with_suffix(".ptx").read_text()
            return ctypes.addressof(_library_for(ptx))
        except Exception:  # it cannot pass through C
            traceback.print_exc()
            return None


@cache
def _library_for(ptx):
    return ctypes.create_string_buffer(bytes(build(translate(ptx), "-Og")))


@cache
def install():
    """Make the stand-in this process's driver, for good."""
    from prosknn.gpu_kernels import driver

    assert "cupy.cuda.compiler" not in sys.modules, "CuPy was imported before the stand-in"
    os.environ |= {"CUPY_COMPILE_WITH_PTX": "1", "CUPY_CACHE_DIR": str(BUILT / "kernels")}
    os.environ.pop("CUDA_VISIBLE_DEVICES", None)
    # With this soname, whoever asks for the driver gets the library that is loaded already.
    library = ctypes.CDLL(build((HERE / "libcuda.cpp").read_text(), "-O2", "-Wl,-soname,libcuda.so.1"))
    standin = StandIn(library)
    _replace_runtime(library)
    driver.driver_version.cache_clear()
    return standin


def build(source, *flags):
    """The path of a shared library, from C++."""
    headers = [path.read_text() for path in sorted(HERE.glob("*.h"))]
    target = BUILT / (hashlib.sha1(repr((source, flags, headers)).encode()).hexdigest() + ".so")
    if not target.exists():
        BUILT.mkdir(parents=True, exist_ok=True)
        partial = target.with_suffix(f".{os.getpid()}")
        # PTX rounds each operation, wraps its integers and reads memory as any type.
        semantics = ("-ffp-contract=off", "-fwrapv", "-fno-strict-aliasing")
        command = ["g++", "-std=c++20", "-shared", "-fPIC", "-Wl,-Bsymbolic", f"-I{HERE}", *semantics, *flags]
        subprocess.run([*command, "-xc++", "-", "-o", partial], input=source.encode(), check=True)
        partial.replace(target)
    return target


def _replace_runtime(library):
    """CUDA's runtime speaks to the driver through private tables, so it is replaced as well."""
    from cuda.bindings import cyruntime

    def replacement(name):
        return ctypes.cast(getattr(library, "standin_" + name, None), ctypes.c_void_p).value

    # CuPy 14.3 takes the runtime from this table.
    for name, capsule in cyruntime.__pyx_capi__.items():
        if address := replacement(name):
            ctypes.pythonapi.PyCapsule_SetPointer(ctypes.py_object(capsule), ctypes.c_void_p(address))

    # CuPy 14.2 links it statically, so each function gets a jump to ours, in this process's memory.
    from cupy_backends.cuda.api import runtime

    path, page = os.path.realpath(runtime.__file__), os.sysconf("SC_PAGE_SIZE")
    mappings = Path("/proc/self/maps").read_text().splitlines()
    base = min(int(line.partition("-")[0], 16) for line in mappings if line.endswith(path))
    symbols = subprocess.run(["nm", path], capture_output=True, text=True).stdout
    for offset, name in re.findall(r"(\w+) t (cuda[A-Z]\w+)", symbols):
        if address := replacement(name):
            start, read_write_execute = base + int(offset, 16), 7
            assert not ctypes.CDLL(None).mprotect(ctypes.c_void_p(start & -page), 2 * page, read_write_execute)
            jump = b"\x49\xbb" + struct.pack("Q", address) + b"\x41\xff\xe3"  # mov r11, address; jmp r11
            ctypes.memmove(start, jump, len(jump))
