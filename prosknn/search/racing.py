"""`device="auto"`: the CPU never waits for the GPU.

Both give the same bits, so a round is offered to the GPU while its own thread scans it on the CPU, a piece at a
time. Whichever ends first has answered. A GPU that keeps losing is rested, so that offering costs next to nothing.
"""

import threading
import time
import warnings
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from prosknn.errors import DeviceError, FatalDeviceError
from prosknn.gpu_kernels.driver import NoGpuError, first_line
from prosknn.scanning import SKETCH, Neighbours, Pairs, Queries, Scanner

_START_SECONDS = 3.0  # of scanning on the CPU, before starting the GPU is worth its imports and its copy of the model
_SMALLEST_RACE, _SMALLEST_PIECE = 3e8, 5e7  # in the units of `Collection.row_cost`: about 3 and 0.5 ms
_PIECE_SHARE = 1 / 4  # of what the CPU has done, which bounds how late it notices that the GPU has won
_RACES_AT_ONCE = 8
_REST = 10  # times the seconds lost
_MOST_CREDIT = 1.0  # seconds saved, which may pay for later losses


def warn_of(error: DeviceError) -> None:
    warnings.warn(f"Scanning on the CPU (device 'cpu' silences this). {error}", RuntimeWarning, stacklevel=1)


class _Rival:
    """A block on the GPU. It has best rows of its own, as it may still be writing when the CPU has moved on."""

    def __init__(self, gpu: Scanner, queries: Queries, best: Neighbours) -> None:
        self.best = Neighbours(*map(np.empty_like, best))
        self.scan = gpu.start(queries, self.best)
        self.running = self.finished = self.lost = False


class RacingScanner:
    def __init__(self, cpu: Scanner, start_gpu: Callable[[], Scanner], leaf_rows: float, row_cost: float) -> None:
        self._cpu, self._start_gpu, self._leaf_rows, self._row_cost = cpu, start_gpu, leaf_rows, row_cost
        self._starter: threading.Thread | None = None
        self._late: threading.Thread | None = None  # of the last round that the GPU lost
        self._gpu: Scanner | None = None  # while it is ready and has not failed
        self._failures: list[DeviceError] = []  # not yet reported
        self._lock, self._races = threading.Lock(), threading.Semaphore(_RACES_AT_ONCE)
        self._busy = self._counted_until = self._credit = self._rest_until = 0.0

    def start(self, queries: Queries, best: Neighbours) -> Callable[[Pairs], None]:
        on_cpu = self._cpu.start(queries, best)
        pair_cost = self._leaf_rows * (queries.points.shape[1] if queries.precision == SKETCH else self._row_cost)
        rival_on: Callable[..., _Rival] = cache(partial(_Rival, queries=queries, best=best))

        def scan(pairs: Pairs) -> None:
            gpu, began = self._gpu, time.monotonic()
            if len(pairs.queries) * pair_cost < _SMALLEST_RACE:
                on_cpu(pairs)
            elif gpu and not self._resting(began) and not rival_on(gpu).running and self._races.acquire(False):
                self._race(on_cpu, rival_on(gpu), best, pairs, _SMALLEST_PIECE / pair_cost)
            else:
                on_cpu(pairs)
                self._count_towards_start(began)
            if self._failures:
                self._report_failure()

        return scan

    def start_gpu(self) -> threading.Thread:
        """In the background, once. An exit waits for it, as a process must not end inside a compiler."""
        with self._lock:
            if not self._starter:
                self._starter = threading.Thread(target=self._guarded, args=(self._prepare,), daemon=False)
                self._starter.start()
            return self._starter

    def _resting(self, now: float) -> bool:
        return now < self._rest_until or bool(self._late and self._late.is_alive())

    def _prepare(self) -> None:
        self._gpu = self._start_gpu()

    def _count_towards_start(self, began: float) -> None:
        with self._lock:  # time in which several threads scanned counts once
            now = time.monotonic()
            self._busy, self._counted_until = self._busy + now - max(began, self._counted_until), now
        if self._busy >= _START_SECONDS:
            self.start_gpu()

    def _race(
        self, on_cpu: Callable[[Pairs], None], rival: _Rival, best: Neighbours, pairs: Pairs, fewest: float
    ) -> None:
        began, done, total = time.monotonic(), 0, len(pairs.queries)
        rival.best.squared[:], rival.best.ids[:] = best
        rival.running, rival.finished, rival.lost = True, False, False
        thread = threading.Thread(target=self._run_rival, args=(rival, pairs), daemon=True)
        thread.start()
        while done < total and not rival.finished:
            stop = min(total, done + 1 + int(max(fewest, done * _PIECE_SHARE)))
            on_cpu(Pairs(np.clip(pairs.starts, done, stop) - done, pairs.queries[done:stop]))
            done = stop
        rival.lost = done == total
        if rival.lost:
            self._late = thread
        else:
            best.squared[:], best.ids[:] = rival.best
            self._settle((time.monotonic() - began) * (total - done) / max(done, 1))

    def _run_rival(self, rival: _Rival, pairs: Pairs) -> None:
        began = time.monotonic()
        rival.finished = self._guarded(partial(rival.scan, pairs))
        if rival.lost:
            self._settle(began - time.monotonic())
        rival.running = False
        self._races.release()

    def _settle(self, saved: float) -> None:
        with self._lock:
            balance = self._credit + saved
            self._credit = min(max(balance, 0), _MOST_CREDIT)
            if balance < 0:
                self._rest_until = max(self._rest_until, time.monotonic() - _REST * balance)

    def _guarded(self, work: Callable[[], None]) -> bool:
        """Whether it succeeded. After the GPU's first failure the CPU goes on alone."""
        try:
            work()
        except NoGpuError:
            return False
        except Exception as error:
            # A device that was spoilt before this model came to it has been reported already.
            kind = FatalDeviceError if isinstance(error, FatalDeviceError) and self._gpu else DeviceError
            self._failures.append(kind(str(error) if isinstance(error, DeviceError) else f"{first_line(error)}."))
            self._gpu = None
            return False
        return True

    def _report_failure(self) -> None:
        """A fatal error is raised, once, so that a worker replaces its process and has its GPU again."""
        with self._lock:
            failures, self._failures = self._failures, []
        for error in failures[:1]:
            warn_of(error)
            if isinstance(error, FatalDeviceError):
                raise error
