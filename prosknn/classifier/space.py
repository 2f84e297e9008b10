"""The map from a row to its point (see `prosknn.scanning`).

A row is normalised, centred and scaled in float64, and only then narrowed. Where a few principal axes hold most
of the distance between neighbours, as with smooth series, the point is the row's place on those axes, plus
the length of what is left. Filters then read a fraction of the columns.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from prosknn.classifier.settings import Settings
from prosknn.classifier.source import Source, draw
from prosknn.cpu_kernels import placing
from prosknn.cpu_kernels.dtw.envelopes import envelopes
from prosknn.cpu_kernels.products import Matrix
from prosknn.scanning import NO_ROW, POINT_PADDING, Queries, padded, read_only

LEADING_AXES = 16  # that a leaf's box spans
_SAMPLE_ROWS, _SAMPLE_VALUES = 32_768, 2**24
_AXIS_ROWS, _PROBES = 4096, 256
_PROJECTIONS = (16, 32, 48, 64, 96, 128)
_KEPT_SHARE = 0.78  # of the squared distance to a near neighbour, for a projection to be worth its looser filter
_LARGEST_EXPONENT = 450  # the unit's square must stay finite


class Placed(NamedTuple):
    """A block of rows in every form."""

    values: np.ndarray  # (rows, width) normalised: float64, or as given when there is nothing to normalise
    affine: np.ndarray  # (rows, groups, 2)
    points: np.ndarray  # (rows, padded dimensions) float32
    leading: np.ndarray  # (rows, LEADING_AXES or more) float32: places on the first principal axes
    squared_norms: np.ndarray  # (rows,) of the points


@dataclass(frozen=True)
class Space:
    row_shape: tuple[int, ...]
    metric: str
    znorm: bool
    radius: int
    origin: np.ndarray  # (width,) float64
    unit: float  # a power of two that makes a typical point's length about 1
    axes: np.ndarray  # (width, LEADING_AXES or more) float64: orthonormal columns, then zeros
    projected: bool

    @classmethod
    def fit(cls, source: Source, row_shape: tuple[int, ...], settings: Settings, rng: np.random.Generator) -> Self:
        width, warps = source.width, settings.metric == "dtw"
        radius = settings.radius(row_shape[-1]) if warps else 0
        no_axes = np.zeros((width, LEADING_AXES))
        space = cls(row_shape, settings.metric, settings.znorm, radius, np.zeros(width), 1.0, no_axes, False)
        sample = source.take(draw(rng, len(source), min(_SAMPLE_ROWS, max(_SAMPLE_VALUES // width, 16))))
        sample = space.normalise(sample[rng.permutation(len(sample))])[0].astype(np.float64)
        # Medians, so that a few wild rows do not drag the origin away from the rest.
        origin = np.median(sample[:_AXIS_ROWS], axis=0)
        if warps:  # warping compares different steps, so all the steps of a channel must move alike
            origin = np.repeat(np.median(origin.reshape(-1, row_shape[-1]), axis=1), row_shape[-1])
        sample -= origin
        lengths = np.sqrt(np.einsum("ij,ij->i", sample, sample))
        typical = np.median(lengths[lengths > 0]) if lengths.any() else 1.0
        unit = 2.0 ** -np.clip(np.round(np.log2(typical)), -_LARGEST_EXPONENT, 2 * _LARGEST_EXPONENT)
        space = replace(space, origin=read_only(origin), unit=float(unit))
        if warps:
            return space
        sample /= np.maximum(lengths, 3 * typical)[:, None]
        axes, projected = _choose_axes(sample, rng)
        return replace(space, axes=axes, projected=projected)

    @property
    def width(self) -> int:
        return len(self.origin)

    @property
    def channels(self) -> int:
        return self.width // self.row_shape[-1]

    @property
    def dimensions(self) -> int:
        """Of a point, before padding."""
        return self.axes.shape[1] if self.projected else self.width

    @property
    def groups(self) -> int:
        """The parts of a row that are each normalised on their own."""
        return self.channels if self.znorm else int(self.metric == "cosine")

    @cached_property
    def _projection(self) -> Matrix:
        return Matrix(self.axes)

    def normalise(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        affine = np.empty((len(values), self.groups, 2))
        if not self.groups:
            return read_only(values), affine
        normalised = np.empty(values.shape)
        placing.find_affine(read_only(values), self.znorm, self.metric == "cosine", affine)
        placing.normalise(read_only(values), affine, normalised)
        return read_only(normalised), affine

    def place(self, values: np.ndarray) -> Placed:
        """`values` is `(rows, width)`, contiguous float32 or float64."""
        values, affine = self.normalise(values)
        squared_norms = np.empty(len(values))
        points = np.empty((len(values), padded(self.dimensions, POINT_PADDING)), np.float32)
        centred = np.empty(values.shape) if self.projected else points
        placing.centre(values, read_only(self.origin), self.unit, centred, squared_norms)
        # In float64: the length of what is left out comes from a subtraction that would lose half of float32's digits.
        on_axes = self._projection.apply(centred)
        if self.projected:
            placing.close_projection(on_axes, squared_norms, points)
        return Placed(values, affine, points, points if self.projected else on_axes.astype(np.float32), squared_norms)

    def queries(self, placed: Placed, excluded: np.ndarray | None = None) -> Queries:
        # Rounding moves the distance between two points by less than e = 2^-17 of the query's length (more for very
        # wide rows), and underflow by less than 2^-50. Then (d + e)^2 <= d^2 (1 + 2^-10) + e^2 (1 + 2^10).
        # Warping repeats a step, and its rounding, fewer than 2 * width times, which the same terms cover.
        slack = placed.squared_norms * (2.0**-23 * max(1, self.width / 2048)) + 2.0**-88
        stretch = self.unit**2 * (1 + 2.0**-9 + self.width * 2.0**-21)
        rows = len(slack)
        zero = placed.affine[:, :, 1].sum(1) == 0 if self.metric == "cosine" else np.zeros(rows, np.bool_)
        excluded = np.full(rows, NO_ROW, np.int32) if excluded is None else excluded.astype(np.int32)
        values = read_only(placed.values.astype(np.float64, copy=False))
        return Queries(values, placed.points, stretch, slack, zero, excluded, self.envelopes(placed.points))

    def envelopes(self, points: np.ndarray) -> np.ndarray:
        if self.metric != "dtw":
            return np.empty((len(points), 2, 0), np.float32)
        return envelopes(points, self.channels, self.row_shape[-1], self.radius)


def _choose_axes(sample: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, bool]:
    """Principal axes of a centred sample, and whether points should be projected on them."""
    from sklearn.utils.extmath import randomized_svd
    from threadpoolctl import threadpool_limits

    width = sample.shape[1]
    sizes = [size for size in _PROJECTIONS if 4 * size <= width and 8 * size <= len(sample)]
    axes = np.zeros((width, max(sizes, default=LEADING_AXES)))
    found = min(axes.shape[1], *sample.shape)
    with threadpool_limits(1):  # the same axes whatever the number of cores
        seed = int(rng.integers(2**31))
        axes[:, :found] = randomized_svd(sample[:_AXIS_ROWS], found, n_iter=2, random_state=seed)[2].T
        kept = _kept_shares(sample, axes) if sizes else np.zeros(0)
    enough = next((size for size in sizes if kept[size - 2] >= _KEPT_SHARE), None)
    return np.ascontiguousarray(axes[:, : enough or LEADING_AXES]), enough is not None


def _kept_shares(sample: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """For each number of axes, the mean share that they hold of the squared distance to a nearest neighbour."""
    count = min(_PROBES, len(sample) // 2)
    probes, others = sample[-count:], sample[:-count]
    gaps = probes - others[(np.einsum("ij,ij->i", others, others) - 2 * probes @ others.T).argmin(1)]
    squared = np.einsum("ij,ij->i", gaps, gaps)
    shares = ((gaps @ axes)[squared > 0] ** 2).cumsum(1) / squared[squared > 0, None]
    return shares.mean(0) if len(shares) else np.zeros(axes.shape[1])
