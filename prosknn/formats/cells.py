"""What the text of one cell means: a number, a gap or a label."""

import math
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal

GAPS = ("", "?", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "null", "NULL", "None")
_GAPS = frozenset(gap.casefold() for gap in GAPS)
_NUMBER = {
    mark: re.compile(rf"[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan)", re.A | re.I)
    for mark in ".,"
}
_PLAIN = re.compile(r"[0-9eE+. -]*")  # on such text, float() accepts nothing but decimal numbers
# No leading zeros and no bare exponents: 007 and 1E5 are codes.
_NUMERIC_LABEL = re.compile(r"[+-]?(?:0|[1-9]\d{0,18})(?:\.\d{1,40}(?:e[+-]?\d{1,2})?|e[+-]\d{1,2})?", re.A | re.I)


def is_gap(cell: str) -> bool:
    return cell.casefold() in _GAPS


def number(cell: str, decimal: str = ".") -> float | None:
    """The value of a trimmed cell: NaN for a gap, None for text."""
    cell = cell.replace("\N{MINUS SIGN}", "-")
    if _NUMBER[decimal].fullmatch(cell):
        return float(cell.replace(",", "."))
    return math.nan if is_gap(cell) else None


def is_text(cell: str) -> bool:
    """Neither a gap nor a number, whichever the decimal mark."""
    return number(cell) is None and number(cell, ",") is None


def is_value(cell: str) -> bool:
    return not is_gap(cell) and not is_text(cell)


def numbers(cells: Sequence[str], decimal: str = ".") -> list[float]:
    """The values of a row of cells. Raises `NotANumber` for the first that is text."""
    if decimal == "." and _PLAIN.fullmatch("".join(cells)):
        try:
            return list(map(float, cells))
        except ValueError:
            pass
    values = []
    for position, cell in enumerate(cells):
        if (value := number(cell.strip(), decimal)) is None:
            raise NotANumber(position, cell.strip(), decimal)
        values.append(value)
    return values


class NotANumber(Exception):
    def __init__(self, position: int, cell: str, decimal: str) -> None:
        other = "," if decimal == "." else "."
        if number(cell, other) is not None:
            self.advice = f" The decimal mark is taken to be {decimal!r}; --decimal {other} changes it."
        else:
            self.advice = " Write plain numbers, without units or thousands separators, and leave gaps empty."
        super().__init__(f"holds {quoted(cell)}, which is not a number.")
        self.position = position


def label_text(label: object) -> str:
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def label_key(label: object) -> int | str:
    """What the spellings of one class share: 1, "1" and "1.0000000e+00" all give 1."""
    text = unicodedata.normalize("NFC", label_text(label))
    if _NUMERIC_LABEL.fullmatch(text):
        value = Decimal(text)
        if value == value.to_integral_value() and abs(value) < 2**63:
            return int(value)
        if "e" in text.lower():
            return repr(float(text))
    return text.capitalize() if text in ("true", "TRUE", "false", "FALSE") else text


def quoted(text: object) -> str:
    """A user's text for a message: short, on one line and without terminal escapes."""
    text = str(text)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def printable(text: object) -> str:
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(text))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")


def describe_shape(row_shape: Sequence[int]) -> str:
    values = counted(row_shape[-1], "value")
    return values if len(row_shape) == 1 else f"{counted(row_shape[0], 'channel')} of {values}"


def listed(names: Sequence[object]) -> str:
    return ", ".join(map(quoted, names[:6])) + (f" and {len(names) - 6:,} more" if len(names) > 6 else "")
