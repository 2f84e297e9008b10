"""The store's JSON files. A change to them needs a new FORMAT; fields that format 1 lacks have defaults."""

from datetime import datetime
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from prosknn.workers.errors import StoreError

FORMAT = 2
FINGERPRINT = r"^[0-9a-f]{32,128}$"


class Record(BaseModel):
    model_config = ConfigDict(frozen=True)

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            return cls.model_validate_json(path.read_bytes())
        except (ValidationError, FileNotFoundError):
            raise StoreError(f"{path} is missing or damaged. Restore it from a backup.") from None

    def to_bytes(self) -> bytes:
        return self.model_dump_json(indent=1).encode() + b"\n"


class Stamp(Record):
    """store.json"""

    format: int


class Options(BaseModel):
    """What a submitter may choose, in an intake message too. None leaves the choice to the model, or to chance."""

    model_config = ConfigDict(frozen=True)

    risk: float | None = None
    confidence: float | None = None
    certify: bool = True
    seed: int | None = None
    chunk_size: int | None = None
    shares: bool = False
    neighbours: bool = False
    out: str | None = None  # an address, an absolute path, or a path from the store's root


class Request(Record):
    """A job's request.json. It never changes."""

    submitted: datetime
    nonce: str = Field("", pattern=r"^[0-9a-f]*$")  # tells apart two jobs that had the same key, and so the same id
    key: str | None
    options: Options
    seed: int  # fixed here, so that every attempt draws the same sample
    rows: int = Field(ge=0)
    model: str = Field(pattern=FINGERPRINT)
    model_source: str  # a file URI or an address, from which `retry` can restore the store's copy
    message: dict[str, Any] | None  # the intake message that made the job


class Layout(Record):
    """A job's plan/layout.json: what certifying decided, apart from the stopping rule."""

    chunk_rows: int = Field(ge=1)
    certificate: dict[str, Any]
    rule_checksum: int
    release: str | None = None  # of the prosknn that certified the job
