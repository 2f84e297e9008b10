"""What a user may say about files, and about a map. Light enough for `--help` to import."""

import codecs
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from prosknn.errors import InputError
from prosknn.limits import MAX_COLUMNS


@dataclass(frozen=True)
class ReadOptions:
    """None means: infer it from the file, or take it from the model."""

    labels: Path | None = None
    label_column: str | None = None
    id_column: str | None = None
    ignore_columns: tuple[str, ...] = ()
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: str | None = None
    resample: int | None = None
    length: int | None = None
    columns: tuple[str, ...] = ()
    dequantize: str | None = None
    bands_per_date: int | None = None
    dates_per_band: int | None = None

    def __post_init__(self) -> None:
        if self.missing not in (None, "refuse", "interpolate"):
            raise InputError(f"--missing must be refuse or interpolate, not {self.missing!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.dequantize not in (None, "alphaearth", "none"):
            raise InputError(f"--dequantize must be alphaearth or none, not {self.dequantize!r}.")
        if self.bands_per_date and self.dates_per_band:
            raise InputError("--bands-per-date and --dates-per-band are two orders of the bands. Give one of them.")
        for name in ("resample", "length", "bands_per_date", "dates_per_band"):
            if (value := getattr(self, name)) is not None and not 1 <= value <= MAX_COLUMNS:
                flag = "--" + name.replace("_", "-")
                raise InputError(f"{flag} must be between 1 and {MAX_COLUMNS:,}, not {value:,}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)  # refuses codecs that are not for text, such as zip
                codecs.getincrementaldecoder(self.encoding)
            except (LookupError, ValueError):
                raise InputError(f"--encoding {self.encoding!r} is unknown. Try utf-8, cp1252 or shift_jis.") from None


class ShapeOptions(NamedTuple):
    """For the points or polygons that label a raster."""

    crs: str | None = None
    layer: str | None = None


class MapSpec(NamedTuple):
    """What the results of a scene need to become a map."""

    grid: dict[str, Any]  # `Table.grid`
    classes: Any  # all of the model's, as an array
    certificate: Any
    probability: Path | None = None  # a second raster
    preview: Path | None = None  # a PNG
