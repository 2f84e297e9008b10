"""The most multiply-adds a second that the scan's own instruction reaches on this machine, with no memory traffic."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from prosknn.cpu_kernels.dot_paths import DOT
from prosknn.cpu_kernels.target import PATH
from prosknn.cpu_kernels.vector_ir import F32, I8, I16, I32, Emitter, Pointer, Value, Variable, vector_code

_CHAINS = 12  # independent sums, enough to hide the instruction's latency
_STEPS = 200_000_000


@vector_code()
def _spin(emit: Emitter, data: Pointer, steps: Value) -> None:
    element = {"vnni": I32, "portable": F32}.get(PATH, I16)
    operand = data.load(DOT.lanes)
    sums = [Variable((data + chain).load(DOT.lanes).view(element)) for chain in range(_CHAINS)]
    with emit.loop(0, steps):
        for total in sums:
            if PATH == "vnni":
                total.value = DOT.vpdpbusd(emit, total.value, operand.view(I8), operand.view(I8))
            elif PATH == "portable":
                total.value = operand.view(F32).multiply_add(operand.view(F32), total.value)
            else:  # each product feeds on its sum, or LLVM would hoist it out of the loop
                total.value += DOT.byte_products(emit, total.value.view(I8), operand.view(I8))
    for chain, total in enumerate(sums):
        (data + chain * DOT.lanes).store(total.value.view(I32))


@numba.njit(nogil=True)
def _run(data: np.ndarray) -> None:
    _spin(data, _STEPS)


def spin(threads: int) -> int:
    """Run the instruction on every thread for about a second, and return the multiply-adds done."""
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(_run, np.zeros((threads, 1024), np.int32)))
    return threads * _STEPS * _CHAINS * DOT.lanes * (1 if PATH == "portable" else 4)
