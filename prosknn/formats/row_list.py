"""A file that names some of a model's rows, by id or by number. It is taken whole or refused, as rows will be lost."""

import json
from collections import defaultdict
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from prosknn.classifier.labelled_rows import LabelledRows
from prosknn.errors import InputError
from prosknn.formats.assembly.builder import TableBuilder
from prosknn.formats.assembly.columns import plain_name
from prosknn.formats.binary.arrays import flat_blocks, map_npy
from prosknn.formats.cells import counted, label_key, label_text, listed, printable, quoted
from prosknn.formats.options import ReadOptions
from prosknn.formats.source import Source, as_input_errors, errors_naming
from prosknn.formats.text.decoding import text_blocks
from prosknn.formats.text.dialect import split_rows
from prosknn.formats.writing import spreadsheet_text
from prosknn.search.exact import checked_numbers

ROW_NUMBER = "row_number"
_BLOCK_ROWS = 1 << 16

Columns = dict[str | None, list[Any]]  # by plain name; a file with no header has one, under None


class _Names(NamedTuple):
    """Of the columns that are read, the likeliest first."""

    ids: list[str | None]
    numbers: list[str | None]

    def among(self, names: list[str]) -> bool:
        return any(plain_name(name) in (*self.ids, *self.numbers) for name in names)


def read_row_list(
    path: Path, model: LabelledRows, id_column: str | None, encoding: str | None, all_matches: bool
) -> np.ndarray:
    """The rows' numbers. A model without ids goes by numbers, under whichever name."""
    remembered = model.metadata.get("reading", {}).get("layout", {}).get("id")
    usual = [plain_name(remembered)] * isinstance(remembered, str) + ["id", "ids"]
    names = _Names([plain_name(id_column)], []) if id_column else _Names(usual, [ROW_NUMBER])
    with errors_naming(printable(path)), path.open("rb") as file:
        columns = _read_columns(Source(path, file, None, None), names, encoding)
        ids, numbers = (next((columns[name] for name in kind if name in columns), None) for kind in names)
        if ids is None and numbers is None and (ids := None if id_column else columns.get(None)) is None:
            wanted = quoted(id_column) if id_column else f"id or {ROW_NUMBER}"
            raise InputError(f"it has no column named {wanted}. Name the column of ids with --id-column.")
        if numbers is None and model.row_ids is not None:
            return _with_ids(ids or [], model, all_matches)
        rows = _as_numbers(numbers or ids or [])
        distinct = checked_numbers(model.collection, rows)
        if numbers and ids and model.row_ids is not None:
            _check_ids(rows, ids, model.row_ids[rows].tolist())
        return distinct


def _read_columns(source: Source, names: _Names, encoding: str | None) -> Columns:
    if source.start.startswith(b"\x93NUMPY"):
        return {None: list(chain.from_iterable(flat_blocks(map_npy(source), "ids")))}
    if source.start.startswith(b"PAR1"):
        import pyarrow as pa
        import pyarrow.parquet as pq

        with as_input_errors("it is truncated, damaged or not Parquet", pa.ArrowException, UnicodeError):
            file = pq.ParquetFile(source.file)
            table = file.read([name for name in file.schema_arrow.names if names.among([name])])
            return {plain_name(name): cells for name, cells in table.to_pydict().items()}
    if source.start.startswith(b"PK\x03\x04") or source.suffix in (".xls", ".pkl", ".json"):
        raise InputError("this format is not read here. Save the list as text, CSV, JSON Lines, Parquet or .npy.")
    blocks = text_blocks(source, TableBuilder(ReadOptions(encoding=encoding), None, False, None))
    lines = [line for block in blocks for line in block.data.decode().split("\n")[:-1]]
    return _from_json(lines) if source.suffix in (".jsonl", ".ndjson") else _from_text(lines, names)


def _from_json(lines: list[str]) -> Columns:
    records = []
    for number, line in enumerate(lines, 1):
        try:
            records += [{plain_name(name): cell for name, cell in json.loads(line).items()}] if line.strip() else []
        except (ValueError, AttributeError, RecursionError):
            raise InputError(f"line {number:,} is not a JSON object.") from None
    return {name: [record.get(name) for record in records] for name in records[0]} if records else {None: []}


def _from_text(lines: list[str], names: _Names) -> Columns:
    """Without a header that names a column we know, a line is one id, commas and all."""
    first_line = 2 if lines and lines[0].strip('"').lower().startswith("sep=") else 1  # Excel's
    lines = lines[first_line - 1 :]
    start = next((line for line in lines if line.strip(" \t,;")), "").replace('"', "")
    delimiter = next((mark for mark in ",;\t|" if mark in start and names.among(start.split(mark))), "\t")
    rows = list(split_rows(lines, delimiter, first_line))
    header = [plain_name(name) for name in rows.pop(0)[1]] if rows and names.among(rows[0][1]) else [None]
    for line, cells in rows:
        if len(cells) < len(header) or any(cells[len(header) :]):
            advice = "" if header[0] else " Give a table a header that names its column id."
            raise InputError(f"line {line:,} has {counted(len(cells), 'cell')} instead of {len(header)}.{advice}")
    return {name: [cells[at] for _, cells in rows] for at, name in enumerate(header)}


def _as_numbers(cells: list[Any]) -> np.ndarray:
    numbers = [label_key(cell) for cell in cells]
    if odd := [cell for cell, number in zip(cells, numbers, strict=True) if not isinstance(number, int)]:
        raise InputError(
            f"{quoted(odd[0])} is not a row number. Numbers are needed under {ROW_NUMBER}, and for a model that "
            "was fitted without ids."
        )
    return np.array(numbers, np.int64)


def _spellings(row_id: Any) -> set[str]:
    """As it is, as our CSV files guard it from spreadsheets, and as a number that passed through floats."""
    return {f"{row_id}", f"{row_id}.0"} if isinstance(row_id, int) else {row_id, spreadsheet_text(row_id)}


def _with_ids(cells: list[Any], model: LabelledRows, all_matches: bool) -> np.ndarray:
    assert model.row_ids is not None
    wanted, numbers, found = dict.fromkeys(map(label_text, cells)), model.collection.numbers, defaultdict(list)
    for start in range(0, len(numbers), _BLOCK_ROWS):
        block = numbers[start : start + _BLOCK_ROWS]
        for number, row_id in zip(block.tolist(), model.row_ids[block].tolist(), strict=True):
            for spelling in _spellings(row_id):
                if spelling and spelling in wanted:
                    found[spelling].append(number)
    if unknown := [name for name in wanted if name not in found]:
        advice = "take them off the list"
        if unknown[0] == next(iter(wanted)):
            advice += ", or if the first line is a header, name the column of ids with --id-column"
        raise InputError(f"the model has no row with the id {listed(unknown)}. If they were removed before, {advice}.")
    if not all_matches and (shared := next((name for name in wanted if len(found[name]) > 1), None)):
        raise InputError(
            f"{len(found[shared]):,} rows have the id {quoted(shared)}. Add --all-matches to remove them all, or "
            f"choose among them in a column {ROW_NUMBER}."
        )
    return np.unique(np.array(list(chain.from_iterable(found.values())), np.int64))


def _check_ids(rows: np.ndarray, given: list[Any], held: list[Any]) -> None:
    for row, cell, row_id in zip(rows.tolist(), given, held, strict=True):
        if label_text("" if cell is None else cell) not in _spellings(row_id):
            raise InputError(
                f"it gives row {row} the id {quoted(cell)}, but in this model that row is {quoted(row_id)}. Check "
                "that the list is for this model. If a spreadsheet changed the ids, delete that column."
            )
