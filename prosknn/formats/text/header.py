"""Tell the rows at the top of a delimited file apart: titles, the header and data."""

import math
from collections.abc import Sequence
from itertools import pairwise, zip_longest
from statistics import mode

from prosknn.errors import InputError
from prosknn.formats.assembly.builder import TableBuilder
from prosknn.formats.assembly.columns import LABEL_NAMES
from prosknn.formats.cells import is_gap, is_text, is_value, number, quoted

_LINES_COMPARED = 30


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not is_gap(cells[0]) and not any(map(is_value, cells[1:]))


def count_titles(rows: list[list[str]], ragged: bool) -> int:
    """How many rows come before the header or the data: comments, and text that is narrower than the table."""
    table = rows[len(rows) // 2 :]
    width = mode([_used_width(row) for row in table[:_LINES_COMPARED]])
    numeric = {p for p, cells in enumerate(zip_longest(*table[-8:], fillvalue="")) if _mostly_values(cells)}

    def is_data(row: list[str]) -> bool:
        texts = [position for position, cell in enumerate(row[:50]) if is_text(cell)]
        return any(map(is_value, row[:50])) and not numeric.intersection(texts) and not row[0].startswith("# ")

    for count, (row, following) in enumerate(pairwise(rows)):
        filled, used = sum(map(bool, row)), _used_width(row)
        if is_data(row) and not (filled == 2 < width and row[0].endswith(":")):
            return count
        if row[0].startswith("#"):
            if is_data(following) and used - (row[0] == "#") == width and not is_gap(row[0]):
                return count
        elif not any(map(is_text, row[:50])):  # all gaps
            return count
        elif is_data(following):
            could_name = filled > 1 and 2 * used > width and (len(row) >= width - 1 or ragged)
            if could_name and not ((used != width and _has_other_header(rows[count + 1 :])) or _is_prose(row, width)):
                return count
            if (filled == 1 and (width == 1 or any(other[0] == row[0] for other in rows[count + 1 :]))) or (
                ragged and _has_label_name(row)
            ):
                return count
        elif used >= width and filled >= width - 1 and _used_width(following) >= width - 1 > 0:
            return count  # a header above a row that is not data, such as units
    return len(rows) - 1


def _is_prose(row: list[str], width: int) -> bool:
    return len(row) != width and not _has_label_name(row) and any(cell.count(" ") > 1 for cell in row)


def _has_other_header(rows: list[list[str]]) -> bool:
    return _has_label_name(rows[0]) and not any(_has_label_name(row) for row in rows[1:20])


def _has_label_name(row: list[str]) -> bool:
    return any(cell.casefold() in (*LABEL_NAMES, "id") for cell in row)


def _used_width(row: list[str]) -> int:
    return next(position + 1 for position in reversed(range(len(row))) if row[position])


def _mostly_values(cells: Sequence[str]) -> bool:
    cells = [cell for cell in cells if not is_gap(cell)]
    return 2 * sum(map(is_text, cells)) < len(cells)


def uncommented(row: list[str], delimiter: str) -> list[str]:
    """A header as numpy.savetxt writes it."""
    if delimiter == " " and row[0] == "#" and len(row) > 1:
        return row[1:]
    return [row[0][2:].strip(), *row[1:]] if row[0].startswith("# ") else row


def has_row_names(names: list[str], body: list[list[str]]) -> bool:
    """R leaves the column of row names out of the header."""
    firsts = [row[0] for row in body]
    is_wider = all(len(row) == len(names) + 1 for row in body) and any(row[-1] for row in body)
    is_count = all(name.isascii() and name.isdigit() for name in firsts) and firsts[0] == "1"
    return is_wider and len(set(firsts)) == len(firsts) > 1 and (is_count or all(map(is_text, firsts)))


class _Unsure(InputError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"the first row could be a header or data: {reason}. Pass --header or --no-header.")


def is_header(first: list[str], body: list[list[str]], builder: TableBuilder) -> bool:
    """Where the rows leave a doubt, the option that the model was fitted with decides."""
    try:
        return _is_header(first, body, builder)
    except _Unsure:
        if "header" not in builder.recalled:
            raise
        return builder.recalled["header"]


def _is_header(first: list[str], body: list[list[str]], builder: TableBuilder) -> bool:
    options, wanted = builder.options, builder.wanted_names[0]
    if wanted and set(wanted) <= set(first):
        return True
    below = list(zip_longest(*body[:_LINES_COMPARED], fillvalue=""))
    below += [()] * (len(first) - len(below))
    known = {*LABEL_NAMES, "id", *(str(name).casefold() for name in (options.label_column, options.id_column) if name)}
    named = [p for p, cell in enumerate(first) if cell.casefold() in known and is_text(cell) and cell not in below[p]]
    if not body:
        return bool(named) or 2 * sum(map(is_text, first)) > len(first)
    numeric = [position for position in range(len(first)) if _mostly_values(below[position][:8])]
    texts = [position for position in numeric if is_text(first[position])]
    valued = [position for position in numeric if is_value(first[position])]
    if not numeric:
        return bool(named) or all(map(is_text, first))
    names = [_value(first[position]) for position in valued]
    if named and (texts or len(set(names)) == len(names)):
        return True
    if texts:
        if len(texts) >= len(valued) + (len(texts) == 1 == len(valued)) or (len(names) > 2 and _is_sorted(names)):
            return True
        if len(set(names)) == len(names) and all(name.is_integer() for name in names) and len(first) == 2:
            return True
        if texts == [0] and any(map(is_text, below[0])):  # labels of both kinds
            return False
        raise _Unsure(f"it has numbers, but also {quoted(first[texts[0]])} above a column of numbers")
    if not _is_sorted(names) and not all(name.is_integer() for name in names):
        return False
    rows = [
        [_value(row[position]) if position < len(row) else math.nan for position in valued]
        for row in body[:_LINES_COMPARED]
    ]
    return _are_numeric_names([first[position] for position in valued], rows, indexed=not first[0] and all(below[0]))


def _are_numeric_names(cells: list[str], rows: list[list[float]], indexed: bool) -> bool:
    """Band, day and column numbers run in order, and differ in kind or in range from the data below them."""
    names = list(map(_value, cells))
    count = len(names)
    columns = [[value for value in column if math.isfinite(value)] or [0.0] for column in zip(*rows, strict=True)]
    whole = all(cell.isascii() and cell.isdigit() for cell in cells)
    whole_over_fractions = whole and 2 * sum(not all(map(float.is_integer, column)) for column in columns) > count
    counting = whole and names in (list(range(count)), list(range(1, count + 1)))
    if counting and (indexed or (count > 1 and whole_over_fractions)):
        return True
    if count < 3 or len(set(names)) < count:
        return False
    low, high = min(map(min, columns)), max(map(max, columns))
    apart = 2 * sum(not 2 * low - high <= name <= 2 * high - low for name in names) > count
    if not _is_sorted(names):
        if whole_over_fractions and (apart or count > 5):
            raise _Unsure("it has whole numbers, unlike the rows below it")
        return False
    if whole_over_fractions or (whole and indexed):
        return True
    if any(_is_sorted(row[1:-1] if count > 5 else row) for row in rows):
        if apart and len(rows) > 5:
            raise _Unsure("its numbers are far from those below it")
        return False
    if (apart and len(rows) > 2) or (counting and count > 7):
        return True
    steps = [after - before for before, after in pairwise(names)]
    if count > 9 or (counting and count > 2) or (count > 3 and math.isclose(min(steps), max(steps))):
        raise _Unsure("its numbers run in order, unlike those below it")
    return False


def _value(cell: str) -> float:
    value = number(cell.replace(",", "."))
    return math.nan if value is None else value


def _is_sorted(values: list[float]) -> bool:
    return all(a < b for a, b in pairwise(values)) or all(a > b for a, b in pairwise(values))
