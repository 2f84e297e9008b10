"""JSON Lines: one object a line, parsed by pyarrow a block at a time."""

import json
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.json

from prosknn.errors import InputError
from prosknn.formats.assembly.batches import add_batches
from prosknn.formats.assembly.builder import TableBuilder
from prosknn.formats.cells import printable, quoted
from prosknn.formats.source import Source
from prosknn.formats.text.decoding import Block, text_blocks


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
        # pyarrow takes text such as "2024-05-01" for a time, which would change the spelling of a label or an id.
        if times := [(field.name, pa.string()) for field in table.schema if pa.types.is_timestamp(field.type)]:
            table = _parse(block, pa.schema(times)).select(table.column_names)
        first = first or table.schema
        present = set(table.column_names)
        columns = [table[name] if name in present else pa.nulls(len(table)) for name in first.names]
        yield from pa.table(columns, first.names).to_batches()


def _parse(block: Block, types: pa.Schema | None = None) -> pa.Table:
    reading = pyarrow.json.ReadOptions(use_threads=False, block_size=len(block.data) + 1)
    try:
        if not block.data.lstrip().startswith(b"{") or b"[" * 64 in block.data:  # pyarrow recurses without a limit
            raise pa.ArrowInvalid("a line is not an object of values")
        table = pyarrow.json.read_json(pa.BufferReader(block.data), reading, pyarrow.json.ParseOptions(types))
        table.validate(full=True)
    except (pa.ArrowException, UnicodeError) as error:
        _name_the_line(block)
        raise InputError(
            f"the lines from {block.first_line:,} on do not make a table ({printable(error)[:120]}). "
            "Give each key one type in every line."
        ) from None
    return table


def _name_the_line(block: Block) -> None:
    for number, line in enumerate(block.data.decode().split("\n"), block.first_line):
        try:
            if not line.strip() or isinstance(json.loads(line), dict):
                continue
        except (ValueError, RecursionError):
            pass
        raise InputError(
            f"line {number:,}, {quoted(line.strip())}, is not one JSON object: the file is truncated, or it is not "
            'JSON Lines. From pandas, save it with to_json(orient="records", lines=True).'
        )
