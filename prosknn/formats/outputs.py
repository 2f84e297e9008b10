"""Check the names of output files before any work is done."""

from collections.abc import Sequence
from pathlib import Path

from prosknn.errors import InputError
from prosknn.formats.cells import printable
from prosknn.formats.files import suffix_of

_NOT_WRITTEN = {".json", ".xlsx", ".xls", ".npy", ".npz", ".arrow", ".feather", ".zip", ".bz2", ".xz", ".zst", ".pkl"}
_NOT_WRITTEN |= {".png", ".jp2", ".vrt", ".h5", ".hdf5", ".safetensors", ".shp", ".gpkg", ".geojson"}
_MAPS = (".tif", ".tiff")


def is_map(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() in _MAPS


def check_output(path: Path | None, *inputs: Path | None, is_scene: bool = False) -> None:
    """Refuse, before any work, an output that cannot be written or that would destroy one of `inputs`."""
    if path is None or str(path) == "-":
        return
    _check_place(path, inputs, "--out")
    if suffix_of(path) in _NOT_WRITTEN or (suffix_of(path) in _MAPS and not (is_scene and is_map(path))):
        kinds = ".csv, .tsv, .jsonl or .parquet" + (", or as a .tif map" if is_scene else "")
        hint = " Only rasters give a map." if is_map(path) else ""
        raise InputError(f"{printable(path)}: results are written as {kinds}. Use one of these.{hint}")
    if is_map(path) and path.exists() and not path.is_file():
        raise InputError(f"{printable(path)}: a map cannot be written to a pipe or a device. Name a file.")


def check_map_extras(out: Path | None, probability: Path | None, preview: Path | None, *inputs: Path | None) -> None:
    """The same for the files that go with a map."""
    for flag, path, suffixes in (("--probability", probability, _MAPS), ("--preview", preview, (".png",))):
        if path is None:
            continue
        if out is None or not is_map(out):
            raise InputError(f"{flag} goes with a map. Classify rasters with --out map.tif.")
        if path.suffix.lower() not in suffixes or path.resolve() == out.resolve():
            raise InputError(f"{printable(path)}: give {flag} a {suffixes[0]} file of its own.")
        _check_place(path, inputs, flag)


def _check_place(path: Path, inputs: Sequence[Path | None], flag: str) -> None:
    name = printable(path)
    if path.is_dir():
        raise InputError(f"{name} is a folder. Give {flag} the name of a file, such as labels.csv.")
    if not path.parent.is_dir():
        raise InputError(f"{name}: the folder {printable(path.parent)} does not exist. Create it first.")
    for source in (source for source in inputs if source and source.exists()):
        if (source.is_dir() and path.parent.samefile(source)) or (path.is_file() and path.samefile(source)):
            raise InputError(f"{name} is, or lies in, an input of this command. Give {flag} another name.")
