"""CSV, TSV and space-separated text.

Blocks of lines are parsed by pyarrow, several at a time. A block that pyarrow refuses, or might misread, is parsed
again by the csv module, which either copes with it or names the line at fault.
"""

import re
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from prosknn.errors import InputError
from prosknn.formats.arrow import to_matrix
from prosknn.formats.assembly.builder import RESAMPLE_HINT, TableBuilder
from prosknn.formats.assembly.layout import Roles
from prosknn.formats.assembly.roles import assign_roles
from prosknn.formats.cells import GAPS, NotANumber, counted, numbers, quoted
from prosknn.formats.source import Source
from prosknn.formats.text.decoding import Block, count_lines, text_blocks
from prosknn.formats.text.dialect import SAMPLE_LINES, Dialect, sniff, split_rows
from prosknn.formats.text.header import is_comment
from prosknn.formats.text.vectors import mask_vectors, parse_vector

_SAMPLE_BYTES = 1 << 20
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?|summe:?|gesamt:?", re.I)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+(?:[eE][+-]?\d+)?")


class _Rows(NamedTuple):
    values: np.ndarray | list[list[np.ndarray]]  # a list when lengths may differ
    labels: list[str]
    ids: list[str]


def read_delimited(source: Source, builder: TableBuilder) -> None:
    blocks = text_blocks(source, builder)
    head = b""
    for block in blocks:
        head += block.data
        lines = count_lines(head)
        if lines > SAMPLE_LINES or (lines > 10 and len(head) > _SAMPLE_BYTES):
            break
    if not head.strip():
        raise InputError("the file is empty.")
    dialect = sniff(_sample_lines(head), builder)
    is_ucr = dialect.delimiter in "\t " or source.suffix in (".tsv", ".txt")
    parser = _Parser(dialect, assign_roles(dialect.columns, builder, "ucr" if is_ucr else None), bool(builder.resample))
    first = Block(dialect.first_line, head.split(b"\n", dialect.first_line - 1)[-1])
    del head
    last_names: list[str] = []
    for rows in _parsed_in_order(parser, chain([first], blocks), source.threads):
        if len(rows.values):
            last_names = [names[-1] for names in (rows.labels, rows.ids) if names and names.count(names[-1]) == 1]
        if isinstance(rows.values, list):
            builder.add_uneven(rows.values)
        else:
            builder.add(rows.values)
        builder.labels.append(rows.labels)
        builder.ids.append(rows.ids)
    if total := next(filter(_TOTAL.fullmatch, last_names), None):
        raise InputError(f"its last row, {quoted(total)}, looks like a total and not like data. Remove or rename it.")


def _sample_lines(head: bytes) -> list[str]:
    lines = head.split(b"\n", SAMPLE_LINES)[:-1]
    if not any(b"[" in line for line in lines):
        return [line.decode() for line in lines]
    return mask_vectors(head.decode()).split("\n", SAMPLE_LINES)[:-1]  # one vector may take many lines


def _parsed_in_order(parser: "_Parser", blocks: Iterator[Block], threads: int) -> Iterator[_Rows]:
    pool = ThreadPoolExecutor(threads)
    waiting: deque[tuple[Block, Future[_Rows | None]]] = deque()
    try:
        for block in chain(blocks, [None]):
            if block:
                waiting.append((block, pool.submit(parser.with_arrow, block)))
            while len(waiting) > (2 * threads if block else 0):
                done, future = waiting.popleft()
                yield future.result() or parser.with_csv(done)
    finally:
        pool.shutdown(cancel_futures=True)


class _Parser:
    def __init__(self, dialect: Dialect, roles: Roles, uneven: bool) -> None:
        self._dialect = dialect
        self._features = [column.position for column in roles.features]
        self._label, self._id = (column.position if column else None for column in (roles.label, roles.id))
        self._blank = sorted(set(range(dialect.written_width)) - {column.position for column in dialect.columns})
        self._vector = roles.features[0] if roles.features[0].is_list else None
        # Rows can differ in length only if nothing comes after the values.
        self._uneven = uneven and not self._vector and self._features == list(range(self._features[0], dialect.width))
        texts = [position for position in (self._label, self._id, *self._blank) if position is not None]
        self._names = [str(position) for position in range(dialect.written_width)]
        self._parse = pyarrow.csv.ParseOptions(delimiter=dialect.delimiter)
        self._convert = pyarrow.csv.ConvertOptions(
            check_utf8=False,
            column_types={str(p): pa.float64() for p in self._features} | {str(p): pa.string() for p in texts},
            null_values=GAPS,
            decimal_point=dialect.decimal,
            include_columns=[str(position) for position in (*self._features, *texts)],
        )

    def with_arrow(self, block: Block) -> _Rows | None:
        if self._vector:
            return None
        data = block.data
        if self._dialect.delimiter == " ":
            data = b"\n".join([b" ".join(line.split()) for line in data.split(b"\n")])
        read = pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=self._names)
        try:
            table = pyarrow.csv.read_csv(pa.BufferReader(data), read, self._parse, self._convert)
        except pa.ArrowInvalid:
            return None
        # pyarrow lets a quote that is never closed swallow the rows after it.
        if not table.num_rows or (b'"' in data and table.num_rows != count_lines(data.rstrip(b"\n")) + 1):
            return None
        (batch,) = table.combine_chunks().to_batches()
        values = to_matrix(batch.select(range(len(self._features))))
        labels, ids, *blank = (
            [] if position is None else list(map(str.strip, batch.column(str(position)).to_pylist()))
            for position in (self._label, self._id, *self._blank)
        )
        header = self._dialect.header
        if (
            any(map(any, blank))
            or np.isnan(values[np.isnan(values[:, 0])]).all(axis=1).any()  # perhaps a blank row
            or '"' in "".join(labels + ids)
            or (header and self._label is not None and header[self._label] in labels)
        ):
            return None
        return _Rows(values, self._with_points(labels), ids)

    def with_csv(self, block: Block) -> _Rows:
        dialect, series = self._dialect, []
        labels: list[str] = []
        ids: list[str] = []
        for line, cells in split_rows(block.data.decode().split("\n")[:-1], dialect.delimiter, block.first_line):
            if is_comment(cells) and (len(cells) != dialect.written_width or cells[0].startswith("# ")):
                continue
            if cells == dialect.header and self._label is not None:
                raise InputError(f"line {line:,} repeats the header. Remove it.")
            while len(cells) > dialect.width and not cells[-1]:
                cells.pop()
            self._check_width(line, cells)
            series.append(self._channels(line, cells))
            if self._label is not None:
                labels.append(cells[self._label])
            if self._id is not None:
                ids.append(cells[self._id])
        values = series if self._uneven or self._vector else np.array([row for (row,) in series])
        return _Rows(values, self._with_points(labels), ids)

    def _channels(self, line: int, cells: list[str]) -> list[np.ndarray]:
        if self._vector:
            try:
                return parse_vector(cells[self._vector.position])
            except InputError as error:
                raise InputError(f"line {line:,}, {self._vector} {error}") from None
        chosen = cells[self._features[0] :] if self._uneven else [cells[position] for position in self._features]
        try:
            return [np.array(numbers(chosen, self._dialect.decimal))]
        except NotANumber as fault:
            position = self._features[0] + fault.position if self._uneven else self._features[fault.position]
            name = f" ({quoted(self._dialect.header[position])})" if self._dialect.header else ""
            raise InputError(f"line {line:,}, column {position + 1}{name} {fault}{fault.advice}") from None

    def _check_width(self, line: int, cells: list[str]) -> None:
        dialect = self._dialect
        if self._uneven and len(cells) > self._features[0] and (not dialect.header or len(cells) <= dialect.width):
            blank = [position for position in self._blank if position < dialect.width]
        elif len(cells) != dialect.width:
            other = "the header" if dialect.header else f"line {dialect.first_line:,}"
            raise InputError(
                f"line {line:,} has {counted(len(cells), 'cell')}, but {other} has {dialect.width:,}: "
                f"the row is ragged, or the file is truncated.{'' if self._uneven else ' ' + RESAMPLE_HINT}"
            )
        else:
            blank = self._blank
        for position in blank:
            if position < len(cells) and cells[position]:
                raise InputError(
                    f"line {line:,} has {quoted(cells[position])} in column {position + 1}, which has no name and is "
                    "empty at the top of the file. Name the column in a header, or remove it."
                )

    def _with_points(self, labels: list[str]) -> list[str]:
        """The label 1,0 of a file with decimal commas is the class 1.0."""
        if self._dialect.decimal == ".":
            return labels
        spelled = {label: label.replace(",", ".") for label in set(labels) if _DECIMAL_COMMA.fullmatch(label)}
        return [spelled.get(label, label) for label in labels]
