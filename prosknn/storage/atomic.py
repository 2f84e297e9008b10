"""Files and directories that appear whole or not at all: written beside the target, synced, then renamed."""

import ctypes
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

_AT_FDCWD, _RENAME_EXCHANGE, _RENAME_SWAP = -100, 2, 2


@contextmanager
def atomic_file(target: Path) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `target` when the block ends, and vanishes if it fails."""
    draft = _beside(target)
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
        sync(target.parent)
    except OSError as error:
        raise _naming(target, draft, error) from None
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def atomic_directory(target: Path) -> Iterator[Path]:
    """Yield an empty directory that replaces `target` when the block ends, and vanishes if it fails."""
    draft = _beside(target)
    try:
        draft.mkdir()
        yield draft
        sync_folder(draft)
        if target.exists():
            _swap(draft, target)
        else:
            draft.rename(target)
        sync(target.parent)
    except OSError as error:
        raise _naming(target, draft, error) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def sync(path: Path) -> None:
    """Force a file's bytes, or a directory's entries, to disk."""
    if os.name == "nt":  # Windows syncs neither directories nor read-only handles
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_folder(folder: Path) -> None:
    for path in (*folder.rglob("*"), folder):
        sync(path)


def _beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:100]}.{secrets.token_hex(6)}.tmp")


def _naming(target: Path, draft: Path, error: OSError) -> OSError:
    """The same failure under the name that the caller knows."""
    if error.errno is not None and (error.filename is None or str(error.filename).startswith(str(draft))):
        return OSError(error.errno, error.strerror, str(target))
    return error


def _swap(draft: Path, target: Path) -> None:
    """Exchange two directories: in one step where the system can, so that no crash leaves `target` missing."""
    if os.name == "posix":
        libc, first, second = ctypes.CDLL(None), os.fsencode(draft), os.fsencode(target)
        if hasattr(libc, "renameat2") and libc.renameat2(_AT_FDCWD, first, _AT_FDCWD, second, _RENAME_EXCHANGE) == 0:
            return
        if hasattr(libc, "renamex_np") and libc.renamex_np(first, second, _RENAME_SWAP) == 0:
            return
    previous = _beside(target).with_suffix(".previous")
    target.rename(previous)
    try:
        draft.rename(target)
    except BaseException:
        previous.rename(target)
        raise
    previous.rename(draft)
