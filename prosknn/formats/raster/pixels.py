"""Read a window of a scene, and turn its stored numbers into rows: nodata, masks, scale, offset and gaps."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import rasterio
from rasterio.enums import MaskFlags
from rasterio.io import DatasetReader
from rasterio.windows import Window

from prosknn.errors import InputError
from prosknn.formats.assembly.preparation import Preparation, fill_gaps, resample
from prosknn.formats.cells import printable
from prosknn.formats.options import ReadOptions
from prosknn.formats.raster.bands import Bands, check_fit
from prosknn.formats.source import as_input_errors, errors_naming
from prosknn.formats.table import Expectation
from prosknn.limits import MAX_MAGNITUDE

_ALPHAEARTH_SCALE, _ALPHAEARTH_NODATA = 127.5, -128
_UNIT_NORM, _RAW_NORM = 1.5, 50  # AlphaEarth's vectors are 1 long, or less when averaged; raw, they are over 100
_CACHED_VALUES = 1 << 17  # a piece is converted while it stays in the processor's cache


class Block(NamedTuple):
    window: Window
    stored: np.ndarray  # (bands, pixels), as the files hold them
    gaps: np.ndarray | None  # the same shape, kept only if they are to be filled
    valid: np.ndarray  # (pixels,) whether each gives a row


class PixelReader:
    def __init__(
        self, datasets: Sequence[DatasetReader], bands: Bands, options: ReadOptions, expect: Expectation | None
    ) -> None:
        self._datasets, self._bands = datasets, bands
        self.preparation = Preparation(options, expect)
        self.interpolate, self.resample = self.preparation.interpolate, self.preparation.resample
        self.row_shape = check_fit(bands, self.resample, expect)
        stored = [np.dtype(datasets[band.file].dtypes[band.number - 1]) for band in bands.bands]
        self._stored_type = np.result_type(*set(stored))
        scales = np.array([datasets[band.file].scales[band.number - 1] for band in bands.bands])
        offsets = np.array([datasets[band.file].offsets[band.number - 1] for band in bands.bands])
        self._scaling = (scales, offsets) if (scales != 1).any() or offsets.any() else None
        self.dequantize = _dequantizes(self._stored_type == np.int8 and not self._scaling, options, expect)
        is_narrow = np.can_cast(self._stored_type, np.float32) and not (self._scaling or self.resample)
        self.dtype = np.dtype(np.float32 if is_narrow and not self.interpolate else np.float64)

    def notes(self) -> list[str]:
        notes = {
            "scale and offset applied": self._scaling,
            "dequantized as AlphaEarth": self.dequantize,
            "gaps filled by interpolation": self.interpolate,
            f"resampled to {self.resample} values": self.resample,
            "int8 taken as it is (for AlphaEarth, pass --dequantize alphaearth)": self._stored_type == np.int8
            and not (self.dequantize or self._scaling),
        }
        return [note for note, applies in notes.items() if applies]

    def read(self, window: Window) -> Block:
        bands, pixels = self._bands.bands, window.width * window.height
        stored = np.empty((len(bands), pixels), self._stored_type)
        gaps = np.zeros((len(bands) if self.interpolate else 1, pixels), bool)
        for file, dataset in enumerate(self._datasets):
            if not (rows := [row for row, band in enumerate(bands) if band.file == file]):
                continue
            numbers = [bands[row].number for row in rows]
            with (
                errors_naming(printable(dataset.name)),
                as_input_errors("it is truncated or damaged", rasterio.errors.RasterioError),
                rasterio.Env(),  # without one, GDAL prints its errors from this thread
            ):
                values = dataset.read(numbers, window=window).reshape(len(rows), pixels)
                for row, missing in zip(rows, self._gaps(dataset, numbers, window, values), strict=True):
                    gaps[row if self.interpolate else 0] |= missing
            if len(rows) == len(bands):
                stored = values
            else:
                stored[rows] = values
        if not self.interpolate:
            return Block(window, stored, None, ~gaps[0])
        is_empty = gaps.reshape(-1, self._bands.shape[-1], pixels).all(axis=1).any(axis=0)  # in any one channel
        return Block(window, stored, gaps, np.logical_not(is_empty))

    def rows(self, block: Block, offsets: np.ndarray) -> np.ndarray:
        """The rows of the valid pixels at these offsets in the block."""
        rows = np.empty((len(offsets), *self.row_shape), self.dtype)
        step = max(1, _CACHED_VALUES // len(block.stored))
        for start in range(0, len(offsets), step):
            piece = offsets[start : start + step]
            values = block.stored.take(piece, axis=1).T.astype(self.dtype, order="C")
            if self.dequantize:
                values *= np.abs(values)
                values /= self.dtype.type(_ALPHAEARTH_SCALE**2)
            elif self._scaling:
                values = values * self._scaling[0] + self._scaling[1]
            series = values.reshape(-1, self._bands.shape[-1])
            if block.gaps is not None:
                values[block.gaps.take(piece, axis=1).T] = np.nan
                fill_gaps(series)
            if self.resample:
                series = resample(series, np.full(len(series), series.shape[1]), self.resample)
            rows[start : start + step] = series.reshape(-1, *self.row_shape)
        return rows

    def _gaps(self, dataset: DatasetReader, numbers: list[int], window: Window, values: np.ndarray) -> Iterator[Any]:
        """Where each band has no value. Nodata is compared here, as GDAL's masks would read every band again."""
        flags, nodata = dataset.mask_flag_enums, dataset.nodatavals
        takes_alpha = any(band.is_alpha for band in self._bands.bands)  # then it is data, such as near infrared
        shared = None
        for number, band in zip(numbers, values, strict=True):
            kinds, missing = flags[number - 1], np.zeros(1, bool)
            if nodata[number - 1] is not None:
                missing = _equals(band, nodata[number - 1])
            if self.dequantize and nodata[number - 1] != _ALPHAEARTH_NODATA:
                missing = missing | (band == _ALPHAEARTH_NODATA)
            if band.dtype.kind == "f":  # NaN, infinities, and the lowest float, which marks nodata in many files
                missing = missing | ~(np.abs(band) < min(MAX_MAGNITUDE, float(np.finfo(band.dtype).max)))
            if not kinds:
                missing = missing | (dataset.read_masks(number, window=window).ravel() == 0)
            elif MaskFlags.per_dataset in kinds and not (MaskFlags.alpha in kinds and takes_alpha):
                shared = dataset.read_masks(number, window=window).ravel() == 0 if shared is None else shared
                missing = missing | shared
            yield missing


def _equals(band: np.ndarray, nodata: float) -> np.ndarray:
    if band.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return band == band.dtype.type(nodata)
    return band == int(nodata) if float(nodata).is_integer() else np.zeros(1, bool)


def _dequantizes(is_int8: bool, options: ReadOptions, expect: Expectation | None) -> bool:
    """Raw int8 and unit vectors are not alike at any scale, so a model of one kind refuses the other."""
    norm = expect.typical_norm if expect else None
    if options.dequantize == "alphaearth":
        if not is_int8:
            raise InputError("--dequantize alphaearth is for plain int8 bands, which these are not. Leave it out.")
        if norm is not None and norm > _RAW_NORM:
            raise InputError(
                f"the model's rows are about {norm:.3g} long, so they are not dequantized. "
                "Fit it again with --dequantize alphaearth."
            )
        return True
    if options.dequantize == "none" or not is_int8 or expect is None:
        return False
    if expect.remembered.get("dequantize"):
        return True
    if norm is not None and norm < _UNIT_NORM:
        raise InputError(
            f"its bands are int8, but the model's rows are only about {norm:.2g} long. For AlphaEarth's tiles pass "
            "--dequantize alphaearth; to use the numbers as they are, --dequantize none."
        )
    return False
