"""The DTW kernels give the oracle's answers at the vector widths of other CPUs. Each needs a process of its own."""

from concurrent.futures import ThreadPoolExecutor

from tests.support import run_python

# The scanner alone, on one leaf, so that little else is compiled.
CHECK = """
import sys
import numpy as np
from prosknn.cpu_kernels import target
target.FEATURES = target.FEATURES | set(sys.argv[2:])
from prosknn.cpu_kernels.dtw.lanes import LANES
from prosknn.cpu_kernels.dtw.scanner import WarpingScanner
from prosknn.scanning import NO_ROW, Leaves, Neighbours, Pairs, Queries, Rows, padded
from tests import naive
from tests.series_cases import series
from tests.index.test_bounds import plain_envelopes

assert LANES == int(sys.argv[1])
for kind, channels, length, radius in [("walks", 1, 70, 5), ("noise", 1, 33, 32), ("smooth", 3, 37, 2)]:
    X, Q = np.split(series(kind, 508, (channels, length)), [500])
    width = channels * length
    planes = np.zeros((3, 8, padded(width, 16)), np.float32)
    planes[:, :, :width] = np.reshape([Q, *plain_envelopes(Q, radius)], (3, 8, width))
    rest = np.full(8, 1e-4), np.zeros(8, bool), np.full(8, NO_ROW, np.int32), planes[1:].swapaxes(0, 1).copy()
    values = Q.reshape(8, width), np.empty((8, 0), np.float32)
    queries, best = Queries(*values, planes[0], 1.01, *rest), Neighbours.empty(8, 5)
    rows = Rows(X.reshape(500, width), np.empty((500, 0, 2)), np.arange(500, dtype=np.int32), np.array([0, 500]))
    scanner = WarpingScanner(Leaves(rows, "dtw", channels, radius), np.zeros(width), 1.0)
    scanner.start(queries, best)(Pairs(np.array([0, 8]), np.arange(8, dtype=np.int32)))
    distances, ids = naive.kneighbors(X, Q, 5, metric="dtw", radius=radius)
    np.testing.assert_array_equal(best.ids, ids)
    np.testing.assert_array_equal(np.sqrt(best.squared), distances)
"""


def test_the_scanner_equals_the_oracle_to_the_bit_at_128_and_512_bits(tmp_path):
    def check(cpu, lanes, *features):
        return run_python("-c", CHECK, lanes, *features, env={**cpu, "NUMBA_CACHE_DIR": str(tmp_path / str(lanes))})

    with ThreadPoolExecutor() as pool:
        narrow = pool.submit(check, {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}, 16)
        wide = pool.submit(check, {}, 64, "avx512f")  # AVX-512's lanes, split into this CPU's registers
    for run in (narrow.result(), wide.result()):
        assert run.returncode == 0, run.stderr
