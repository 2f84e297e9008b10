"""A fitted estimator is pickled in its saved form, which has a version and names none of our classes."""

from typing import Any

from prosknn.errors import ModelError
from prosknn.storage.directory import FORMAT_VERSION, Stored
from prosknn.storage.migrations import migrate
from prosknn.storage.old_pickles import as_format_2


def pack(stored: Stored) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, **stored._asdict()}


def unpack(packed: Any) -> Stored:
    version, metadata, arrays = packed.values() if isinstance(packed, dict) else (2, *as_format_2(packed))
    if version > FORMAT_VERSION:
        raise ModelError(f"This pickle has format version {version}, from a newer release. Upgrade prosknn.")
    migrate(version, metadata, arrays)
    return Stored(metadata, arrays)
