"""What can be measured of the GPU path with no GPU, on the stand-in driver: `python -m benchmarks.gpu [PART...]`.

host          With a device that takes no time: the host's work that threads cannot share, and how full the tiles are.
auto          `auto` against `cpu`, with the stand-in as a very slow GPU.
instructions  The inner loops' instructions and the kernels' registers, for each architecture.
"""

import argparse
import ctypes
import threading
import time
from functools import partial
from unittest import mock

import numpy as np

from benchmarks.harness import load_dataset, machine, print_table
from prosknn.classifier.model import Model
from prosknn.scanning import Neighbours, padded
from prosknn.search import devices, loop
from prosknn.settings import Runtime, Settings
from tests.gpu_kernels import inspection, standin

RISKS, THREADS, REPEATS = (0.05, 0.01), (1, 8, 32), 2

# The profiling timer interrupts whichever thread is using the processor.
GIL_SAMPLER = r"""
#include <atomic>
#include <csignal>
#include <sys/time.h>
#include <unistd.h>
extern "C" int PyGILState_Check();
static std::atomic<long> samples, holding;
static int ignored_thread;
static void sample(int) { samples++, holding += gettid() != ignored_thread && PyGILState_Check(); }
extern "C" void start(int ignored) {
    samples = holding = 0, ignored_thread = ignored;
    itimerval often = {{0, 500}, {0, 500}};
    signal(SIGPROF, sample), setitimer(ITIMER_PROF, &often, nullptr);
}
extern "C" double stop() {
    itimerval never = {};
    return setitimer(ITIMER_PROF, &never, nullptr), (double)holding / samples;
}
"""


class Instant:
    """The GPU's whole host path runs, but its kernels do not. So the CPU's scanner supplies the answers."""

    def __init__(self, collection):
        self.gpu, self.cpu = devices.scanner_for(collection, "cuda"), devices.scanner_for(collection, "cpu")

    def start(self, queries, best):
        unused = Neighbours(*map(np.empty_like, best))
        on_gpu, on_cpu = self.gpu.start(queries, unused), self.cpu.start(queries, best)

        def scan(pairs):
            unused.squared[:], unused.ids[:] = best
            on_gpu(pairs)
            on_cpu(pairs)

        return scan


def fitted(name, rows, queries):
    data = load_dataset(name, rows, queries)
    model = Model.fit(data.X, data.y, Settings(n_neighbors=10, seed=0), Runtime("cpu"))
    return model, np.resize(data.queries, (queries, data.queries.shape[1]))  # a smaller set of queries is repeated


def processor_seconds(work, sampler, feeder):
    """For one run: in all, in the feeder, and with the GIL held by any other thread."""
    clocks = time.CLOCK_PROCESS_CPUTIME_ID, time.pthread_getcpuclockid(feeder.ident)
    sampler.start(feeder.native_id)
    began = np.array([*map(time.clock_gettime, clocks)])
    for _ in range(REPEATS):
        work()
    total, feeding = ([*map(time.clock_gettime, clocks)] - began) / REPEATS
    return total, feeding, total * sampler.stop()


def host_rows(driver, sampler, model, queries, risk):
    from prosknn.gpu_kernels import layout, planning

    plan, feeder = model.plan(queries, Runtime("cpu"), risk=risk, certify=False), devices.GPUS.open(0).feeder.thread
    scanner, cut, tiles = Instant(model.collection), planning.cut_tiles, []

    def recorded(*arguments):
        tiles.append((both := cut(*arguments))[0])
        return both

    measured = []
    with (
        mock.patch.object(loop, "scanner_for", return_value=scanner),
        mock.patch.object(planning, "cut_tiles", recorded),
    ):
        model.label(queries, plan, Runtime("cuda", max(THREADS)))  # fills the memory pools
        for threads in THREADS:
            tiles.clear()
            driver.take("zeroing_nanoseconds")
            label = partial(model.label, queries, plan, Runtime("cuda", threads))
            _, feeding, holding = processor_seconds(label, sampler, feeder)
            rows, pairs = np.concatenate(tiles)[:, [layout.ROWS, layout.PAIRS]].T.astype(np.int64)
            fill = (rows * pairs).sum() / (padded(rows, 32) * padded(pairs, 8)).sum()  # a warp skips empty fragments
            measured.append((threads, feeding - driver.count("zeroing_nanoseconds") / 1e9 / REPEATS, holding, fill))
    one_core, _, on_cpu = processor_seconds(partial(model.label, queries, plan, Runtime("cpu", 1)), sampler, feeder)
    for threads, feeding, holding, fill in measured:
        shares = (f"{seconds / one_core:.1%}" for seconds in (feeding, holding, feeding + holding, on_cpu))
        yield risk, threads, f"{one_core:.2f}", *shares, f"{fill:.0%}"


def host(driver, models):
    sampler = ctypes.PyDLL(standin.build(GIL_SAMPLER, "-O1"))
    sampler.stop.restype = ctypes.c_double
    driver.set(idle=1)
    for name, fit in models.items():
        header = [name, "Threads", "One core, s", "Feeder", "GIL", "Both", "GIL under cpu", "Tile fill"]
        print_table(header, [row for risk in RISKS for row in host_rows(driver, sampler, *fit, risk)])
    driver.set(idle=0)


def auto(driver, models):
    rows, lasting = [], set(threading.enumerate())
    for name, (model, queries) in models.items():
        for risk, batch in ((0.05, queries), (0, queries[: len(queries) // 100])):
            model.collection.scanners.clear()  # so that no earlier loss has rested the GPU
            devices.scanner_for(model.collection, "auto").start_gpu().join()
            plan, seconds = model.plan(batch, Runtime("cpu"), risk=risk, certify=False), {"auto": [], "cpu": []}
            model.label(batch, plan, Runtime("cpu"))
            for device in ("auto", "cpu") * 3:
                began = time.perf_counter()
                model.label(batch, plan, Runtime(device))
                seconds[device].append(time.perf_counter() - began)
            on_cpu = np.median(seconds["cpu"])
            ratios = (f"{one / on_cpu:.2f}" for one in (seconds["auto"][0], np.median(seconds["auto"])))
            rows.append((name, risk, f"{len(batch):,}", f"{on_cpu:.2f}", *ratios))
            driver.set(idle=1)  # so that the rounds which the GPU lost end at once
            driver.abandon_work()
            for thread in set(threading.enumerate()) - lasting:
                thread.join()
            driver.set(idle=0)
    print_table(["Data", "Risk", "Queries", "cpu, s", "auto / cpu, first call", "auto / cpu, median"], rows)


def instructions(driver, models):
    from prosknn.gpu_kernels import compiling

    feeder, names = devices.GPUS.open(0).feeder, list(compiling.NUMBA_KERNELS)
    ptx = feeder.call(lambda: {name: compiling.cached_ptx(name, 75).read_text() for name in names})
    rows = []
    for capability in inspection.ARCHITECTURES:
        logs = [inspection.code_scan(capability)[1], *(compiling.assemble(ptx[name], capability)[1] for name in names)]
        shares = " / ".join(f"{share:.3f}" for share in inspection.sass_per_multiply_add(capability))
        registers = " / ".join(str(inspection.registers(log)) for log in logs)
        rows.append((f"sm_{capability}", shares, registers, sum(map(inspection.spilled_bytes, logs))))
    kernels = " / ".join(["scan_codes", *names])
    print_table(["", "SASS a multiply-add, 8 / 16 / 24 / 32 queries", f"Registers: {kernels}", "Spilled bytes"], rows)
    for name in ("warp_survivors", "rank"):
        print(f"PTX instructions a DTW cell in {name}: {inspection.ptx_per_dtw_cell(ptx[name]):g}")


def main():
    parts = {part.__name__: part for part in (host, auto, instructions)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts), metavar="PART")
    parser.add_argument("--data", nargs="+", default=["cbf3", "fashion"])
    parser.add_argument("--rows", type=int, default=1_000_000, help="of generated data")
    parser.add_argument("--queries", type=int, default=100_000)
    options = parser.parse_args()
    driver = standin.install()
    driver.set(memory=16 * 2**30, nice=19)  # a real GPU would take no time from the CPU's threads
    devices.check_device("cuda")
    names = options.data if {"host", "auto"} & set(options.parts) else []
    models = {name: fitted(name, options.rows, options.queries) for name in names}
    print(machine())
    for part in options.parts:
        parts[part](driver, models)


if __name__ == "__main__":
    main()
