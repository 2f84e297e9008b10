"""The GPU scanner, for every metric: what stays on the device, and what gives way when its memory runs out.

The best rows on the host change only once a query's round is complete. So a round that fails can always be
scanned again: with less memory, or on the CPU.
"""

from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from prosknn.cpu_kernels.codes import rounding_allowance
from prosknn.errors import DeviceError
from prosknn.gpu_kernels.device import Device
from prosknn.gpu_kernels.layout import DeviceRows, Measure
from prosknn.gpu_kernels.loading import RowLoader
from prosknn.gpu_kernels.passes import Uploaded, run_passes, upload_best, upload_queries
from prosknn.gpu_kernels.planning import Pass, Room, plan_passes, select
from prosknn.scanning import Leaves, Neighbours, Pairs, Queries

_LARGEST_WORKSPACE, _SMALLEST_WORKSPACE = 2**30, 2**12
_WORKSPACES = 6  # the table, the queries, DTW bands and streamed rows may each fill one; two are spare
_RESIDENT_SHARE = 0.8  # of the free memory
_RESIDENT_RATIO = 256  # rows that leave a workspace this many times smaller than themselves are better streamed


class Budget(NamedTuple):
    workspace: int  # bytes, a power of two
    resident: bool  # whether all the rows stay on the device
    products: bool  # whether dense rounds use a matrix product


class _Block:
    def __init__(self, queries: Queries, best: Neighbours) -> None:
        self.queries, self.best, self.size = queries, best, len(best.ids)
        arrays = (queries.values, queries.points, queries.envelopes, queries.points, *best)
        self.query_bytes = sum(array[:1].nbytes for array in arrays) + 64


class GpuScanner:
    def __init__(self, device: Device, leaves: Leaves, budget: Budget | None = None) -> None:
        """Nothing reaches the device before the first round. Without a `budget`, the memory free then decides."""
        self._device, self._leaf_starts = device, leaves.rows.leaf_starts
        self._loader = RowLoader(device, leaves)
        self._model_bytes = self._loader.row_bytes * len(leaves.rows.ids)
        width, warped = leaves.rows.values.shape[1], leaves.metric == "dtw"
        kept = np.float32(1 - rounding_allowance(2 * width))  # a warping path has up to twice as many terms
        shape = (int(leaves.channels), width // int(leaves.channels), int(leaves.radius))
        self._measure = Measure(leaves.metric == "cosine", warped, *shape, kept)
        # These three change only while the device is in use.
        self.budget = budget
        self._resident: DeviceRows | None = None
        self._uploaded: WeakKeyDictionary[_Block, Uploaded] = WeakKeyDictionary()

    def start(self, queries: Queries, best: Neighbours) -> Callable[[Pairs], None]:
        block = _Block(queries.widened(), best)
        return lambda pairs: self._scan(block, pairs)

    def _scan(self, block: _Block, pairs: Pairs) -> None:
        waiting = np.flatnonzero(np.bincount(pairs.queries))
        found = Neighbours(block.best.squared[waiting], block.best.ids[waiting])
        done = 0
        while done < len(waiting):
            budget = self.budget
            try:
                if budget is None:
                    self._choose_budget()
                    continue
                some = slice(done, done + max(1, budget.workspace // block.query_bytes))
                if scanned := self._scan_some(block, pairs, waiting[some], budget):
                    found.squared[some], found.ids[some] = scanned
                    done = some.stop
                continue
            except MemoryError:
                pass  # out here the traceback has let go of the attempt's arrays
            self._shrink(budget)
        block.best.squared[waiting], block.best.ids[waiting] = found

    def _scan_some(self, block: _Block, pairs: Pairs, chosen: np.ndarray, budget: Budget) -> Neighbours | None:
        """The best rows of the chosen queries after this round, or None if another thread changed the budget."""
        device, queries = self._device, block.queries
        room = Room(budget.workspace // 4, None if budget.resident else self._streamed_rows(budget))
        # Planned before taking the device, which meanwhile serves other threads.
        own = select(pairs, chosen, block.size)
        passes = list(plan_passes(own, len(chosen), self._leaf_starts, room, budget.products))
        with device.in_use():
            if budget is not self.budget:
                return None
            if budget.resident and self._resident is None:
                self._resident = self._loader.load(np.array([[0, self._leaf_starts[-1]]]))
                self._loader.release_buffer()
            if block.size * block.query_bytes > budget.workspace:
                uploaded, places = upload_queries(device, queries, chosen), np.arange(len(chosen))
            else:
                if block not in self._uploaded:
                    self._uploaded[block] = upload_queries(device, queries, slice(None))
                uploaded, places = self._uploaded[block], chosen
            best = upload_best(device, queries, block.best, chosen, places)
            run_passes(
                device,
                passes,
                self._rows_of,
                uploaded,
                lambda: queries.points[chosen],
                best,
                self._measure,
                budget.workspace,
            )
            return Neighbours(best.squared.get(), best.ids.get())

    def _streamed_rows(self, budget: Budget) -> int:
        return max(1, budget.workspace // self._loader.row_bytes)

    def _rows_of(self, one: Pass) -> DeviceRows:
        return self._resident or self._loader.load(one.ranges)

    def _choose_budget(self) -> None:
        with self._device.in_use():
            if self.budget is None:
                products = not self._measure.warped and self._device.why_no_products is None
                free = self._device.free_bytes()
                resident = self._model_bytes <= _RESIDENT_SHARE * free
                self.budget = Budget(_workspace(free - resident * self._model_bytes), resident, products)

    def _shrink(self, failed: Budget | None) -> None:
        """Halve the workspace; stream the rows if they are what does not fit; give up when nothing is left."""
        full = DeviceError(f"{self._device.name} is out of memory. Free some, or use device 'cpu'.")
        if failed is None:
            raise full
        try:
            with self._device.in_use():
                if failed is not self.budget:
                    return
                smaller = failed.workspace // 2
                cramped = smaller < max(_SMALLEST_WORKSPACE, self._model_bytes // _RESIDENT_RATIO)
                stream = failed.resident and (cramped or self._resident is None)
                self._uploaded.clear()
                self._loader.release_buffer()
                if stream:
                    self._resident = None
                self._device.release_unused()
                if stream:
                    self.budget = Budget(_workspace(self._device.free_bytes()), False, failed.products)
                elif smaller >= _SMALLEST_WORKSPACE:
                    self.budget = failed._replace(workspace=smaller)
                else:
                    self.budget = None  # a later search starts afresh
                    raise full
        except MemoryError:
            raise full from None


def _workspace(free: int) -> int:
    share = min(max(free // _WORKSPACES, _SMALLEST_WORKSPACE), _LARGEST_WORKSPACE)
    return 1 << (share.bit_length() - 1)
