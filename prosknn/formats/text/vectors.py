"""A whole embedding in one cell of delimited text, as JSON, Python, numpy or PyTorch print it."""

import re
from collections.abc import Sequence

import numpy as np

from prosknn.errors import InputError
from prosknn.formats.cells import NotANumber, numbers, quoted

_SCALAR_TYPE = re.compile(r"np\.\w+\(|\)")  # numpy 2 prints the items of a list as np.float32(0.1)
_VECTOR = (
    r"(?:array\(|tensor\()?"
    r"\[(?=[\[\s]*+[-+.\dnN])(?:[-+.,\d\s\[\]eE]|nan|NaN|null|None|inf|np\.\w+\(|\)(?=[,\]]))*(?<=\])"
    r"(?:(?:,\s*+[^\"\n;\t]{0,80})?\))?"
)
_CELL = re.compile(rf'(?<![^\n,;\t| ])(?:" *{_VECTOR} *"|{_VECTOR})(?= *[\n,;\t|])')
_STAND_IN = re.compile(r"(\d+)e-999")


def mask_vectors(text: str) -> str:
    """Replace each vector by a number that tells its length, so that the dialect is found as in any table."""
    if "[" not in text:
        return text

    def stand_in(match: re.Match[str]) -> str:
        is_bare = not match[0].startswith('"')
        if is_bare and ("\n" in match[0] or not re.search(r"[, ]", match[0])):  # more likely a name, such as [1]
            return match[0]
        return f"{max(1, len(match[0].replace(',', ' ').split()))}e-999"

    return _CELL.sub(stand_in, text)


def vector_length(masked_cells: Sequence[str]) -> int:
    """Roughly the length of the vectors in a column of masked cells, or 0 if most are not vectors."""
    if not masked_cells or not any(cell.endswith("e-999") for cell in masked_cells[:4]):
        return 0
    lengths = [int(match[1]) for match in map(_STAND_IN.fullmatch, masked_cells) if match]
    return lengths[0] if 2 * len(lengths) > len(masked_cells) else 0


def parse_vector(cell: str) -> list[np.ndarray]:
    """One array per channel. The error's text continues a sentence that names the cell."""
    if "..." in cell:
        raise InputError(
            "was cut short with ... when it was printed, so its values are lost. "
            "Save the file again as Parquet, or with each array's .tolist()."
        )
    inside = _SCALAR_TYPE.sub("", cell[cell.find("[") : cell.rfind("]") + 1]) if "[" in cell else ""
    rows = re.findall(r"\[([^\[\]]*)\]", inside)
    brackets = inside.count("[")
    if not rows or brackets != inside.count("]") or brackets != len(rows) + (len(rows) > 1 or brackets == 2):
        raise InputError(f"holds {quoted(cell)}, which is not a list of numbers in brackets; it may be truncated.")
    try:
        channels = [np.array(numbers(row.split(",") if "," in row else row.split())) for row in rows]
    except NotANumber as fault:
        raise InputError(f"{fault}") from None
    if not all(map(len, channels)):
        raise InputError("holds a list with no values.")
    return channels
