"""Result tables, written chunk by chunk as CSV, TSV, JSON Lines or Parquet. A file appears whole or not at all."""

import gzip
import json
import math
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from prosknn.formats.cells import label_text, number, printable
from prosknn.formats.files import suffix_of
from prosknn.formats.options import MapSpec
from prosknn.formats.outputs import check_map_extras, check_output, is_map
from prosknn.formats.source import errors_naming, import_optional
from prosknn.storage.atomic import atomic_file

__all__ = ["MapSpec", "check_map_extras", "check_output", "is_map", "open_results", "open_table"]

Columns = Mapping[str, np.ndarray]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NEEDS_QUOTES = re.compile(r'[,;\t"\r\n]')  # spreadsheets split on ; in many locales
_BLOCK_CELLS = 1 << 18


class TableWriter(Protocol):
    def write(self, columns: Columns) -> None:
        """Append rows, given as arrays of one length. Every call names the same columns."""


class ResultWriter:
    def __init__(self, table: TableWriter, classes: Sequence[Any] | np.ndarray | None, neighbours: bool) -> None:
        self._table, self._classes, self._neighbours = table, classes, neighbours
        self._rows = 0

    def write(self, ids: Sequence[Any] | np.ndarray | None, result: Any) -> None:
        """Append a `Classification`, or anything with its fields. Without ids, rows are numbered from 0."""
        count = len(result.labels)
        columns = {
            "id": np.arange(self._rows, self._rows + count) if ids is None else np.asarray(ids),
            "label": result.labels,
            "probability": _rounded(result.probability),
            "exact": np.asarray(result.exact, bool),
            "leaves_visited": np.asarray(result.leaves_visited, np.int64),
        }
        if self._classes is not None:
            shares = _rounded(result.shares)
            columns |= {f"share_{label_text(name)}": shares[:, code] for code, name in enumerate(self._classes)}
        if self._neighbours:
            kinds = {"neighbour": result.neighbours, "distance": result.distances}
            if (names := getattr(result, "neighbour_ids", None)) is not None:
                kinds["neighbour_id"] = names
            for name, values in kinds.items():
                columns |= {f"{name}_{rank + 1}": column for rank, column in enumerate(values.T)}
        self._table.write(columns)
        self._rows += count


@contextmanager
def open_results(
    path: Path | None,
    *,
    classes: Sequence[Any] | np.ndarray | None = None,
    neighbours: bool = False,
    map: MapSpec | None = None,
    metadata: Mapping[str, str] | None = None,
) -> Iterator[Any]:
    """A writer with `ResultWriter.write`. With `classes`, each gets a column of vote shares.

    A .tif gives a map, if `map` says where the rows lie. Maps and Parquet files keep `metadata`.
    """
    if path is None or map is None or not is_map(path):
        with open_table(path, metadata) as table:
            yield ResultWriter(table, classes, neighbours)
        return
    check_output(path, is_scene=True)
    with errors_naming(printable(path)):
        import_optional("rasterio", "geo")
    from prosknn.formats.raster.maps import open_map

    with open_map(path, map, classes is not None, metadata or {}) as writer:
        yield writer


@contextmanager
def open_table(path: Path | None, metadata: Mapping[str, str] | None = None) -> Iterator[TableWriter]:
    """Write named columns in the format of the path's extension, or as CSV to stdout for None or `-`."""
    with ExitStack() as stack:
        file: Any
        if path is None or str(path) == "-":
            sys.stdout.flush()
            name, file = "", sys.stdout.buffer
        else:
            check_output(path)
            name = path.name.lower()
            if path.exists() and (not path.is_file() or path.parent in (Path("/dev"), Path("/dev/fd"))):
                file = stack.enter_context(path.open("ab"))  # a pipe or a device must not be replaced
            else:
                file = stack.enter_context(atomic_file(path.resolve() if path.is_symlink() else path))
        if name.endswith(".gz"):
            file = stack.enter_context(gzip.GzipFile("", "wb", 3, file, mtime=0))
        suffix = suffix_of(Path(name))
        if suffix in (".parquet", ".pq"):
            yield stack.enter_context(_parquet(file, metadata))
        elif suffix in (".jsonl", ".ndjson"):
            yield _JsonLines(file)
        else:
            yield _Delimited(file, "\t" if suffix == ".tsv" else ",")
        file.flush()


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula. Numbers stay as they are."""
    if text.startswith(_FORMULA_STARTS) or text.lstrip().startswith(_FORMULA_STARTS):
        value = number(text)
        if value is None or not math.isfinite(value):
            return "'" + text
    return text


def _rounded(shares: np.ndarray) -> np.ndarray:
    return np.asarray(shares, np.float64).round(6)


def _in_blocks(columns: Columns) -> Iterator[list[np.ndarray]]:
    arrays = [np.asarray(values) for values in columns.values()]
    step = max(1, _BLOCK_CELLS // len(arrays))
    for start in range(0, len(arrays[0]), step):
        yield [values[start : start + step] for values in arrays]


class _Delimited:
    def __init__(self, file: Any, delimiter: str) -> None:
        self._file, self._delimiter, self._started = file, delimiter, False

    def write(self, columns: Columns) -> None:
        if not self._started:
            self._file.write((self._delimiter.join(map(self._text, columns)) + "\n").encode(errors="replace"))
            self._started = True
        for block in _in_blocks(columns):
            rows = map(self._delimiter.join, zip(*map(self._cells, block), strict=True))
            self._file.write(("\n".join(rows) + "\n").encode(errors="replace"))

    def _cells(self, values: np.ndarray) -> list[str]:
        items = values.tolist()
        if values.dtype.kind in "iufb":
            return list(map(str, items))
        cells = {item: self._text(label_text(item)) for item in set(items)}
        return [cells[item] for item in items]

    @staticmethod
    def _text(text: str) -> str:
        text = spreadsheet_text(text)
        return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


class _JsonLines:
    def __init__(self, file: Any) -> None:
        self._file = file
        self._encode = json.JSONEncoder(ensure_ascii=False, default=label_text).encode

    def write(self, columns: Columns) -> None:
        for block in _in_blocks(columns):
            plain = [np.where(np.isfinite(v), v.astype(object), None) if v.dtype.kind == "f" else v for v in block]  # type: ignore[call-overload]
            rows = zip(*(values.tolist() for values in plain), strict=True)
            lines = (self._encode(dict(zip(columns, row, strict=True))) + "\n" for row in rows)
            self._file.write("".join(lines).encode(errors="replace"))


class _Parquet:
    def __init__(self, file: Any, metadata: Mapping[str, str] | None) -> None:
        self._file, self._metadata = file, dict(metadata or {})
        self.writer: Any = None

    def write(self, columns: Columns) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        from prosknn.formats.arrow import to_arrow

        table = pa.Table.from_arrays([to_arrow(np.asarray(values)) for values in columns.values()], list(columns))
        self.writer = self.writer or pq.ParquetWriter(self._file, table.schema.with_metadata(self._metadata))
        self.writer.write_table(table)


@contextmanager
def _parquet(file: Any, metadata: Mapping[str, str] | None) -> Iterator[TableWriter]:
    table = _Parquet(file, metadata)
    try:
        yield table
    except BaseException:
        if table.writer:
            with suppress(Exception):  # the first failure is the one to report
                table.writer.close()
        raise
    if table.writer:
        table.writer.close()
