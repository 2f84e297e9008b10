"""The text formats that declare their contents in @ lines: .ts (aeon, sktime) and .arff (Weka)."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from prosknn.errors import InputError
from prosknn.formats.assembly.builder import BLOCK_VALUES, TableBuilder, check_size
from prosknn.formats.assembly.columns import Column
from prosknn.formats.assembly.roles import assign_roles
from prosknn.formats.cells import NotANumber, counted, label_key, numbers, quoted
from prosknn.formats.source import Source
from prosknn.formats.text.decoding import text_lines
from prosknn.limits import MAX_COLUMNS

_QUOTED = r"""'[^'\\]*+(?:\\.[^'\\]*+)*+'|"[^"\\]*+(?:\\.[^"\\]*+)*+\""""
_ARFF_CELL = re.compile(rf"\s*+({_QUOTED}|(?!['\"])[^,]*+)\s*+(,|$)")
_ARFF_ATTRIBUTE = re.compile(rf"({_QUOTED}|[^\s{{]++)\s*+(.+)")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}
_SAMPLE_ROWS = 20

Lines = Iterator[tuple[int, str]]


class _Row(NamedTuple):
    channels: list[np.ndarray]
    label: str | None  # None when the file has no labels, and empty when this row has none
    id: str | None = None


class _Attribute(NamedTuple):
    name: str
    kind: str  # "relational", "nominal" or another of Weka's types
    classes: frozenset[int | str]


def read_ts(source: Source, builder: TableBuilder) -> None:
    """Each line is a row: channels, then the label, separated by colons."""
    lines = _without_comments(source, builder, ("#", "%"))
    tags = {tag: value.split() for _, tag, value in _declarations(lines)}

    def is_set(tag: str) -> bool:
        return bool(tags.get(tag)) and tags[tag][0].lower() == "true"

    if is_set("timestamps"):
        raise InputError("series with time stamps are not read. Save them at even steps, with @timeStamps false.")
    if is_set("targetlabel"):
        raise InputError("it holds regression targets (@targetLabel true), not classes.")
    labelled = is_set("classlabel")
    classes = _class_keys(tags["classlabel"][1:] if labelled else [])
    keeps_labels = labelled and builder.options.labels is None and builder.options.label_column != "none"
    declared = " ".join(tags.get("dimensions") or tags.get("dimension") or ["1" if is_set("univariate") else ""])

    def rows() -> Iterator[_Row]:
        for line, text in lines:
            parts = text.split(":")
            if labelled and len(parts) == 1:
                raise InputError(f"line {line:,} has no label after a colon: it is truncated, or @classLabel is wrong.")
            label = _checked_label(parts.pop().strip(), classes, line) if labelled else None
            if declared and declared != str(len(parts)):
                found = counted(len(parts), "channel")
                raise InputError(f"line {line:,} has {found}, but the header declares {quoted(declared)}.")
            yield _Row(_channels(parts, line), label if keeps_labels else None)

    _add_rows(rows(), builder)
    if keeps_labels:
        builder.notes.append("labels from the end of each line")


def read_arff(source: Source, builder: TableBuilder) -> None:
    """Values are flat attributes, or one relational attribute whose lines are the channels."""
    lines = _without_comments(source, builder, ("%",))
    attributes = _attributes(lines)
    records = ((line, _arff_record(text, len(attributes), line)) for line, text in lines)
    sample = list(islice(records, _SAMPLE_ROWS))
    if not sample:
        raise InputError("it holds no rows.")
    columns = [
        Column(position, name, (), list_length=MAX_COLUMNS)
        if kind == "relational"
        else Column.of(position, name, [cells[position] for _, cells in sample], is_category=kind == "nominal")
        for position, (name, kind, _) in enumerate(attributes)
    ]
    features, label, ids, _ = assign_roles(columns, builder, "arff")

    def rows() -> Iterator[_Row]:
        for line, cells in chain(sample, records):
            if features[0].is_list:
                channels = _channels(cells[features[0].position].strip().split("\n"), line)
            else:
                try:
                    channels = [np.array(numbers([cells[column.position] for column in features]))]
                except NotANumber as fault:
                    raise InputError(f"line {line:,}, {features[fault.position]} {fault}") from None
            text = _checked_label(cells[label.position], attributes[label.position].classes, line) if label else None
            yield _Row(channels, text, cells[ids.position] if ids else None)

    _add_rows(rows(), builder)


def _without_comments(source: Source, builder: TableBuilder, marks: tuple[str, ...]) -> Lines:
    lines = text_lines(source, builder)
    return ((line, text) for line, text in lines if not text.startswith(marks))


def _declarations(lines: Lines) -> Iterator[tuple[int, str, str]]:
    """The @ lines up to @data, as (line, tag, the rest)."""
    for line, text in lines:
        if not text.startswith("@"):
            raise InputError(f"line {line:,} comes before @data, so it must begin with @, but it is {quoted(text)}.")
        tag, *rest = text.split(None, 1)
        if tag.lower() == "@data":
            if rest and not rest[0].startswith(("%", "#")):
                raise InputError(f"line {line:,} has {quoted(rest[0])} after @data. Rows begin on the next line.")
            return
        yield line, tag[1:].lower(), "".join(rest)
    raise InputError("it has no @data line: it is truncated or empty.")


def _attributes(lines: Lines) -> list[_Attribute]:
    attributes, nested = [], False
    for line, tag, rest in _declarations(lines):
        if tag == "end":
            nested = False
        elif tag == "attribute" and not nested:
            if not (match := _ARFF_ATTRIBUTE.fullmatch(rest)):
                raise InputError(f"line {line:,} must give an attribute's name and type.")
            name, kind = _unquoted(match[1]), match[2]
            if kind.startswith("{"):
                classes = _class_keys(_arff_cells(kind[1:].rpartition("}")[0], line))
                attributes.append(_Attribute(name, "nominal", classes))
            else:
                nested = kind.lower().startswith("relational")
                attributes.append(_Attribute(name, "relational" if nested else kind, frozenset()))
            check_size(1, len(attributes) - 2)
    if not attributes:
        raise InputError("it declares no @attribute.")
    return attributes


def _arff_record(text: str, width: int, line: int) -> list[str]:
    if text.startswith("{"):
        raise InputError(f"line {line:,} is a sparse row, which is not read. Save the file with dense rows.")
    cells = _arff_cells(text, line)
    if len(cells) != width:
        raise InputError(
            f"line {line:,} has {counted(len(cells), 'cell')} for {counted(width, 'attribute')}: "
            "the row is ragged, or the file is truncated."
        )
    return cells


def _arff_cells(text: str, line: int) -> list[str]:
    if "'" not in text and '"' not in text:
        return [cell.strip() for cell in text.split(",")]
    cells, start = [], 0
    while match := _ARFF_CELL.match(text, start):
        cells.append(_unquoted(match[1].strip()))
        if not match[2]:
            return cells
        start = match.end()
    raise InputError(f"line {line:,} has a quote that is not closed where its cell ends; it may be truncated.")


def _unquoted(text: str) -> str:
    if len(text) < 2 or text[0] not in "'\"" or text[-1] != text[0]:
        return text
    return re.sub(r"\\(.)", lambda match: _ESCAPES.get(match[1], match[1]), text[1:-1])


def _class_keys(names: Iterable[str]) -> frozenset[int | str]:
    return frozenset(label_key(name.casefold()) for name in names if name)


def _checked_label(label: str, classes: frozenset[int | str], line: int) -> str:
    if label == "?":
        return ""
    if classes and label_key(label.casefold()) not in classes:
        raise InputError(
            f"line {line:,} has the label {quoted(label)}, which the header does not declare; it may be truncated."
        )
    return label


def _channels(texts: list[str], line: int) -> list[np.ndarray]:
    check_size(1, sum(text.count(",") + 1 for text in texts))
    channels = []
    for text in texts:
        try:
            channels.append(np.array(numbers(text.split(","))))
        except NotANumber as fault:
            raise InputError(
                f"line {line:,}, channel {len(channels) + 1}, value {fault.position + 1} {fault}"
            ) from None
    return channels


def _add_rows(rows: Iterator[_Row], builder: TableBuilder) -> None:
    while True:
        block, values = [], 0
        for row in rows:
            block.append(row)
            values += sum(len(channel) + 16 for channel in row.channels)  # an array's own size counts too
            if values >= BLOCK_VALUES:
                break
        if not block:
            return
        builder.add_uneven([row.channels for row in block])
        builder.labels.append([row.label for row in block if row.label is not None])
        builder.ids.append([row.id for row in block if row.id is not None])
