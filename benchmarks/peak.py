"""Exact search's multiply-adds a second, against the scan's own instruction in a loop with no memory traffic."""

import argparse
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from benchmarks.harness import THREADS, Runner, load_dataset, machine, take_turns
from prosknn import ProgressiveIndex
from prosknn.cpu_kernels.dot_paths import DOT
from prosknn.cpu_kernels.target import PATH
from prosknn.cpu_kernels.vector_ir import F32, I8, I16, I32, Emitter, Pointer, Value, Variable, vector_code

_CHAINS = 12  # independent sums, enough to hide the instruction's latency
_STEPS = 200_000_000
_NEIGHBOURS = 10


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="of CBF3")
    parser.add_argument("--queries", type=int, default=2000)
    options = parser.parse_args()
    X, _, queries, _ = load_dataset("cbf3", options.rows, options.queries)
    index = ProgressiveIndex(device="cpu", random_state=0).fit(X)
    scanned = int(index.search(queries, _NEIGHBOURS).rows_scanned.sum())
    search = Runner(lambda _: index.search(queries, _NEIGHBOURS), scanned * X.shape[1])
    peak = Runner(lambda _: spin(THREADS), spin(THREADS))
    take_turns([search, peak], budget=10)
    share, lowest, highest = search.against(peak)
    print(machine())
    print(f"{search.rate / 1e9:.0f} G multiply-adds a second: {share:.0%} ({lowest:.0%}-{highest:.0%}) of the peak.")


if __name__ == "__main__":
    main()
