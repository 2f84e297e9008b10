"""JSON Lines: one object a line, parsed by pyarrow a block at a time."""

import json
from collections.abc import Callable, Iterator

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from prosknn.errors import InputError
from prosknn.formats.assembly.batches import add_batches
from prosknn.formats.assembly.builder import TableBuilder
from prosknn.formats.cells import printable, quoted
from prosknn.formats.source import Source
from prosknn.formats.text.decoding import Block, text_blocks

_MOST_BRACKETS = 100


def read_json_lines(source: Source, builder: TableBuilder) -> None:
    for _ in add_batches(_batches(source, builder), builder):
        pass


def _batches(source: Source, builder: TableBuilder) -> Iterator[pa.RecordBatch]:
    """Every batch has the first one's columns, in its order. Keys that first appear later are not read."""
    first: pa.Schema | None = None
    for block in text_blocks(source, builder):
        if block.data.isspace():
            continue
        table = _parse(block)
        first = first or table.schema
        present = set(table.column_names)
        columns = [table[name] if name in present else pa.nulls(len(table)) for name in first.names]
        trimmed = [pc.utf8_trim_whitespace(column) if column.type == pa.string() else column for column in columns]
        yield from pa.table(trimmed, first.names).to_batches()


def _parse(block: Block) -> pa.Table:
    def read(types: pa.Schema | None) -> pa.Table:
        return pyarrow.json.read_json(pa.BufferReader(block.data), reading, pyarrow.json.ParseOptions(types))

    # pyarrow recurses without a limit, and takes lines that are not objects, so such lines are parsed here first.
    _check_lines(block, lambda line: not line.startswith("{") or line.count("{") + line.count("[") > _MOST_BRACKETS)
    reading = pyarrow.json.ReadOptions(use_threads=False, block_size=len(block.data) + 1)
    try:
        table = read(None)
        # While it infers types, pyarrow respells text such as "2024-05-01" as a time, and loses a list's leading null.
        times = [field.name for field in table.schema if pa.types.is_timestamp(field.type)]
        if times or b"null" in block.data:
            table = read(pa.schema([f.with_type(pa.string()) if f.name in times else f for f in table.schema]))
        table.validate(full=True)
    except (pa.ArrowException, UnicodeError) as error:
        _check_lines(block, lambda line: True)
        raise InputError(
            f"the lines from {block.first_line:,} on do not make a table ({printable(error)[:120]}). "
            "Give each key one type in every line."
        ) from None
    return table


def _check_lines(block: Block, is_suspect: Callable[[str], bool]) -> None:
    for number, line in enumerate(block.data.decode().split("\n"), block.first_line):
        try:
            if not line.strip() or not is_suspect(line) or isinstance(json.loads(line), dict):
                continue
        except (ValueError, RecursionError):
            pass
        raise InputError(
            f"line {number:,}, {quoted(line.strip())}, is not one JSON object: the file is truncated, or it is not "
            'JSON Lines. From pandas, save it with to_json(orient="records", lines=True).'
        )
