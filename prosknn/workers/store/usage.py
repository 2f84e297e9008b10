"""Which jobs need which model, so that purging a job reads no other job, and no model in use is removed.

A submitter records its use before it looks for the model. A purger sets the model aside, and then looks at the uses
again. So either the submitter finds no model and copies it, or the purger finds the use and puts the model back.
A worker that needs the model in between puts it back itself.
"""

import re
import secrets
import shutil
from contextlib import suppress
from pathlib import Path

from prosknn.storage.atomic import sync
from prosknn.workers.errors import StoreError
from prosknn.workers.store.files import DRAFTS, modified, names_in, remove_folder, rename_if_first
from prosknn.workers.store.records import FINGERPRINT, FORMAT, Request
from prosknn.workers.store.root import Store

_ASIDE = ".unused-"
_ABANDONED_SECONDS = 24 * 3600  # no live process leaves a draft untouched for this long


def use_of(store: Store, job_id: str, request: Request) -> Path:
    return store.uses / request.model / f"{job_id}-{request.nonce}"


def record_use(use: Path) -> None:
    """The caller syncs it."""
    while True:
        use.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):  # a purger has just removed the empty folder
            return use.touch()


def release(store: Store, use: Path) -> None:
    use.unlink(missing_ok=True)
    _remove_if_unused(store, use.parent.name)


def put_back(store: Store, name: str) -> None:
    for aside in store.models.glob(f"{_ASIDE}{name}-*"):
        with suppress(FileNotFoundError):
            rename_if_first(aside, store.models / name)
        remove_folder(aside)


def record_unlisted_uses(store: Store) -> None:
    """Format 1 recorded no uses, and until a store is upgraded its release may still add jobs."""
    if store.format() != 1:
        return
    for pattern in (DRAFTS, "[0-9a-f]*"):  # drafts first, since they turn into jobs
        for path in list(store.jobs.glob(f"{pattern}/request.json")):
            with suppress(StoreError):
                if not (request := Request.read(path)).nonce:
                    record_use(use_of(store, path.parent.name, request))
    for folder in (*store.uses.glob("*"), store.uses):
        with suppress(FileNotFoundError):
            sync(folder)


def upgrade(store: Store) -> None:
    """Bring the store to the current format, which earlier releases refuse. No job's files change."""
    store.create()
    if store.format() != FORMAT:
        record_unlisted_uses(store)
        store.set_format()


def remove_leftovers(store: Store) -> None:
    """Remove what killed processes left behind, and every model that no job needs."""
    long_ago = store.now() - _ABANDONED_SECONDS
    for draft in (*store.jobs.glob(DRAFTS), *store.models.glob(DRAFTS)):
        with suppress(FileNotFoundError):
            if max(path.stat().st_mtime for path in (draft, *draft.rglob("*"))) < long_ago:
                shutil.rmtree(draft, ignore_errors=True)
    jobs = names_in(store.jobs)
    for use in store.uses.glob("*/*"):
        if use.name.rpartition("-")[0] not in jobs and modified(use) < long_ago:
            use.unlink(missing_ok=True)
    for name in {name.removeprefix(_ASIDE).partition("-")[0] for name in names_in(store.models)}:
        if re.match(FINGERPRINT, name):
            put_back(store, name)
            _remove_if_unused(store, name)


def _remove_if_unused(store: Store, name: str) -> None:
    if _is_used(store, name):
        return
    aside = store.models / f"{_ASIDE}{name}-{secrets.token_hex(4)}"
    with suppress(FileNotFoundError):
        (store.models / name).rename(aside)
    if _is_used(store, name):
        put_back(store, name)
    remove_folder(aside)


def _is_used(store: Store, name: str) -> bool:
    """Removing the folder asks the file server itself, and takes as long for any number of uses."""
    try:
        (store.uses / name).rmdir()
    except OSError as error:
        return not isinstance(error, FileNotFoundError)
    return False
