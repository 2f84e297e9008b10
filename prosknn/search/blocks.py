"""How many queries a thread takes at a time. Costs are in the units of `Collection.row_cost`."""

from prosknn.index.collection import Collection
from prosknn.search.devices import smallest_gpu_block
from prosknn.settings import Runtime
from prosknn.threads import even_size

STAGE_COST, ROUND_COST = 5e7, 2e7  # in Python, for a whole block. With less work than that, it is not worth a thread
_QUERY_COST = 1e5  # whatever is scanned
_BLOCK_BYTES = 2**27  # per thread: this bounds a search's memory, whatever the batch
_BLOCK_COST = 2e11  # about two seconds, so that progress shows and Ctrl-C is heard
_BRIEF_BLOCK_COST = 4e9  # under a tenth of a second
_UNSKETCHED = 0.25  # of a long search's work, what a sketch leaves; its square is about the share of codes read
_FEWEST_QUERIES = 192  # in a block; with fewer, each leaf is read for too few of them
_CACHE_BYTES, _CACHED_BLOCK_COST = 2**18, 3e9  # points that stay in L2, if that leaves a block 30 ms of work


def block_size(
    collection: Collection, queries: int, looks: int, expected_rows: float, tracked: int, runtime: Runtime
) -> tuple[int, bool]:
    """And whether such blocks are brief."""
    largest = largest_block(collection, expected_rows, tracked, runtime.device)
    if runtime.device.startswith("cuda"):
        return even_size(queries, largest, runtime.threads, smallest_gpu_block(collection, expected_rows)), False
    query_cost = expected_rows * collection.row_cost + _QUERY_COST
    worthwhile = int(queries * query_cost / (STAGE_COST + looks * ROUND_COST))
    size = even_size(queries, largest, max(1, min(runtime.threads, worthwhile)))
    return size, collection.space.metric != "dtw" and size * query_cost <= _BRIEF_BLOCK_COST


def largest_block(collection: Collection, expected_rows: float, tracked: int, device: str) -> int:
    share = _UNSKETCHED if collection.space.sketched else 1
    query_cost = share * expected_rows * collection.row_cost + 1
    # Its priorities, values, point and neighbours. Those that reach the last leaves take as much again for pairs.
    query_bytes = 4 * collection.n_leaves + 12 * collection.space.width + 12 * tracked + 256
    largest = min(_BLOCK_BYTES / query_bytes, max(_BLOCK_COST / query_cost, _FEWEST_QUERIES))
    if collection.space.metric != "dtw" and not device.startswith("cuda"):
        # Each pair reads a point. Keep them in cache, when even so every leaf is read for enough queries.
        enough = _FEWEST_QUERIES * collection.n_rows / max(share**2 * expected_rows, 1)
        cached = _CACHE_BYTES / (4 * collection.space.dimensions)
        largest = min(largest, max(enough, cached, _CACHED_BLOCK_COST / query_cost))
    return int(largest)
