"""The intake message, by which a program in any language submits a job. docs/service.md is its contract."""

import json
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from prosknn.errors import InputError
from prosknn.workers.store.records import Options

VERSION = 1
MAX_MESSAGE_BYTES = 64 << 10
MAX_KEY_CHARACTERS = 200

_Text = Annotated[str, Field(min_length=1, max_length=1000)]


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", frozen=True, allow_inf_nan=False)


class Reading(_Strict):
    """How to read the query file: the command line's file options, without those that name other files."""

    label_column: _Text | None = None
    id_column: _Text | None = None
    ignore_columns: list[_Text] = []
    header: bool | None = None
    decimal: _Text | None = None
    encoding: _Text | None = None
    missing: _Text | None = None
    resample: int | None = None
    length: int | None = None
    columns: list[_Text] = []
    dequantize: _Text | None = None
    bands_per_date: int | None = None
    dates_per_band: int | None = None


class _Required(_Strict):
    version: Literal[1]
    key: Annotated[str, Field(min_length=1, max_length=MAX_KEY_CHARACTERS)]
    model: _Text
    queries: _Text


class Submission(Options, _Required):  # the last base's fields come first, in error messages too
    out: _Text | None = None
    read: Reading = Reading()


def parse_submission(body: bytes) -> Submission:
    if len(body) > MAX_MESSAGE_BYTES:
        raise InputError(
            f"the message has {len(body):,} bytes and the limit is {MAX_MESSAGE_BYTES:,}. "
            "Put the queries in a file in the store and name it."
        )
    try:
        return Submission.model_validate_json(body)
    except ValidationError as error:
        if any(problem["loc"] == ("version",) for problem in error.errors()):
            raise InputError(f'the message must have "version": {VERSION}, the one that this release reads.') from None
        raise InputError(f"the message is not valid: {describe(error)}.") from None


def describe(error: ValidationError) -> str:
    problems = [(".".join(map(str, problem["loc"]))[:60], problem["msg"]) for problem in error.errors()[:5]]
    return "; ".join(f"{field!r}: {message}" if field else message for field, message in problems)


def key_in(body: bytes) -> str | None:
    """The key of a message that may be invalid in every other way, so that its sender can be told."""
    try:
        key = json.loads(body)["key"] if len(body) <= MAX_MESSAGE_BYTES else None
    except (ValueError, LookupError, TypeError, RecursionError):
        return None
    return key if isinstance(key, str) and len(key) <= MAX_KEY_CHARACTERS else None
