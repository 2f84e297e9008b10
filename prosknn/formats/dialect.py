"""Work out from its first lines how a delimited file is written: delimiter, decimal mark, title lines and header."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, zip_longest

from prosknn.errors import InputError
from prosknn.formats.assembly import Assembly, check_size
from prosknn.formats.cells import counted, is_gap, number, quoted
from prosknn.formats.columns import LABEL_NAMES, Column

SAMPLE_LINES = 200
_SAMPLE_CELLS = 10_000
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
        raise InputError(f"line {line:,} has a quote that is not closed where its cell ends.") from None


def sniff(lines: list[str], assembly: Assembly) -> Dialect:
    options, first_line = assembly.options, 1
    if declared := re.fullmatch(r'"?sep=([\t;|, ])"?[\t;|, ]*', lines[0], re.I):  # Excel's
        delimiter, lines, first_line = declared[1], lines[1:], 2
    else:
        delimiter = _delimiter(lines)
    rows, cells = [], 0
    for row in split_rows(lines, delimiter, first_line, strict=False):
        check_size(1, len(row[1]) - 2)  # a label and an id are not values
        rows.append(row)
        cells += len(row[1])
        if cells > _SAMPLE_CELLS * 20 and len(rows) > 5:
            break
    if not rows:
        raise InputError("it holds no rows.")
    titles = _count_titles([cells for _, cells in rows], ragged=bool(assembly.resample))
    (line, first), *others = rows[titles:]
    body = [cells for _, cells in others[: max(_FEWEST_LINES, _SAMPLE_CELLS // len(first))] if not is_comment(cells)]
    names = _uncommented(first, delimiter)
    is_header = options.header if options.header is not None else names != first or _is_header(first, body, assembly)
    if is_header and not others:
        raise InputError("it holds a header but no rows.")
    if not is_header:
        body.insert(0, first)
    elif body and _has_row_names(names, body):
        names = ["", *names]
    decimal = options.decimal or _decimal_mark(body, delimiter)

    assembly.notes.append(f"{_SEPARATORS[delimiter]}-separated" + (" with decimal commas" if decimal == "," else ""))
    if titles:
        assembly.notes.append(f"{counted(titles, 'title line')} skipped")
    assembly.notes.append(f"header on line {line}" if is_header else "no header")
    columns = _columns(names if is_header else None, body, decimal, assembly)
    if not columns:
        raise InputError("it holds no rows.")
    width = columns[-1].position + 1
    written_width = max(width, _most_common(list(map(len, body))) if body else 0)
    first_line = others[0][0] if is_header else line
    return Dialect(delimiter, decimal, first_line, names if is_header else None, columns, width, written_width)


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not is_gap(cells[0]) and not any(map(_is_value, cells[1:]))


def _is_text(cell: str) -> bool:
    return number(cell) is None and number(cell, ",") is None


def _is_value(cell: str) -> bool:
    return not is_gap(cell) and not _is_text(cell)


def _most_common(values: list[int]) -> int:
    return Counter(values).most_common(1)[0][0]


def _delimiter(lines: list[str]) -> str:
    """The one that leaves the most of the text in numbers. Spaces count for less, since they also pad and label."""
    lines = [line[:400] for line in lines if line.strip(" \t,;|")][:60][-20:]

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
    return not cell.startswith(",") and not cell.endswith(",") and not _is_text(cell)


def _count_titles(rows: list[list[str]], ragged: bool) -> int:
    """How many rows come before the header or the data: comments, and text that is narrower than the table."""
    table = rows[len(rows) // 2 :]
    width = _most_common([_used_width(row) for row in table])
    numeric = {p for p, cells in enumerate(zip_longest(*table[-8:], fillvalue="")) if _mostly_values(cells)}

    def is_data(row: list[str]) -> bool:
        texts = [position for position, cell in enumerate(row[:50]) if _is_text(cell)]
        return any(map(_is_value, row[:50])) and not numeric.intersection(texts) and not row[0].startswith("# ")

    for count, (row, following) in enumerate(pairwise(rows)):
        filled, used = sum(map(bool, row)), _used_width(row)
        if is_data(row) and not (filled == 2 < width and row[0].endswith(":")):
            return count
        if row[0].startswith("#"):
            if is_data(following) and used - (row[0] == "#") == width and not is_gap(row[0]):
                return count
        elif not any(map(_is_text, row[:50])):  # all gaps
            return count
        elif is_data(following):
            could_name = filled > 1 and 2 * used > width and (len(row) >= width - 1 or ragged)
            if could_name and not (used != width and _has_other_header(rows[count + 1 :]) or _is_prose(row, width)):
                return count
            if (filled == 1 and (width == 1 or any(other[0] == row[0] for other in rows[count + 1 :]))) or (
                ragged and _has_label_name(row)
            ):
                return count
        elif used >= width and filled >= width - 1 and _used_width(following) >= width - 1 > 0:
            return count  # a header over something odd, such as a row of units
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
    return 2 * sum(map(_is_text, cells)) < len(cells)


def _uncommented(row: list[str], delimiter: str) -> list[str]:
    """A header as numpy.savetxt writes it."""
    if delimiter == " " and row[0] == "#" and len(row) > 1:
        return row[1:]
    return [row[0][2:].strip(), *row[1:]] if row[0].startswith("# ") else row


def _has_row_names(names: list[str], body: list[list[str]]) -> bool:
    """R leaves the column of row names out of the header."""
    firsts = [row[0] for row in body]
    is_wider = all(len(row) == len(names) + 1 for row in body) and any(row[-1] for row in body)
    is_count = all(name.isascii() and name.isdigit() for name in firsts) and firsts[0] == "1"
    return is_wider and len(set(firsts)) == len(firsts) > 1 and (is_count or all(map(_is_text, firsts)))


def _is_header(first: list[str], body: list[list[str]], assembly: Assembly) -> bool:
    options, expect = assembly.options, assembly.expect
    if expect and expect.feature_names and set(expect.feature_names) <= set(first):
        return True
    below = list(zip_longest(*body[:_FEWEST_LINES], fillvalue=""))
    below += [()] * (len(first) - len(below))
    known = {*LABEL_NAMES, "id", *(str(name).casefold() for name in (options.label_column, options.id_column) if name)}
    named = [p for p, cell in enumerate(first) if cell.casefold() in known and _is_text(cell) and cell not in below[p]]
    if not body:
        return bool(named) or 2 * sum(map(_is_text, first)) > len(first)
    numeric = [position for position in range(len(first)) if _mostly_values(below[position][:8])]
    texts = [position for position in numeric if _is_text(first[position])]
    valued = [position for position in numeric if _is_value(first[position])]
    if not numeric:
        return bool(named) or all(map(_is_text, first))
    names = [_value(first[position]) for position in valued]
    if named and (texts or len(set(names)) == len(names)):
        return True
    if texts:
        if len(texts) >= len(valued) + (len(texts) == 1 == len(valued)) or (len(names) > 2 and _is_sorted(names)):
            return True
        if len(set(names)) == len(names) and all(name.is_integer() for name in names) and len(first) == 2:
            return True
        if texts == [0] and any(map(_is_text, below[0])):  # labels of both kinds
            return False
        raise _unsure(f"it has numbers, but also {quoted(first[texts[0]])} above a column of numbers")
    rows = [[_value(row[position]) if position < len(row) else math.nan for position in valued] for row in body[:50]]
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
            raise _unsure("it has whole numbers, unlike the rows below it")
        return False
    if whole_over_fractions or (whole and indexed):
        return True
    if any(_is_sorted(row[1:-1] if count > 5 else row) for row in rows):
        if apart and len(rows) > 5:
            raise _unsure("its numbers are far from those below it")
        return False
    if (apart and len(rows) > 2) or (counting and count > 7):
        return True
    steps = [after - before for before, after in pairwise(names)]
    if count > 9 or (counting and count > 2) or (count > 3 and math.isclose(min(steps), max(steps))):
        raise _unsure("its numbers run in order, unlike those below it")
    return False


def _value(cell: str) -> float:
    value = number(cell.replace(",", "."))
    return math.nan if value is None else value


def _is_sorted(values: list[float]) -> bool:
    return all(a < b for a, b in pairwise(values)) or all(a > b for a, b in pairwise(values))


def _unsure(reason: str) -> InputError:
    return InputError(f"the first row could be a header or data: {reason}. Pass --header or --no-header.")


def _decimal_mark(body: list[list[str]], delimiter: str) -> str:
    cells = [cell for row in body for cell in row]
    commas = [cell for cell in cells if "," in cell and number(cell, ",") is not None]
    if not commas and delimiter != ";":
        return "."
    points = [cell for cell in cells if "." in cell and number(cell) is not None]
    usual, marked = ",", commas
    # 1,234 may be a thousand and more; 0,5 cannot.
    evidence = [sum(not _THOUSANDS.fullmatch(cell) for cell in found) for found in (commas, points)]
    if any(evidence):
        return "," if evidence[0] > evidence[1] else "."
    if delimiter == ";":
        if commas or not points:
            return usual
        marked = points
    raise InputError(
        f"{quoted(marked[0])} could have a decimal mark or a thousands separator. Name the decimal mark with "
        "--decimal . or --decimal , (thousands separators are not read)."
    )


def _columns(names: list[str] | None, body: list[list[str]], decimal: str, assembly: Assembly) -> list[Column]:
    if names is not None:
        width = len(names)
    else:
        width = max(map(len, body)) if assembly.resample else len(body[0])
    below = list(zip_longest(*body, fillvalue=""))[:width]
    below += [()] * (width - len(below))
    used = [p for p in range(width) if any(below[p]) or (names and names[p])]
    if names is None and used:  # an empty column is padding only at the edge of a table
        length = assembly.expect.row_shape[-1] if assembly.expect else 0
        used = list(range(width) if used[-1] - used[0] + 1 < length <= width else range(used[0], used[-1] + 1))
    return [Column.of(p, None if names is None else names[p], below[p], decimal) for p in used]
