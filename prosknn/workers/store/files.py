"""Working in a folder that several machines share, each with its own clock and its own cache of the names in it."""

import os
import secrets
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile

from prosknn.storage.atomic import sync

DRAFTS = ".draft-*"
HEARTBEAT_SECONDS = 2.0


def names_in(folder: Path) -> set[str]:
    """Use this in place of `exists` for a file that another machine makes: NFS caches that a name was missing."""
    try:
        return set(os.listdir(folder))  # noqa: PTH208 (a Path for each name costs ten times the listing)
    except (FileNotFoundError, NotADirectoryError):
        return set()


def revalidate(path: Path) -> None:
    """Opening a file makes NFS fetch its times again. Opening a folder drops the cached missing names, too."""
    with suppress(OSError):
        os.close(os.open(path, os.O_RDONLY | getattr(os, "O_NONBLOCK", 0)))


def exists_now(path: Path) -> bool:
    """For folders that are too large to list."""
    if path.exists():
        return True
    revalidate(path.parent)
    return path.exists()


def modified(path: Path) -> float:
    """When `path` last changed, by the store's clock, or 0 if it is missing."""
    revalidate(path)
    try:
        return path.stat().st_mtime
    except FileNotFoundError:
        return 0.0


def store_time(root: Path) -> float:
    """Now, by the clock that dates the store's files. Only this may be compared with `modified`."""
    try:
        (root / "clock").touch()  # needs no free space, once it exists
    except PermissionError:  # another user made it
        with TemporaryFile(dir=root) as file:
            return os.fstat(file.fileno()).st_mtime
    return modified(root / "clock")


@contextmanager
def heartbeating(*markers: Path) -> Iterator[None]:
    """Keep the times of the `markers` that exist fresh, however long the block takes."""
    stopped = threading.Event()

    def touch() -> None:
        for marker in markers:
            with suppress(OSError):
                os.utime(marker)

    def beat() -> None:
        while not stopped.wait(HEARTBEAT_SECONDS):
            touch()

    touch()
    thread = threading.Thread(target=beat, name="heartbeat", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()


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
        if not exists_now(target):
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
