"""Turn what a user names (files, folders and glob patterns) into a list of files in a defined order."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path

from prosknn.errors import InputError
from prosknn.formats.cells import counted, listed, printable

Paths = Path | str | Sequence[Path | str]

RASTER_DRIVERS = {".tif": "GTiff", ".tiff": "GTiff", ".jp2": "JP2OpenJPEG", ".img": "HFA", ".vrt": "VRT"}
# What a folder is searched for. Its .txt and .json files are usually notes, so they count only if it has nothing else.
_DATA = (
    *(".csv", ".tsv", ".ts", ".arff", ".jsonl", ".ndjson", ".parquet", ".pq", ".arrow", ".arrows", ".feather", ".ipc"),
    *(".npy", ".npz", ".fvecs", ".fbin", ".f32", ".safetensors", ".h5", ".hdf5", ".tif", ".tiff", ".jp2", ".img"),
)
_DATA_OR_NOTES = (".txt", ".json")


def list_files(paths: Paths) -> list[Path]:
    """The paths in the order given. The files of a folder or pattern are sorted by name, with numbers by value."""
    files = [file for path in as_list(paths) for file in _expand(path)]
    seen: set[Path] = set()
    for file in files:
        if (resolved := file.resolve()) in seen:
            raise InputError(f"{printable(file)}: the file is given twice.")
        seen.add(resolved)
    return files


def as_list(paths: Paths) -> list[Path]:
    return [Path(paths)] if isinstance(paths, Path | str) else list(map(Path, paths))


def describe_files(paths: Paths) -> str:
    first, *others = as_list(paths)
    return printable(first) + (f" and {counted(len(others), 'other file')}" if others else "")


def suffix_of(path: Path) -> str:
    """The extension that tells the format: in lower case, and without .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def is_raster(path: Path) -> bool:
    return path.suffix.lower() in RASTER_DRIVERS


def hive_partitions(path: Path) -> dict[str, str]:
    """The columns that folder names such as `label=cat` stand for. A missing value is empty."""
    folders = {part.partition("=")[0]: part for part in path.parent.parts if "=" in part[1:]}
    if not folders:
        return {}
    import pyarrow as pa
    import pyarrow.dataset as ds  # slow, as it imports pandas

    partitioning = ds.HivePartitioning(pa.schema([(key, pa.string()) for key in folders]))
    try:
        keys = ds.get_partition_keys(partitioning.parse("/".join([*folders.values(), "file"])))
    except (pa.ArrowException, UnicodeError):
        raise InputError("the names of its partition folders are not valid UTF-8.") from None
    return {key: keys.get(key) or "" for key in folders}


def _expand(path: Path) -> list[Path]:
    if path.is_dir():
        return _data_files(path)
    if path.exists() or not re.search(r"[*?\[]", str(path)):
        return [path]
    matches = [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH207 (may be absolute)
    matches = [match for match in matches if not match.name.startswith("_") or path.name.startswith("_")]
    if "**" in path.parts:  # it has already gone into the folders
        matches = [match for match in matches if not match.is_dir()]
    if not matches:
        raise InputError(f"{printable(path)}: no file matches this pattern.")
    return [file for match in sorted(matches, key=_natural_order) for file in _expand(match)]


def _data_files(folder: Path) -> list[Path]:
    """Names that begin with _ or a dot are the writer's own, such as Spark's _SUCCESS and _temporary."""
    found = [
        path
        for path in folder.rglob("*")
        if not any(part.startswith(("_", ".")) for part in path.relative_to(folder).parts) and not path.is_dir()
    ]
    files = [path for path in found if suffix_of(path) in _DATA] or [p for p in found if suffix_of(p) in _DATA_OR_NOTES]
    if not files:
        raise InputError(f"{printable(folder)}: the folder holds no file with an extension that is read.")
    if len(suffixes := sorted(set(map(suffix_of, files)))) > 1:
        raise InputError(
            f"{printable(folder)}: the folder holds several kinds of file, {listed(suffixes)}. "
            f"Choose with a pattern, such as {printable(folder / ('*' + suffixes[0]))}."
        )
    return sorted(files, key=_natural_order)


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    pieces = re.split(r"([0-9]+)", path.as_posix())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], str(path)
