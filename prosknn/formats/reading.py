"""The one way in for every command that reads a file."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from prosknn.errors import InputError
from prosknn.formats.assembly.builder import TableBuilder
from prosknn.formats.binary import arrays
from prosknn.formats.cells import printable
from prosknn.formats.options import ReadOptions
from prosknn.formats.source import Progress, Source
from prosknn.formats.table import Expectation, Table

__all__ = ["Expectation", "ReadOptions", "Table", "read_table"]

_RAW = (".bin", ".f32", ".raw")
_TEXT = (".csv", ".tsv", ".txt", ".ts", ".arff")
_ARROW = (".arrow", ".arrows", ".feather", ".ipc")
_NOT_READ = {
    (".pkl", ".pickle", ".pt", ".pth", ".joblib"): "pickles are never loaded. Save the arrays with numpy.savez.",
    (".xls", ".xlsx", ".ods"): "spreadsheets are not read. Save the sheet as CSV.",
    (".json", ".jsonl", ".ndjson", ".h5", ".hdf5", ".mat"): "this format is not read. Save it as CSV, Parquet or .npz.",
    (".bz2", ".xz", ".zst", ".7z", ".tar", ".tgz"): "of compressed files, only gzipped text is read. Unpack it first.",
}


def read_table(
    path: Path | str,
    options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
    *,
    expect: Expectation | None = None,
    labelled: bool | None = None,
    scratch: Path | None = None,
    progress: Progress | None = None,
    threads: int | None = None,
) -> Table:
    """Read a file of rows. Raises `InputError`, with one line that names the file and the cause.

    `expect` describes the model that the rows are for. `labelled` says that the file must have labels; by default a
    file must unless there is a model. Big files are spooled to unnamed files in the folder `scratch`.
    """
    path = Path(path)
    labelled = expect is None if labelled is None else labelled
    try:
        if path.is_dir():
            raise InputError("it is a folder, not a file of rows.")
        with path.open("rb") as file, closing(TableBuilder(options, expect, labelled, scratch)) as builder:
            source = Source(path, file, progress, threads)
            _reader(source, options)(source, builder)
            if options.labels is not None:
                from prosknn.formats.label_file import read_labels

                read_labels(Path(options.labels), builder)
            return builder.table()
    except InputError as error:
        raise InputError(f"{printable(path)}: {error}") from None
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(f"{printable(error.filename)}: {error.strerror}.") from None


def _reader(source: Source, options: ReadOptions) -> Callable[[Source, TableBuilder], None]:
    """Formats without a signature go by extension, since their first bytes can be anything; the rest by signature."""
    start, suffix = source.start, source.suffix
    if not start:
        raise InputError("the file is empty.")
    for suffixes, advice in _NOT_READ.items():
        if suffix in suffixes:
            raise InputError(advice)
    if source.gzipped and suffix in (".npy", ".npz", ".fvecs", ".fbin", ".parquet", *_ARROW, *_RAW):
        raise InputError("only text is read gzipped. Unpack it first.")
    if suffix in (".fvecs", ".fbin"):
        return arrays.read_fvecs if suffix == ".fvecs" else arrays.read_fbin
    if start.startswith(b"\x93NUMPY"):
        return arrays.read_npy
    if start.startswith(b"PK\x03\x04"):
        return arrays.read_npz
    if suffix in (".npy", ".npz"):
        if start.startswith(b"\x80"):
            raise InputError("it is a pickle, and pickles are never loaded. Save the array with numpy.save.")
        return arrays.read_npy if suffix == ".npy" else arrays.read_npz
    if suffix in (".parquet", ".pq", *_ARROW) or (start.startswith((b"PAR1\x15", b"ARROW1\0"))):
        from prosknn.formats.binary import columnar

        return columnar.read_parquet if start[:4] == b"PAR1" or suffix in (".parquet", ".pq") else columnar.read_arrow
    if suffix in _RAW or (options.length and suffix not in _TEXT):
        return arrays.read_raw
    if suffix in (".ts", ".arff"):
        from prosknn.formats.text import annotated

        return annotated.read_ts if suffix == ".ts" else annotated.read_arff
    from prosknn.formats.text.delimited import read_delimited

    return read_delimited
