"""Events that wait for a worker, because purging or retrying their job has erased the end that they announce."""

import json
import secrets
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from prosknn.storage.atomic import atomic_file
from prosknn.workers.store.files import names_in
from prosknn.workers.store.root import Store
from prosknn.workers.store.status import ENDINGS, JobStatus, as_plain


def keep(store: Store, status: JobStatus) -> Path:
    store.outbox.mkdir(exist_ok=True)
    path = store.outbox / f"{_prefix(status)}{secrets.token_hex(4)}.json"
    with atomic_file(path) as file:
        file.write(json.dumps(as_plain(status)).encode())
    return path


def discard(store: Store, status: JobStatus) -> None:
    for path in store.outbox.glob(f"{_prefix(status)}*"):
        path.unlink(missing_ok=True)


def waiting(store: Store) -> list[Path]:
    return [store.outbox / name for name in sorted(names_in(store.outbox)) if name.endswith(".json")]


def drain(store: Store) -> Iterator[dict[str, Any]]:
    """Yield each event, and delete it once the caller asks for the next."""
    for path in waiting(store):
        with suppress(FileNotFoundError, ValueError, LookupError, TypeError):  # taken by another worker, or damaged
            if (event := json.loads(path.read_bytes()))["state"] in ENDINGS:
                yield event
        path.unlink(missing_ok=True)


def _prefix(status: JobStatus) -> str:
    return f"{status.submitted:%Y%m%d%H%M%S%f}-{status.job}-{status.state}-"
