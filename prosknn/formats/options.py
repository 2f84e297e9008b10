"""What a user may say about a file. Light enough for `--help` to import."""

import codecs
from dataclasses import dataclass
from pathlib import Path

from prosknn.errors import InputError
from prosknn.limits import MAX_COLUMNS


@dataclass(frozen=True)
class ReadOptions:
    """None means: infer it from the file, or take it from the model."""

    labels: Path | None = None
    label_column: str | None = None
    id_column: str | None = None
    ignore_columns: tuple[str, ...] = ()
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: str | None = None
    resample: int | None = None
    length: int | None = None

    def __post_init__(self) -> None:
        if self.missing not in (None, "refuse", "interpolate"):
            raise InputError(f"--missing must be refuse or interpolate, not {self.missing!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        for flag, value in (("--resample", self.resample), ("--length", self.length)):
            if value is not None and not 1 <= value <= MAX_COLUMNS:
                raise InputError(f"{flag} must be between 1 and {MAX_COLUMNS:,}, not {value:,}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)  # refuses codecs that are not for text, such as zip
                codecs.getincrementaldecoder(self.encoding)
            except (LookupError, ValueError):
                raise InputError(f"--encoding {self.encoding!r} is unknown. Try utf-8, cp1252 or shift_jis.") from None
