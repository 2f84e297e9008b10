"""One block of queries, and which of its arrays the device lacks."""

import numpy as np

from prosknn.gpu_kernels.collecting import any_changed
from prosknn.gpu_kernels.residency import Gather, Inputs, Reference
from prosknn.gpu_kernels.transfer import OnDevice
from prosknn.scanning import EXACT, Neighbours, Queries

_FOR_RANKING = ("envelopes", "slack", "zero", "excluded")
STAYING = {"points", *_FOR_RANKING, "query_values", "best_squared", "best_ids"}  # from one pass to the next


class Block:
    def __init__(self, reference: Reference, queries: Queries, best: Neighbours) -> None:
        self.queries, self.best = queries.widened() if reference.warped else queries, best
        self.k, self.exact = best.ids.shape[1], queries.precision == EXACT
        self.held = Neighbours(*map(np.empty_like, best))  # the device's best rows, if it has any
        self._sketch = reference.sketch
        self._sketches: np.ndarray | None = None

    def query_bytes(self, on_host: bool) -> int:
        return sum(array[:1].nbytes for array in (*self._arrays(on_host).values(), *self.best))

    def inputs(self, chosen: np.ndarray, kept: dict[str, OnDevice] | None, on_host: bool) -> Inputs:
        """For a pass of the `chosen` queries. With no room to keep the block, only they go up."""
        arrays = self._arrays(on_host)
        best = {} if on_host else {"best_squared": self.best.squared, "best_ids": self.best.ids}
        if kept is None:
            own = Inputs((name, Gather(array, chosen)) for name, array in (arrays | best).items())
            return own | {"slot_queries": np.arange(len(chosen), dtype=np.int32)}
        inputs = Inputs(slot_queries=chosen)
        if "points" not in kept:
            inputs |= arrays
        # The caller may have changed them, as when the CPU scanned a round.
        if best and ("best_ids" not in kept or any_changed(chosen, self.best, self.held)):
            inputs |= best
            self.held.squared[:], self.held.ids[:] = self.best
        return inputs

    def sketches(self, chosen: np.ndarray) -> Gather:
        """Made only for the queries that get as far as needing one."""
        assert self._sketch
        if self._sketches is None:
            self._sketches = np.full((len(self.best.ids), self._sketch.codes.origins.shape[1]), np.nan, np.float32)
        if len(new := chosen[np.isnan(self._sketches[chosen, 0])]):
            self._sketches[new] = self._sketch.projection.shortened(self.queries.points[new])[0]
        return Gather(self._sketches, chosen)

    def _arrays(self, on_host: bool) -> dict[str, np.ndarray]:
        queries = self.queries
        arrays = {name: getattr(queries, name) for name in ("points", *(() if on_host else _FOR_RANKING))}
        if self.exact and not on_host:
            arrays["query_values"] = queries.narrow_values if queries.narrow_values.shape[1] else queries.values
        return arrays
