"""Work out from its first lines how a delimited file is written: delimiter, decimal mark, title lines and header."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from statistics import mode

from prosknn.errors import InputError
from prosknn.formats.assembly.builder import NoRows, TableBuilder, check_size
from prosknn.formats.assembly.columns import Column
from prosknn.formats.cells import counted, is_text, number, quoted
from prosknn.formats.text.header import count_titles, has_row_names, is_comment, is_header, uncommented
from prosknn.formats.text.vectors import vector_length
from prosknn.limits import MAX_COLUMNS

SAMPLE_LINES = 200
_SAMPLE_CELLS = 5_000
_FEWEST_LINES = 30
_SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

Row = tuple[int, list[str]]  # the line that it begins on, and its trimmed cells


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    decimal: str
    first_line: int  # of the data
    header: list[str] | None
    columns: list[Column]  # without those that are unnamed and empty
    width: int  # cells in a row, up to the last column
    written_width: int  # with the empty cells that a spreadsheet pads rows with


def split_rows(lines: Sequence[str], delimiter: str, first_line: int = 1, strict: bool = True) -> Iterator[Row]:
    """The rows that are not blank."""
    for text in lines:
        if len(text) > MAX_COLUMNS and delimiter != " ":  # before a list of its cells takes time and memory
            check_size(1, text.count(delimiter) - 1)
    space = " " if delimiter == "\t" else r" \t"
    padding = re.compile(rf'(?<=")[{space}]+(?=[{delimiter}]|$)')  # csv allows padding before quotes only
    if delimiter == " ":
        texts = (" ".join(line.split()) + "\n" for line in lines)
    else:
        texts = ((padding.sub("", line) if '"' in line else line) + "\n" for line in lines)
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=delimiter != " ", strict=strict)
    line = first_line
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        if "limit" in str(error):
            raise InputError(
                f"line {line:,} has a quote that is never closed, or a cell of over {csv.field_size_limit():,} letters."
            ) from None
        raise InputError(
            f"line {line:,} has a quote that is not closed where its cell ends. It may be truncated."
        ) from None


def sniff(lines: list[str], builder: TableBuilder) -> Dialect:
    options, first_line = builder.options, 1
    if declared := re.fullmatch(r'"?sep=([\t;|, ])"?[\t;|, ]*', lines[0], re.I):  # Excel's
        delimiter, lines, first_line = declared[1], lines[1:], 2
    else:
        delimiter = _delimiter(lines)
    rows, cells = [], 0
    for row in split_rows(lines, delimiter, first_line, strict=False):
        check_size(1, len(row[1]) - 2)  # a label and an id are not values
        rows.append(row)
        cells += len(row[1])
        if cells > _SAMPLE_CELLS * 40 and len(rows) > 5:
            break
    if not rows:
        raise InputError("it holds no rows.")
    titles = count_titles([cells for _, cells in rows], ragged=bool(builder.resample))
    (line, first), *others = rows[titles:]
    body = [cells for _, cells in others[: max(_FEWEST_LINES, _SAMPLE_CELLS // len(first))] if not is_comment(cells)]
    names = uncommented(first, delimiter)
    has_header = options.header if options.header is not None else names != first or is_header(first, body, builder)
    if has_header and not others:
        raise NoRows("it holds a header but no rows.")
    if not has_header:
        body.insert(0, first)
    elif body and has_row_names(names, body):
        names = ["", *names]
    decimal = options.decimal or _decimal_mark(body, delimiter, builder.recalled.get("decimal"))

    builder.notes.append(f"{_SEPARATORS[delimiter]}-separated" + (" with decimal commas" if decimal == "," else ""))
    if titles:
        builder.notes.append(f"{counted(titles, 'title line')} skipped")
    builder.notes.append(f"header on line {line}" if has_header else "no header")
    columns = _columns(names if has_header else None, body, decimal, builder)
    if not columns:
        raise InputError("it holds no rows.")
    width = columns[-1].position + 1
    written_width = max(width, mode(list(map(len, body))) if body else 0)
    first_line = others[0][0] if has_header else line
    return Dialect(delimiter, decimal, first_line, names if has_header else None, columns, width, written_width)


def _delimiter(lines: list[str]) -> str:
    """The one that leaves the most of the text in numbers. Spaces count for less, since they also pad and label."""
    lines = [line[:400] for line in lines if line.strip(" \t,;|")][:60][-12:]

    def score(delimiter: str) -> float:
        rows = [line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter)) for line in lines]
        split = [row for row in rows if len(row) > 1]
        letters = sum(len(cell) for row in split for cell in map(str.strip, row) if _is_plain_number(cell))
        return (letters + len(split) / 100) * (0.6 if delimiter == " " else 1)

    best = max(_SEPARATORS, key=score)
    if best == " " and 2 * sum(len(line.split()) > 1 for line in lines) <= len(lines):
        return ","  # one column, under a title or a name with a space in it
    return best if score(best) else ","


def _is_plain_number(cell: str) -> bool:
    return not cell.startswith(",") and not cell.endswith(",") and not is_text(cell)


def _decimal_mark(body: list[list[str]], delimiter: str, recalled: str | None) -> str:
    cells = [cell for row in body for cell in row]
    commas = [cell for cell in cells if "," in cell and number(cell, ",") is not None]
    if not commas and delimiter != ";":
        return "."
    points = [cell for cell in cells if "." in cell and number(cell) is not None]
    # The mark in 1,234 could separate thousands, so only cells such as 0,5 are evidence.
    evidence = [sum(not _THOUSANDS.fullmatch(cell) for cell in found) for found in (commas, points)]
    if any(evidence):
        return "," if evidence[0] > evidence[1] else "."
    if recalled:
        return recalled
    if delimiter == ";" and (commas or not points):
        return ","
    raise InputError(
        f"{quoted((commas or points)[0])} could have a decimal mark or a thousands separator. "
        "Name the decimal mark with --decimal . or --decimal , (thousands separators are not read)."
    )


def _columns(names: list[str] | None, body: list[list[str]], decimal: str, builder: TableBuilder) -> list[Column]:
    width = len(names or (max(body, key=len) if builder.resample else body[0]))
    below = list(zip_longest(*body, fillvalue=""))[:width]
    below += [()] * (width - len(below))
    used = [p for p in range(width) if any(below[p]) or (names and names[p])]
    if names is None and used:  # an empty column is padding only at the edge of a table
        length = builder.expect.row_shape[-1] if builder.expect else 0
        used = list(range(width) if used[-1] - used[0] + 1 < length <= width else range(used[0], used[-1] + 1))
        if len(used) < width and not builder.resample:
            builder.notes.append(f"{counted(width - len(used), 'empty column')} left out")
    columns = [Column.of(p, None if names is None else names[p], below[p], decimal) for p in used]
    return [replace(c, sample=(), list_length=n) if (n := vector_length(c.sample)) else c for c in columns]
