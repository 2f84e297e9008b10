"""Size-bounded k-means over a source that may not fit in memory.

Lloyd's algorithm runs on our own kernel rather than scikit-learn's, whose OpenMP threads hang a forked child and
make the clusters depend on the number of cores.
"""

import numpy as np

from prosknn.cpu_kernels.products import Matrix
from prosknn.index.source import Source, block_rows, draw
from prosknn.index.space import Space
from prosknn.settings import Runtime
from prosknn.threads import for_blocks

_MOST_CELLS = 1024  # at one level; more leaves come from splitting cells again, which keeps the fit near linear
_ROWS_PER_CELL = 128  # that the centres are trained on
_TRAINING_VALUES = 2**26
_ITERATIONS = 12
_DEEPEST = 8  # past this, as with copies of one row, a cell is simply cut into equal parts
_ASSIGN_ROWS = 1024
_SETTLING_ITERATIONS = 2  # at the end, in which no centre is moved to another cell
_SMALL_CELL, _LARGE_CELL = 0.4, 1.5  # times the mean size


def centre_distances(centres: np.ndarray, offsets: np.ndarray | float = 0.0) -> Matrix:
    """Applied to points, gives their squared distance to each centre plus its offset, less their own squared length."""
    return Matrix(np.ascontiguousarray(-2 * centres.T), np.einsum("ij,ij->i", centres, centres) + offsets)


def split(
    source: Source,
    space: Space,
    numbers: np.ndarray,
    leaf_size: int,
    rng: np.random.Generator,
    runtime: Runtime,
    depth: int = 0,
) -> list[np.ndarray]:
    """Cut the rows `numbers` into compact leaves of at most `leaf_size` rows, and about half that on average."""
    if len(numbers) <= leaf_size:
        return [numbers]
    wanted = min(2 * len(numbers) // leaf_size, len(numbers))
    count = wanted if wanted <= _MOST_CELLS else min(_MOST_CELLS, wanted // 4)
    cells = [numbers] if depth == _DEEPEST else _cells(source, space, numbers, count, rng, runtime)
    if len(cells) == 1:
        return np.array_split(numbers, -(-len(numbers) // leaf_size))
    parts: list[list[np.ndarray]] = [[] for _ in cells]
    generators, alone = rng.spawn(len(cells)), Runtime(n_jobs=1)

    def split_cell(block: slice) -> None:
        cell = block.start
        parts[cell] = split(source, space, cells[cell], leaf_size, generators[cell], alone, depth + 1)

    for_blocks(split_cell, len(cells), 1, runtime, "Splitting large leaves")
    return [leaf for part in parts for leaf in part]


def group(numbers: np.ndarray, assigned: np.ndarray, cells: int) -> list[np.ndarray]:
    """The numbers assigned to each cell, in their order."""
    ends = np.cumsum(np.bincount(assigned, minlength=cells))
    return np.split(numbers[np.argsort(assigned, kind="stable")], ends[:-1])


def _cells(
    source: Source, space: Space, numbers: np.ndarray, count: int, rng: np.random.Generator, runtime: Runtime
) -> list[np.ndarray]:
    size = max(count, min(count * _ROWS_PER_CELL, _TRAINING_VALUES // space.width))
    training, step = numbers[draw(rng, len(numbers), size)], block_rows(space.width)
    blocks = (training[start : start + step] for start in range(0, len(training), step))
    points = np.concatenate([space.transform(source.take(block)).points for block in blocks])
    distances = centre_distances(_lloyd(points, count, rng, runtime))
    assigned = np.empty(len(numbers), np.int32)

    def assign(block: slice) -> None:
        assigned[block] = distances.apply(space.transform(source.take(numbers[block])).points)[:, :count].argmin(1)

    for_blocks(assign, len(numbers), min(step, _ASSIGN_ROWS), runtime, "Assigning rows to leaves")
    return [cell for cell in group(numbers, assigned, count) if len(cell)]


def _lloyd(points: np.ndarray, count: int, rng: np.random.Generator, runtime: Runtime) -> np.ndarray:
    from scipy.sparse import csc_array

    centres = points[draw(rng, len(points), count)]
    assigned = np.empty(len(points), np.int32)
    ones, columns = np.ones(len(points), np.float32), np.arange(len(points) + 1)

    def assign(block: slice) -> None:
        assigned[block] = distances.apply(points[block])[:, :count].argmin(1)

    for iteration in range(_ITERATIONS):
        if runtime.progress:
            runtime.progress("Finding leaf centres", iteration, _ITERATIONS)
        distances = centre_distances(centres)
        for_blocks(assign, len(points), _ASSIGN_ROWS, runtime)
        sizes = np.bincount(assigned, minlength=count)
        sums = csc_array((ones, assigned, columns), shape=(count, len(points))) @ points
        centres[sizes > 0] = sums[sizes > 0] / sizes[sizes > 0, None]
        if iteration < _ITERATIONS - _SETTLING_ITERATIONS:
            _even_out(points, centres, group(columns[:-1], assigned, count), rng)
    return centres


def _even_out(points: np.ndarray, centres: np.ndarray, cells: list[np.ndarray], rng: np.random.Generator) -> None:
    """Halve the largest cells with the centres of the smallest.

    In many dimensions Lloyd's algorithm leaves some centres with a row or two, while a few take most of the rows.
    """
    sizes = np.array([len(cell) for cell in cells]) * (len(cells) / len(points))
    order = np.argsort(sizes, kind="stable")
    for small, large in zip(order[: len(cells) // 2], order[::-1], strict=False):
        even = sizes[small] > _SMALL_CELL and sizes[large] < _LARGE_CELL
        if even or sizes[large] <= max(1, 2 * sizes[small]) or len(cells[large]) < 2:
            return
        members = points[cells[large]]
        residuals = (members - centres[large]).astype(np.float64)
        along = np.einsum("ij,j->i", residuals, residuals[rng.integers(len(members))])
        for _ in range(2):  # towards the cell's principal axis
            along = np.einsum("ij,j->i", residuals, np.einsum("i,ij->j", along, residuals))
        halves = np.array_split(members[np.argsort(along, kind="stable")], 2)
        centres[large], centres[small] = (half.mean(0) for half in halves)
