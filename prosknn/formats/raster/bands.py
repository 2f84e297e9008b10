"""Which bands of a scene's files make a row, and in what order: flat, or as channels by dates."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader

from prosknn.errors import InputError
from prosknn.formats.assembly.columns import Column
from prosknn.formats.assembly.selection import find_column, match_names, select_columns
from prosknn.formats.cells import counted, describe_shape, listed
from prosknn.formats.options import ReadOptions
from prosknn.formats.table import Expectation

_DATE = re.compile(r"(19|20)\d\d[-_.]?[01]\d")


class Band(NamedTuple):
    file: int
    number: int  # in its file, from 1
    description: str
    is_alpha: bool


class Bands(NamedTuple):
    bands: list[Band]  # in the order of a flattened row
    shape: tuple[int, ...]
    names: tuple[str, ...] | None  # of a flat row
    notes: list[str]
    remembered: dict[str, Any]


def choose_bands(
    datasets: Sequence[DatasetReader], options: ReadOptions, expect: Expectation | None, as_series: bool
) -> Bands:
    recalled = expect.remembered.get("bands", {}) if expect else {}
    wanted = (expect.feature_names if expect else None) or recalled.get("names")
    every = [
        Band(file, number, (description or "").strip(), colour == ColorInterp.alpha)
        for file, dataset in enumerate(datasets)
        for number, description, colour in zip(dataset.indexes, dataset.descriptions, dataset.colorinterp, strict=True)
    ]
    names = _names(datasets, every, wanted)
    columns = [Column(index, name or f"band {index + 1}", ()) for index, name in enumerate(names)]
    chosen = _by_options(columns, options)
    try:
        matched = match_names(chosen, wanted) if all(names) else []
    except InputError as error:
        if not options.columns:
            raise InputError(f"{error} To take bands in an order of your own, list them with --columns.") from None
        matched = []
    if matched:
        chosen = matched
    elif not options.columns and not options.ignore_columns and recalled.get("count") == len(every):
        chosen = [columns[index] for index in recalled["chosen"]]
    elif not options.columns and not (expect and np.prod(expect.row_shape) == len(chosen)):
        chosen = [column for column in chosen if not every[column.position].is_alpha]
    if not chosen:
        raise InputError("no band is left. Check --columns and --ignore-column.")

    notes = [f"bands {listed([column.name for column in chosen])}"] if all(names) else []
    if left_out := sorted(set(columns) - set(chosen), key=lambda column: column.position):
        notes.append(f"left out {listed([f'{c.name}' + ' (alpha)' * every[c.position].is_alpha for c in left_out])}")
    if wanted:
        notes.append("matched to the model's by name" if matched else "not named as the model's, so taken in order")
    bands = [every[column.position] for column in chosen]
    own_names = tuple(names[column.position] for column in chosen)
    has_names = all(own_names) and len(set(own_names)) == len(own_names)
    remembered: dict[str, Any] = {"count": len(every), "chosen": [column.position for column in chosen]}
    remembered["names"] = list(own_names) if has_names else None
    if (order := _order(bands, options, expect, recalled, as_series)) is None:
        return Bands(bands, (len(bands),), own_names if has_names else None, notes, remembered)
    dates, remembered["channels"] = _by_date(bands, *order, recalled.get("channels"))
    remembered["by_date"] = order[1]
    notes.append("one date after another" if order[1] else "one channel after another")
    flat = [date[channel] for channel in range(order[0]) for date in dates]
    return Bands(flat, (order[0], len(dates)), None, notes, remembered)


def check_fit(bands: Bands, length: int | None, expect: Expectation | None) -> tuple[int, ...]:
    """The shape of a row, once it is resampled to `length`, if that is the model's."""
    shape = (*bands.shape[:-1], length or bands.shape[-1])
    if expect and (1, *shape)[-2:] != (1, *expect.row_shape)[-2:]:
        raise InputError(
            f"its {counted(len(bands.bands), 'band')} make rows of {describe_shape(shape)}, but the model's rows have "
            f"{describe_shape(expect.row_shape)}. Check the files, or choose bands with --columns."
        )
    return expect.row_shape if expect else shape


def _names(datasets: Sequence[DatasetReader], bands: list[Band], wanted: Sequence[str] | None) -> list[str]:
    """A band's description if that tells it from the rest, and otherwise its file's name."""
    descriptions = [band.description for band in bands]
    if all(descriptions) and len(set(descriptions)) == len(bands):
        return descriptions
    # The model's names may be parts of a file's name, as B4 is of LC08_SR_B4.tif.
    choices = "|".join(map(re.escape, sorted(wanted or (), key=len, reverse=True)))
    pattern = re.compile(rf"(?<![^\W_])(?:{choices})(?![^\W_])", re.I)
    plain: list[str] = []
    found: list[str] = []
    for dataset in datasets:
        stem, own = Path(dataset.name).stem, descriptions[len(plain) : len(plain) + dataset.count]
        if dataset.count > 1:
            own = [f"{stem}:{text or index + 1}" if len(datasets) > 1 else text for index, text in enumerate(own)]
        plain += own if dataset.count > 1 else [stem]
        parts = pattern.findall(stem) if wanted else []
        found += parts if len(parts) == dataset.count else plain[len(found) :]
    return found if wanted and {name.casefold() for name in wanted} <= {name.casefold() for name in found} else plain


def _by_options(columns: list[Column], options: ReadOptions) -> list[Column]:
    ignored = {find_column(columns, name, "--ignore-column") for name in options.ignore_columns}
    chosen = select_columns(columns, options.columns) if options.columns else columns
    return [column for column in chosen if column not in ignored]


def _order(
    bands: list[Band], options: ReadOptions, expect: Expectation | None, recalled: Mapping[str, Any], as_series: bool
) -> tuple[int, bool] | None:
    """The number of channels, and whether the bands of one date are together. None for a flat row."""
    if size := options.bands_per_date or options.dates_per_band:
        if len(bands) % size:
            raise InputError(f"its {counted(len(bands), 'band')} do not divide into groups of {size:,}.")
        return (size, True) if options.bands_per_date else (len(bands) // size, False)
    counts = set(np.bincount([band.file for band in bands]).tolist()) - {0}
    per_file = counts.pop() if len(counts) == 1 else 0
    is_stack = 1 < per_file < len(bands)
    by_date = not all(_DATE.search(band.description) for band in bands[:per_file]) or (
        len({match[0] for band in bands[:per_file] if (match := _DATE.search(band.description))}) == 1
    )
    if expect is None:
        if not (is_stack and as_series):
            return None
        return (per_file, True) if by_date else (len(bands) // per_file, False)
    channels, length = (1, *expect.row_shape)[-2:]
    if channels == 1 or len(bands) % channels:
        return None
    if is_stack and (per_file == channels) != (len(bands) // per_file == channels):
        return channels, per_file == channels
    if "by_date" in recalled:
        return channels, recalled["by_date"]
    raise InputError(
        f"the model's rows have {describe_shape(expect.row_shape)}, and the bands could be in either order. "
        f"Pass --bands-per-date {channels} if each date's bands are together, or else --dates-per-band {length}."
    )


def _by_date(
    bands: list[Band], channels: int, by_date: bool, wanted: list[str] | None
) -> tuple[list[list[Band]], list[str]]:
    """Each date's bands, and the channels' names. Bands that have those names are put in their order."""
    count = len(bands) // channels
    dates = [bands[date * channels : (date + 1) * channels] if by_date else bands[date::count] for date in range(count)]
    wanted = wanted or [band.description for band in dates[0]]
    for date in dates:
        if len(set(wanted)) == channels and {band.description for band in date} == set(wanted):
            date.sort(key=lambda band: wanted.index(band.description))
    return dates, wanted
