"""Fit and classify a collection larger than the limit on private memory, through the real commands. Linux only.

    python -m benchmarks.scale [--rows 10000000] [--queries 1000000] [--index auto] [--folder FOLDER]

The full size needs about 20 GB of disk.
"""

import argparse
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness import machine, print_table
from prosknn.evaluation.generators import cbf

LENGTH, BLOCK_ROWS = 128, 50_000
POLL_SECONDS = 0.01


class Run(NamedTuple):
    seconds: float
    resident: int  # peak private memory in use (RssAnon), in KiB
    reserved: int  # peak of what RLIMIT_DATA counts (VmData), in KiB


def generate(folder: Path, name: str, rows: int, seed: int) -> None:
    labels = []
    with (folder / f"{name}.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": (rows, LENGTH)})
        for start in range(0, rows, BLOCK_ROWS):
            X, y = cbf(min(BLOCK_ROWS, rows - start), 3.0, seed=seed * 10**10 + start)
            file.write(X.astype("<f4").tobytes())
            labels.append(y)
    np.save(folder / f"{name}-labels.npy", np.concatenate(labels))


def run(command: str, folder: Path, limit: int) -> Run:
    print(f"$ prosknn {command}", file=sys.stderr, flush=True)
    started, peaks = time.perf_counter(), {"RssAnon": 0, "VmData": 0}
    with subprocess.Popen([sys.executable, "-m", "prosknn", *command.split()], cwd=folder) as process:
        resource.prlimit(process.pid, resource.RLIMIT_DATA, (limit, limit))
        while process.poll() is None:
            for name, size in re.findall(r"(RssAnon|VmData):\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text()):
                peaks[name] = max(peaks[name], int(size))
            time.sleep(POLL_SECONDS)
    if process.returncode:
        raise SystemExit(f"The command failed with status {process.returncode}.")
    return Run(time.perf_counter() - started, peaks["RssAnon"], peaks["VmData"])


def measure(folder: Path, rows: int, queries: int, index: str, limit: int) -> None:
    def fit(name: str, count: int) -> Run:
        generate(folder, name, count, seed=0)
        result = run(
            f"fit {name}.npy --labels {name}-labels.npy -k 10 --index {index} --seed 0 -o model", folder, limit
        )
        (folder / f"{name}.npy").unlink()
        return result

    def classify(count: int) -> Run:
        generate(folder, "queries", count, seed=1)
        return run("classify model queries.npy --labels queries-labels.npy --seed 0 -o labels.csv", folder, limit)

    fit("warm-up", 20_000)  # compiles the kernels
    classify(5000)
    small_fit, few, many = fit("small", rows // 10), classify(queries // 10), classify(queries)
    shutil.rmtree(folder / "model")
    large_fit, on_large = fit("large", rows), classify(queries // 100)
    runs = [
        ("fit", rows // 10, None, small_fit),
        ("fit", rows, None, large_fit),
        ("classify", rows // 10, queries // 10, few),
        ("classify", rows // 10, queries, many),
        ("classify", rows, queries // 100, on_large),
    ]
    print_table(
        ["Command", "Rows", "Queries", "Seconds", "Peak private memory, MiB", "Peak counted by the limit, MiB"],
        [
            [name, f"{size:,}", f"{count:,}" if count else "", f"{r.seconds:.1f}", r.resident >> 10, r.reserved >> 10]
            for name, size, count, r in runs
        ],
    )
    print(f"\nTen times the rows take {large_fit.seconds / small_fit.seconds:.1f} times as long to fit.")
    print(f"Ten times the queries take {many.resident / few.resident:.2f} times the private memory.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--queries", type=int, default=1_000_000)
    parser.add_argument("--index", default="auto")
    parser.add_argument("--limit", type=float, default=3, help="RLIMIT_DATA, in GiB")
    parser.add_argument("--folder", type=Path, default=Path())
    arguments = parser.parse_args()
    print(f"{machine()}; CBF3 of length {LENGTH}, k = 10, RLIMIT_DATA {arguments.limit:g} GiB\n", flush=True)
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        measure(Path(folder), arguments.rows, arguments.queries, arguments.index, int(arguments.limit * 2**30))


if __name__ == "__main__":
    main()
