"""One pass: what goes up, what is launched and what comes down.

The host's best rows change only after a pass has ended. So a pass that fails can always be run again.
"""

import numpy as np

from prosknn.cpu_kernels.scanner import FAR_ROUND
from prosknn.gpu_kernels import collecting, planning
from prosknn.gpu_kernels.block import STAYING, Block
from prosknn.gpu_kernels.device import Zero
from prosknn.gpu_kernels.launches import Shape, launches
from prosknn.gpu_kernels.layout import TILE_QUERIES
from prosknn.gpu_kernels.memory import Loaded, ModelMemory
from prosknn.gpu_kernels.planning import SURVIVOR_BYTES, Extent, Part, Slots
from prosknn.gpu_kernels.residency import Inputs, Residency
from prosknn.gpu_kernels.transfer import Blank, OnDevice, Transfer
from prosknn.scanning import SKETCH, Neighbours, Pairs

_BLOCKS_PER_MULTIPROCESSOR = 16
_MOST_PINNED_BYTES = 2**25  # for a pass's streamed leaves, and for the survivors that it sends down


class Pass:
    def __init__(self, memory: ModelMemory, loaded: Loaded, block: Block, pairs: Pairs, part: Part) -> None:
        self._memory, self._loaded, self._block, self._pairs, self._part = memory, loaded, block, pairs, part
        self._reference, residency = memory.reference, loaded.budget.residency
        self._streamed = residency == Residency.NOTHING
        if block.exact:
            self._on_host = not self._reference.warped and residency < Residency.EVERYTHING
        else:  # estimates need no values, except to tell a copy
            self._on_host = self._streamed or block.queries.without_copies

    def run(self) -> list[Part]:
        """Scan as much of the part as fits, or split it. Returns what is left."""
        reference, block, part, workspace = self._reference, self._block, self._part, self._loaded.budget.workspace
        extent = planning.measure(self._pairs, part, reference.rows.leaf_starts)
        if not extent.cells:
            return []
        pinned = min(workspace, _MOST_PINNED_BYTES)
        most_survivors = (pinned if self._on_host else workspace) // SURVIVOR_BYTES
        too_long = self._streamed and extent.leaf_rows * reference.streamed_row_bytes > pinned
        # LB_Keogh may leave any share of the rows. Cutting by query would leave too few to fill the device.
        if len(part.leaves) > 1 and (too_long or (reference.warped and extent.cells > most_survivors)):
            middle = len(part.leaves) // 2
            return [Part(leaves, part.needs.copy()) for leaves in (part.leaves[middle:], part.leaves[:middle])]

        query_bytes = block.query_bytes(self._on_host)
        kept = self._memory.admit(self._loaded, block, query_bytes * len(part.needs))
        # Spare room costs only memory, unless it has to be sent down.
        usual_room = 128 + 4 * block.k if self._on_host else 1024 + 16 * block.k
        limits = extent.cells if reference.warped else usual_room, most_survivors, workspace // query_bytes
        slots = planning.choose_slots(block.queries, block.best, part, extent, *limits)
        inputs, shape = self._plan(extent, slots)
        inputs |= block.inputs(slots.queries, kept, self._on_host)
        with self._memory.passes:
            outputs = self._launch(inputs, shape, int(slots.offsets[-1]), kept)
        again = self._collect(slots, outputs)
        return [part] if again or len(slots.queries) < np.count_nonzero(extent.query_rows) else []

    def _plan(self, extent: Extent, slots: Slots) -> tuple[Inputs, Shape]:
        reference, block, leaves, count = self._reference, self._block, self._part.leaves, len(slots.queries)
        places, inputs = reference.places, Inputs()
        if self._streamed:
            asked = leaves.start + np.flatnonzero(np.diff(self._pairs.starts[leaves.start : leaves.stop + 1]))
            places, inputs = reference.streamed(asked, sketch=block.queries.precision == SKETCH)
        starts = reference.rows.leaf_starts
        tiles, pair_slots = planning.cut_tiles(self._pairs, self._part, extent, slots, starts, places)
        inputs |= {"work_tiles": tiles, "pair_slots": pair_slots, "offsets": slots.offsets, "radii": slots.radii}
        if reference.sketch and block.exact and not self._streamed and len(pair_slots) >= FAR_ROUND * count:
            inputs["sketch_points"] = block.sketches(slots.queries)
        fitting = self._loaded.budget.workspace // (TILE_QUERIES * block.queries.points.shape[1])
        blocks = max(1, min(len(tiles), _BLOCKS_PER_MULTIPROCESSOR * self._memory.device.multiprocessors, fitting))
        longest = int(extent.query_rows.max()) if reference.warped else 0
        return inputs, Shape(len(tiles), blocks, count, longest, block.k, slots.unfilled)

    def _launch(
        self, inputs: Inputs, shape: Shape, room: int, kept: dict[str, OnDevice] | None
    ) -> dict[str, np.ndarray]:
        queries, neighbours = self._block.queries, (shape.slots, shape.k)
        counts = {"counts": Blank((shape.slots,), np.int32)}
        survivors = {"bounds": Blank((room,), np.float32), "survivors": Blank((room,), np.int32)}
        results = {"result_squared": Blank(neighbours, np.float64), "result_ids": Blank(neighbours, np.int32)}
        coded = (0,) if self._reference.warped else (shape.scan_blocks, TILE_QUERIES, queries.points.shape[1])
        scratch = {"coded_queries": Blank(coded, np.int8)}
        outputs, scratch = (counts | survivors, scratch) if self._on_host else (counts | results, scratch | survivors)

        # Taken out until the pass has ended, as a failure would leave the device's best rows half changed.
        earlier = {name: kept.pop(name) for name in list(kept)} if kept else {}
        transfer = Transfer(self._memory.device, inputs, outputs, scratch)
        at = self._loaded.arrays.addresses | {name: sent.addresses[name] for name, sent in earlier.items()}
        at |= transfer.addresses
        zero = Zero(at["counts"], counts["counts"].nbytes)
        found = transfer.run([zero, *launches(self._reference, queries, shape, at)], (self._loaded, earlier))
        if kept is not None:
            kept |= earlier | dict.fromkeys(STAYING & inputs.keys(), transfer.inputs)
        return found

    def _collect(self, slots: Slots, outputs: dict[str, np.ndarray]) -> int:
        """Returns how many slots must be scanned again."""
        block, needs, counts = self._block, self._part.needs, outputs["counts"]
        again = collecting.note_needs(slots.queries, slots.offsets, counts, needs)
        if self._on_host:
            survivors = slots.queries, slots.offsets, counts, outputs["bounds"], outputs["survivors"]
            cosine = self._reference.leaves.metric == "cosine"
            collecting.rank_on_host(self._reference.rows, cosine, block.queries, block.best, *survivors)
        else:
            results = Neighbours(outputs["result_squared"], outputs["result_ids"])
            collecting.take_results(slots.queries, needs, results, block.best, block.held)
        return again
