"""The store's JSON files, and how its folders are written. A change to either needs a new FORMAT."""

import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from prosknn.storage.atomic import sync
from prosknn.workers.errors import StoreError

FORMAT = 1
FINGERPRINT = r"^[0-9a-f]{32,128}$"
DRAFTS = ".draft-*"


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


class Request(Record):
    """A job's request.json. It never changes."""

    submitted: datetime
    key: str | None
    options: Options
    seed: int  # fixed here, so that every attempt draws the same sample
    rows: int = Field(ge=0)
    model: str = Field(pattern=FINGERPRINT)
    model_source: str  # a file URI, from which `retry` can restore the store's copy
    message: dict[str, Any] | None  # the intake message that made the job


class Layout(Record):
    """A job's plan/layout.json: what certifying decided, apart from the stopping rule."""

    chunk_rows: int = Field(ge=1)
    certificate: dict[str, Any]
    rule_checksum: int


@contextmanager
def draft_folder(parent: Path) -> Iterator[Path]:
    """Yield a new hidden folder in `parent`, which is removed unless it has been renamed."""
    draft = parent / DRAFTS.replace("*", secrets.token_hex(8))
    draft.mkdir()
    try:
        yield draft
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def rename_if_first(draft: Path, target: Path) -> bool:
    """Give a synced folder its name, unless another process has: no rename replaces a folder that holds files."""
    try:
        draft.rename(target)
    except OSError:
        if not target.is_dir():
            raise
        return False
    sync(target.parent)
    return True


def remove_folder(folder: Path) -> None:
    """Remove `folder` so that no reader sees half of it."""
    doomed = folder.with_name(DRAFTS.replace("*", secrets.token_hex(8)))
    try:
        folder.rename(doomed)
    except FileNotFoundError:
        return
    shutil.rmtree(doomed, ignore_errors=True)
