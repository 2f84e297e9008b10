"""A pytest plugin for a run on a forced CPU path: it checks the path, and stands in for VNNI where that is absent."""

import os

from prosknn.cpu_kernels import dot_paths, target
from prosknn.cpu_kernels.vector_ir import I32


class EmulatedVnni(dot_paths.Vnni):
    """The VNNI path with its one instruction spelled out as Intel's manual defines it."""

    def vpdpbusd(self, emit, total, unsigned, signed):
        products = (unsigned.to(I32) & 255) * signed.to(I32)
        return total + sum(products[range(byte, 64, 4)] for byte in range(4))


if os.environ["EXPECTED_CPU_PATH"] == "emulated vnni":
    dot_paths.DOT = EmulatedVnni()
else:
    assert os.environ["EXPECTED_CPU_PATH"] == target.PATH
