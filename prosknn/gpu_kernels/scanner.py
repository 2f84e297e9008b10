"""The GPU scanner, for every metric."""

import weakref
from collections.abc import Callable
from functools import partial

import numpy as np

from prosknn.gpu_kernels.block import Block
from prosknn.gpu_kernels.device import Device
from prosknn.gpu_kernels.memory import ModelMemory
from prosknn.gpu_kernels.passes import Pass
from prosknn.gpu_kernels.planning import UNTRIED, Part
from prosknn.gpu_kernels.residency import Budget, Reference
from prosknn.scanning import Neighbours, Pairs, Queries


class GpuScanner:
    def __init__(self, device: Device, reference: Reference, budget: Budget | None = None) -> None:
        """Nothing reaches the device before the first round, or `memory.load`."""
        self.memory = ModelMemory(device, reference, budget)
        weakref.finalize(self, device.feeder.post, self.memory.release).atexit = False

    def start(self, queries: Queries, best: Neighbours) -> Callable[[Pairs], None]:
        return partial(self._scan, Block(self.memory.reference, queries, best))

    def _scan(self, block: Block, pairs: Pairs) -> None:
        parts = [Part(range(len(pairs.starts) - 1), np.full(len(block.best.ids), UNTRIED, np.int32))]
        while parts:
            loaded = self.memory.load()
            try:
                parts[-1:] = Pass(self.memory, loaded, block, pairs, parts[-1]).run()
                continue
            except MemoryError:
                pass  # out here the traceback has let go of the attempt's memory
            failed = loaded.budget
            del loaded
            self.memory.shrink(failed)
