"""The map from a row to its point (see `prosknn.scanning`).

A row is normalised, centred and scaled in float64, and only then narrowed. Where a few principal axes hold most
of the distance between neighbours, as with smooth series, the point is the row's place on those axes, plus
the length of what is left. Filters then read a fraction of the columns. Where the axes hold less, such a projection
can still rule out far rows, and is kept beside the point as its *sketch*.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from prosknn.cpu_kernels import normalising
from prosknn.cpu_kernels.dtw.envelopes import envelopes
from prosknn.cpu_kernels.memory import scratch
from prosknn.cpu_kernels.projection import Projection
from prosknn.index.axes import LEADING_AXES, choose_axes
from prosknn.index.source import Source, draw
from prosknn.scanning import EXACT, NO_ROW, POINT_PADDING, REFINED, Queries, padded, read_only
from prosknn.settings import Settings

_SAMPLE_ROWS, _SAMPLE_VALUES = 32_768, 2**24
_ORIGIN_ROWS = 4096
_TAME_EXPONENT, _TAME_OFFSET = 60, 256
_LARGEST_EXPONENT = 450  # the unit's square must stay finite


class Transformed(NamedTuple):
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
    sketched: bool = False  # the points are whole, and their projection is kept as well
    alignment: float = 1.0  # what a rough look takes for the cosine between the parts of two rows that are off the axes

    @classmethod
    def fit(cls, source: Source, row_shape: tuple[int, ...], settings: Settings, rng: np.random.Generator) -> Self:
        width, warps = source.width, settings.metric == "dtw"
        radius = settings.radius(row_shape[-1]) if warps else 0
        no_axes = np.zeros((width, LEADING_AXES))
        space = cls(row_shape, settings.metric, settings.znorm, radius, np.zeros(width), 1.0, no_axes, False)
        sample = source.take(draw(rng, len(source), min(_SAMPLE_ROWS, max(_SAMPLE_VALUES // width, 16))))
        sample = space.normalise(sample[rng.permutation(len(sample))])[0].astype(np.float64)
        # Medians, so that a few wild rows do not drag the origin away from the rest.
        origin = np.median(sample[:_ORIGIN_ROWS], axis=0)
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
        return replace(space, **choose_axes(sample, rng)._asdict())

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
    def _projection(self) -> Projection:
        return Projection(self.origin, self.unit, self.axes if self.projected else self.axes[:, :LEADING_AXES])

    @cached_property
    def _rough_projection(self) -> Projection:
        return Projection(self._rough_origin, self.unit, self.axes.astype(np.float32), self.alignment)

    @cached_property
    def _rough_centring(self) -> Projection:
        return Projection(self._rough_origin, self.unit, self.axes[:, :0].astype(np.float32))

    @property
    def _rough_origin(self) -> np.ndarray:
        """Estimates need only float32, unless the rows lie far from zero or at an extreme scale."""
        is_tame = abs(math.log2(self.unit)) <= _TAME_EXPONENT and np.abs(self.origin).max() * self.unit <= _TAME_OFFSET
        return self.origin.astype(np.float32) if is_tame else self.origin

    @cached_property
    def centring(self) -> Projection:
        """From normalised rows to whole points, on no axes."""
        return Projection(self.origin, self.unit, self.axes[:, :0])

    @cached_property
    def sketch(self) -> Projection:
        """From points to their sketches."""
        columns = padded(self.width, POINT_PADDING)
        return Projection(np.zeros(columns), 1.0, np.pad(self.axes, [(0, columns - self.width), (0, 0)]))

    def normalise(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        affine = np.empty((len(values), self.groups, 2))
        if not self.groups:
            return read_only(values), affine
        normalised = scratch(values.shape, np.float64)
        normalising.find_affine(read_only(values), self.znorm, self.metric == "cosine", affine)
        normalising.normalise(read_only(values), affine, normalised)
        return read_only(normalised), affine

    def transform(self, values: np.ndarray, precision: int = EXACT) -> Transformed:
        """`values` is `(rows, width)`, contiguous float32 or float64. Only EXACT points are fit for bounds."""
        values, affine = self.normalise(values)
        if self.projected or precision <= REFINED:
            projection = self._projection if precision == EXACT else self._rough_projection
            points, squared_norms = projection.shortened(values)
            return Transformed(values, affine, points, points, squared_norms)
        return Transformed(
            values, affine, *(self._projection if precision == EXACT else self._rough_centring).whole(values)
        )

    def queries(self, transformed: Transformed, excluded: np.ndarray | None = None) -> Queries:
        # Rounding moves the distance between two points by less than e = 2^-17 of the query's length (more for very
        # wide rows), and underflow by less than 2^-50. Then (d + e)^2 <= d^2 (1 + 2^-10) + e^2 (1 + 2^10).
        # Warping repeats a step, and its rounding, fewer than 2 * width times, which the same terms cover.
        slack = transformed.squared_norms * (2.0**-23 * max(1, self.width / 2048)) + 2.0**-88
        stretch = self.unit**2 * (1 + 2.0**-9 + self.width * 2.0**-21)
        rows = len(slack)
        zero = transformed.affine[:, :, 1].sum(1) == 0 if self.metric == "cosine" else np.zeros(rows, np.bool_)
        excluded = np.full(rows, NO_ROW, np.int32) if excluded is None else excluded.astype(np.int32)
        wide, narrow = (
            read_only(transformed.values if transformed.values.dtype == dtype else np.empty((rows, 0), dtype))
            for dtype in (np.float64, np.float32)
        )
        return Queries(
            wide, narrow, transformed.points, stretch, slack, zero, excluded, self.envelopes(transformed.points)
        )

    def envelopes(self, points: np.ndarray) -> np.ndarray:
        if self.metric != "dtw":
            return np.empty((len(points), 2, 0), np.float32)
        return envelopes(points, self.channels, self.row_shape[-1], self.radius)
