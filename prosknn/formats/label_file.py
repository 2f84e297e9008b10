"""Labels that come in a file of their own (--labels): a .npy array, or text with one label per line."""

from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from prosknn.errors import InputError
from prosknn.formats.assembly.builder import TableBuilder
from prosknn.formats.assembly.columns import LABEL_NAMES
from prosknn.formats.binary.arrays import flat_blocks, map_npy
from prosknn.formats.cells import counted, is_text, printable, quoted
from prosknn.formats.source import Source
from prosknn.formats.text.decoding import text_blocks
from prosknn.formats.text.dialect import Row, split_rows

_BLOCK_ROWS = 1 << 16


def read_labels(path: Path, builder: TableBuilder) -> None:
    try:
        with path.open("rb") as file:
            source = Source(path, file, None, None)
            if source.start.startswith(b"\x93NUMPY"):
                for block in flat_blocks(map_npy(source), "labels"):
                    builder.labels.append(block)
            elif source.suffix in (
                ".npy",
                ".npz",
                ".safetensors",
                ".h5",
                ".parquet",
                ".arrow",
                ".feather",
                ".pkl",
                ".xlsx",
            ):
                raise InputError("it must be a .npy array, or text with one label per line.")
            else:
                _read_text(source, builder)
        if builder.labels.rows != builder.rows:
            raise InputError(f"it has {counted(builder.labels.rows, 'label')} for {counted(builder.rows, 'row')}.")
    except InputError as error:
        raise InputError(f"--labels {printable(path)}: {error}") from None
    builder.notes.append(f"labels from {printable(path)}")


def _read_text(source: Source, builder: TableBuilder) -> None:
    blocks = text_blocks(source, builder)
    if (head := next(blocks, None)) is None:
        return
    start = head.data.lstrip().split(b"\n", 1)[0].decode()
    # Without a header that names the labels, a line is one label, commas and all.
    delimiter = next((mark for mark in ",;\t" if mark in start and _names_labels(start.split(mark))), "\t")
    rows: Iterator[Row] = chain.from_iterable(
        split_rows(block.data.decode().split("\n")[:-1], delimiter, block.first_line) for block in chain([head], blocks)
    )
    sample = list(islice(rows, _BLOCK_ROWS))
    if not sample:
        return
    header = [cell.casefold() for cell in sample[0][1]]
    if len(header) > 1 and not _names_labels(header):
        raise InputError("it has several columns, and none is named label.")
    is_extra = len(sample) == builder.rows + 1 and (is_text(header[0]) or header == ["0"])  # 0 is pandas' default
    recurs = any(cells == sample[0][1] for _, cells in sample[1:])  # then it is a class, however it is spelled
    is_header = len(header) > 1 or ((header[0] in LABEL_NAMES or is_extra) and not recurs)
    position = next((header.index(name) for name in LABEL_NAMES if name in header), 0)
    if len(header) == 1 and not is_header:
        _refuse_unnamed_pairs([cells[0] for _, cells in sample])
    rows = chain(sample[is_header:], rows)
    while block := list(islice(rows, _BLOCK_ROWS)):
        for line, cells in block:
            if len(cells) != len(header):
                raise InputError(f"line {line:,} has {counted(len(cells), 'cell')}, but the first has {len(header)}.")
        if len(header) > 1 and "id" in header:
            _check_order(block, header.index("id"), builder)
        builder.labels.append([cells[position] for _, cells in block])


def _names_labels(cells: list[str]) -> bool:
    return any(cell.strip(' "').casefold() in LABEL_NAMES for cell in cells)


def _refuse_unnamed_pairs(labels: list[str]) -> None:
    """Lines such as `17,cat` would make each row a class of its own."""
    if len(labels) > 2 and len(set(labels)) == len(labels) and all("," in text or ";" in text for text in labels):
        raise InputError("it has several columns, and none is named label.")


def _check_order(block: list[Row], position: int, builder: TableBuilder) -> None:
    if (ids := builder.ids.column()) is not None:
        start = builder.labels.rows
        for (line, cells), expected in zip(block, ids[start : start + len(block)], strict=False):
            if cells[position] != str(expected):
                raise InputError(
                    f"line {line:,} is for the id {quoted(cells[position])}, but the row in that place has the id "
                    f"{quoted(expected)}. Put the labels in the order of the rows."
                )
