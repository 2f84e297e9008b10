"""Choose the reader for each file of a table, and run them in order."""

from collections.abc import Callable
from pathlib import Path

from prosknn.errors import InputError
from prosknn.formats.assembly.builder import NoRows, TableBuilder
from prosknn.formats.binary import archives, arrays
from prosknn.formats.cells import counted, printable
from prosknn.formats.files import Paths, as_list, describe_files, hive_partitions, list_files
from prosknn.formats.label_file import read_labels
from prosknn.formats.options import ReadOptions
from prosknn.formats.source import Source, errors_naming
from prosknn.formats.table import Table
from prosknn.settings import Progress

Reader = Callable[[Source, TableBuilder], None]

_RAW = (".bin", ".f32", ".raw")
_JSON = (".jsonl", ".ndjson", ".json")
_TEXT = (".csv", ".tsv", ".txt", ".ts", ".arff", *_JSON)
_ARROW = (".arrow", ".arrows", ".feather", ".ipc")
_BY_EXTENSION: dict[str, Reader] = {
    ".fvecs": arrays.read_fvecs,
    ".fbin": arrays.read_fbin,
    ".safetensors": archives.read_safetensors,
    ".h5": archives.read_hdf5,
    ".hdf5": archives.read_hdf5,
}
_NOT_READ = {
    (".pkl", ".pickle", ".pt", ".pth", ".joblib"): "pickles are never loaded. Save the arrays with numpy.savez.",
    (".xls", ".xlsx", ".ods"): "spreadsheets are not read. Save the sheet as CSV.",
    (".mat",): "this format is not read. Save it as CSV, Parquet or .npz.",
    (".shp", ".gpkg", ".geojson"): "it holds shapes, not values. To fit on the pixels under them, add --raster FILE.",
    (".bz2", ".xz", ".zst", ".7z", ".tar", ".tgz"): "of compressed files, only gzipped text is read. Unpack it first.",
}


def fill_table(
    paths: Paths, builder: TableBuilder, progress: Progress | None, threads: int | None, reader: Reader | None = None
) -> Table:
    files, empty = list_files(paths), 0
    builder.is_collection = len(files) > 1
    is_one_named_file = files == as_list(paths)[:1]  # then the folders above it mean nothing
    for index, path in enumerate(files):
        with errors_naming(printable(path)), path.open("rb") as file:
            source = Source(path, file, progress and _for_file(progress, index, len(files)), threads)
            builder.start_file({} if is_one_named_file else hive_partitions(path))
            try:
                (reader or _reader(source, builder.options))(source, builder)
                builder.end_file()
            except NoRows:
                if not builder.is_collection:
                    raise
                empty += 1
    if not is_one_named_file:
        builder.notes.insert(0, counted(len(files), "file") + (f", {empty:,} without rows" if empty else ""))
    with errors_naming(describe_files(paths)):
        if builder.options.labels is not None:
            read_labels(Path(builder.options.labels), builder)
        return builder.table()


def _for_file(progress: Progress, index: int, files: int) -> Progress:
    return lambda stage, done, total: progress(stage, index * total + done, files * total)


def _reader(source: Source, options: ReadOptions) -> Reader:
    """Formats without a signature go by extension, since their first bytes can be anything; the rest by signature."""
    start, suffix = source.start, source.suffix
    if not start:
        raise InputError("the file is empty.")
    for suffixes, advice in _NOT_READ.items():
        if suffix in suffixes:
            raise InputError(advice)
    if source.gzipped and suffix in (".npy", ".npz", ".parquet", *_BY_EXTENSION, *_ARROW, *_RAW):
        raise InputError("only text is read gzipped. Unpack it first.")
    if suffix in _BY_EXTENSION:
        return _BY_EXTENSION[suffix]
    if start.startswith(b"\x93NUMPY"):
        return arrays.read_npy
    if start.startswith(b"PK\x03\x04"):
        return archives.read_npz
    if start.startswith(b"\x89HDF\r\n"):
        return archives.read_hdf5
    if suffix in (".npy", ".npz"):
        if start.startswith(b"\x80"):
            raise InputError("it is a pickle, and pickles are never loaded. Save the array with numpy.save.")
        return arrays.read_npy if suffix == ".npy" else archives.read_npz
    if suffix in (".parquet", ".pq", *_ARROW) or (start.startswith((b"PAR1\x15", b"ARROW1\0"))):
        from prosknn.formats.binary import columnar

        return columnar.read_parquet if start[:4] == b"PAR1" or suffix in (".parquet", ".pq") else columnar.read_arrow
    if suffix in _RAW or (options.length and suffix not in _TEXT):
        return arrays.read_raw
    if suffix in (".ts", ".arff"):
        from prosknn.formats.text import annotated

        return annotated.read_ts if suffix == ".ts" else annotated.read_arff
    if suffix in _JSON or (start.startswith(b'{"') and suffix not in _TEXT):
        from prosknn.formats.text.json_lines import read_json_lines

        return read_json_lines
    from prosknn.formats.text.delimited import read_delimited

    return read_delimited
