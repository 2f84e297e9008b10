"""One block of queries on the device, and its passes: what goes up, what stays and what comes down.

The host's best rows change only after a pass has ended. So a pass that fails can always be run again.
"""

import numpy as np

from prosknn.cpu_kernels.scanner import FAR_ROUND
from prosknn.gpu_kernels import collecting, planning
from prosknn.gpu_kernels.device import Device, Zero
from prosknn.gpu_kernels.launches import Shape, launches
from prosknn.gpu_kernels.layout import TILE_QUERIES
from prosknn.gpu_kernels.memory import Loaded, ModelMemory
from prosknn.gpu_kernels.planning import SURVIVOR_BYTES, Extent, Part, Slots
from prosknn.gpu_kernels.residency import Gather, Inputs, Reference, Residency
from prosknn.gpu_kernels.transfer import Blank, OnDevice, Transfer
from prosknn.scanning import Neighbours, Pairs, Queries

_BLOCKS_PER_MULTIPROCESSOR = 16
_PER_QUERY = ("points", "envelopes", "slack", "zero", "excluded")
_STAYING = {*_PER_QUERY, "query_values", "best_squared", "best_ids"}
_MOST_PINNED_BYTES = 2**25  # for a pass's streamed leaves, and for the survivors that it sends down


class Block:
    def __init__(
        self, device: Device, reference: Reference, memory: ModelMemory, queries: Queries, best: Neighbours
    ) -> None:
        self._device, self._reference, self._memory = device, reference, memory
        self._queries, self._best = queries.widened() if reference.warped else queries, best
        self._held = Neighbours(*map(np.empty_like, best))  # the device's best rows, if it has any
        self._sketches: np.ndarray | None = None

    def advance(self, loaded: Loaded, pairs: Pairs, part: Part) -> list[Part]:
        """Run a pass over as much of `part` as fits, or split it. Returns what is left."""
        reference, budget, k = self._reference, loaded.budget, self._best.ids.shape[1]
        extent = planning.measure(pairs, part, reference.rows.leaf_starts)
        if not extent.cells:
            return []
        on_host = not reference.warped and budget.residency < Residency.EVERYTHING
        pinned_room = min(budget.workspace, _MOST_PINNED_BYTES)
        most_survivors = (pinned_room if on_host else budget.workspace) // SURVIVOR_BYTES
        too_long = (
            budget.residency == Residency.NOTHING and extent.leaf_rows * reference.streamed_row_bytes > pinned_room
        )
        # LB_Keogh may leave any share of the rows. Cutting by query would leave too few to fill the device.
        if len(part.leaves) > 1 and (too_long or (reference.warped and extent.cells > most_survivors)):
            middle = len(part.leaves) // 2
            return [Part(leaves, part.needs.copy()) for leaves in (part.leaves[middle:], part.leaves[:middle])]

        arrays = self._query_arrays(on_host)
        query_bytes = sum(array[:1].nbytes for array in (*arrays.values(), *self._best))
        kept = self._memory.admit(loaded, self, query_bytes * len(part.needs))
        # Spare room costs only memory, unless it has to be sent down.
        usual_room = extent.cells if reference.warped else 128 + 4 * k if on_host else 1024 + 16 * k
        limits = usual_room, most_survivors, budget.workspace // query_bytes
        slots = planning.choose_slots(self._queries, self._best, part, extent, *limits)
        inputs, shape = self._plan(loaded, pairs, part, extent, slots)
        inputs |= self._query_inputs(arrays, slots, kept, on_host)
        with self._memory.passes:
            outputs = self._run(loaded, inputs, shape, int(slots.offsets[-1]), kept, on_host)

        counts, chosen = outputs["counts"], slots.queries
        again = collecting.note_needs(chosen, slots.offsets, counts, part.needs)
        if on_host:
            survivors = chosen, slots.offsets, counts, outputs["bounds"], outputs["survivors"]
            cosine = reference.leaves.metric == "cosine"
            collecting.rank_on_host(reference.rows, cosine, self._queries, self._best, *survivors)
        else:
            results = Neighbours(outputs["result_squared"], outputs["result_ids"])
            collecting.take_results(chosen, part.needs, results, self._best, self._held)
        return [part] if again or len(chosen) < np.count_nonzero(extent.query_rows) else []

    def _plan(self, loaded: Loaded, pairs: Pairs, part: Part, extent: Extent, slots: Slots) -> tuple[Inputs, Shape]:
        reference, count = self._reference, len(slots.queries)
        places, inputs = reference.places, Inputs()
        if loaded.budget.residency == Residency.NOTHING:
            asking = np.diff(pairs.starts[part.leaves.start : part.leaves.stop + 1])
            places, inputs = reference.streamed(part.leaves.start + np.flatnonzero(asking))
        tiles, pair_slots = planning.cut_tiles(pairs, part, extent, slots, reference.rows.leaf_starts, places)
        inputs |= {"work_tiles": tiles, "pair_slots": pair_slots, "offsets": slots.offsets, "radii": slots.radii}
        if reference.sketch and loaded.budget.residency > Residency.NOTHING and len(pair_slots) >= FAR_ROUND * count:
            inputs["sketch_points"] = self._sketched(slots.queries)
        most_blocks = loaded.budget.workspace // (TILE_QUERIES * self._queries.points.shape[1])
        blocks = max(1, min(len(tiles), _BLOCKS_PER_MULTIPROCESSOR * self._device.multiprocessors, most_blocks))
        longest = int(extent.query_rows.max()) if reference.warped else 0
        return inputs, Shape(len(tiles), blocks, count, longest, self._best.ids.shape[1], slots.unfilled)

    def _sketched(self, chosen: np.ndarray) -> Gather:
        """Made only for the queries that get as far as needing one."""
        assert self._reference.sketch
        projection, codes = self._reference.sketch
        if self._sketches is None:
            self._sketches = np.full((len(self._best.ids), codes.origins.shape[1]), np.nan, np.float32)
        if len(new := chosen[np.isnan(self._sketches[chosen, 0])]):
            self._sketches[new] = projection.shortened(self._queries.points[new])[0]
        return Gather(self._sketches, chosen)

    def _query_arrays(self, on_host: bool) -> dict[str, np.ndarray]:
        queries = self._queries
        if on_host:
            return {"points": queries.points}
        values = queries.narrow_values if queries.narrow_values.shape[1] else queries.values
        return {"query_values": values} | {name: getattr(queries, name) for name in _PER_QUERY}

    def _query_inputs(
        self, arrays: dict[str, np.ndarray], slots: Slots, kept: dict[str, OnDevice] | None, on_host: bool
    ) -> Inputs:
        """What the device lacks of the queries and their best rows."""
        chosen, best = (
            slots.queries,
            {} if on_host else {"best_squared": self._best.squared, "best_ids": self._best.ids},
        )
        if kept is None:
            own = Inputs((name, Gather(array, chosen)) for name, array in (arrays | best).items())
            return own | {"slot_queries": np.arange(len(chosen), dtype=np.int32)}
        inputs = Inputs(slot_queries=chosen)
        if "points" not in kept:
            inputs |= arrays
        # The caller may have changed them, as when the CPU scanned a round.
        if best and ("best_ids" not in kept or collecting.any_changed(chosen, self._best, self._held)):
            inputs |= best
            self._held.squared[:], self._held.ids[:] = self._best
        return inputs

    def _run(
        self, loaded: Loaded, inputs: Inputs, shape: Shape, room: int, kept: dict[str, OnDevice] | None, on_host: bool
    ) -> dict[str, np.ndarray]:
        counts, neighbours = {"counts": Blank((shape.slots,), np.int32)}, (shape.slots, shape.k)
        survivors = {"bounds": Blank((room,), np.float32), "survivors": Blank((room,), np.int32)}
        results = {"result_squared": Blank(neighbours, np.float64), "result_ids": Blank(neighbours, np.int32)}
        coded = (0,) if self._reference.warped else (shape.scan_blocks, TILE_QUERIES, self._queries.points.shape[1])
        scratch = {"coded_queries": Blank(coded, np.int8)}
        outputs, scratch = (counts | survivors, scratch) if on_host else (counts | results, scratch | survivors)

        # Taken out until the pass has ended, as a failure would leave the device's best rows half changed.
        earlier = {name: kept.pop(name) for name in list(kept)} if kept else {}
        transfer = Transfer(self._device, inputs, outputs, scratch)
        at = (
            loaded.arrays.addresses
            | {name: sent.addresses[name] for name, sent in earlier.items()}
            | transfer.addresses
        )
        zero = Zero(at["counts"], counts["counts"].nbytes)
        found = transfer.run([zero, *launches(self._reference, self._queries, shape, at)], (loaded, earlier))
        if kept is not None:
            kept |= earlier | dict.fromkeys(_STAYING & inputs.keys(), transfer.inputs)
        return found
