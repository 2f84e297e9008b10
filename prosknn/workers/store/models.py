"""The store's copies of models. A job names its model by content, so replacing the original cannot affect it."""

import os
import shutil
import threading
from collections import OrderedDict
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit
from urllib.request import url2pathname

from prosknn.classifier.model import Model
from prosknn.errors import ModelError, ProsknnError
from prosknn.settings import Progress
from prosknn.storage.atomic import sync_folder
from prosknn.storage.directory import MANIFEST, fingerprint
from prosknn.storage.remote import Remote, fetched, fetched_model
from prosknn.workers.store import usage
from prosknn.workers.store.files import draft_folder, exists_now, names_in, remove_folder, rename_if_first
from prosknn.workers.store.root import Store

_KEPT_OPEN = 16  # they are memory-mapped, so an idle one costs little
_KEPT_ON_DEVICE = 3
_SUSPECT = ".suspect"  # in a copy that a worker has refused

_verified: set[int] = set()  # the signatures of the folders that this process has read in full


class SourceModel(NamedTuple):
    origin: Path | Remote  # as its user named it
    files: Path | Remote  # from where the store can copy it
    name: str
    model: Model

    @property
    def uri(self) -> str:
        return str(self.origin) if isinstance(self.origin, Remote) else self.origin.absolute().as_uri()


class Models:
    """The models that a client or a worker has used last. Each is read again only if its files change."""

    def __init__(self, store: Store, progress: Progress | None = None) -> None:
        self._store, self._progress, self._lock = store, progress, threading.Lock()
        self._open: OrderedDict[Path, tuple[int, str, Model]] = OrderedDict()

    def source(self, origin: Path | Remote, temporaries: ExitStack) -> SourceModel:
        """Open a model for submission. Of one in object storage that the store holds, only the manifest is read."""
        if isinstance(origin, Path):
            return SourceModel(origin, origin, *self._load(origin, verify=False))
        with suppress(ProsknnError), fetched(str(origin / MANIFEST), self._store.models) as manifest:
            if _is_kept(copy := self._store.models / fingerprint(manifest.parent)):
                return SourceModel(origin, origin, *self._load(copy, verify=False))
        files = temporaries.enter_context(fetched_model(str(origin), self._store.models, self._progress))
        return SourceModel(origin, files, *self._load(files, verify=False))

    def verified(self, name: str) -> Model:
        """The store's copy, of which every byte has been checked."""
        path = self._store.models / name
        try:
            return self._checked(path, name)
        except (ModelError, FileNotFoundError):
            usage.put_back(self._store, name)  # a purge may have set it aside for a moment
        try:
            return self._checked(path, name)
        except ModelError:
            _mark_suspect(path)
            raise

    def _checked(self, path: Path, name: str) -> Model:
        found, model = self._load(path, verify=True)
        if found != name:
            raise ModelError(f"The model {path} is not the one that the job was submitted with.")
        return model

    def _load(self, path: Path, verify: bool) -> tuple[str, Model]:
        with self._lock:
            entry, signature = self._open.pop(path, None), _signature(path)
            if entry is None or entry[0] != signature or (verify and signature not in _verified):
                entry = _read(path, verify)
            self._open[path] = entry
            for age, (old, (_, _, model)) in enumerate(reversed(list(self._open.items()))):
                if age >= _KEPT_OPEN or (age and not old.exists()):  # a mapped file keeps its disk space
                    del self._open[old]
                elif age >= _KEPT_ON_DEVICE:
                    model.collection.scanners.clear()
            return entry[1:]


def copy_model(store: Store, source: Path | Remote, name: str) -> None:
    """Copy a model into the store, unless it is there and not known to be damaged."""
    target = store.models / name
    if _is_kept(target):
        return
    with fetched_model(str(source), store.models) as files, draft_folder(store.models) as draft:
        # Copied, not linked: a link would follow whoever overwrites the original in place.
        for path in (files / MANIFEST, *files.glob("*.npy")):
            if path.is_file():
                shutil.copyfile(path, draft / path.name)
        if not _is_whole(draft, name):
            Model.load(files, verify=True)  # the same error, under the name that the user knows
            raise ModelError(f"The model {files} changed while it was being copied. Submit again.")
        sync_folder(draft)
        if _SUSPECT in names_in(target):
            remove_folder(target)
        rename_if_first(draft, target)


def repair_model(store: Store, name: str, uri: str) -> None:
    """Check the store's copy, and restore it from the original if it is damaged and the original is unchanged."""
    target = store.models / name
    usage.put_back(store, name)
    if _is_whole(target, name):
        (target / _SUSPECT).unlink(missing_ok=True)
        return
    _mark_suspect(target)
    try:
        copy_model(store, Remote.parse(uri) or Path(url2pathname(urlsplit(uri).path)), name)
    except ProsknnError:
        raise ModelError(
            f"The store's copy of the model, {target}, is damaged, and the original is gone or has changed. "
            "Submitting any job with the same model also restores it."
        ) from None


def _read(path: Path, verify: bool) -> tuple[int, str, Model]:
    while True:
        signature = _signature(path)
        name, model = fingerprint(path), Model.load(path, verify=verify and signature not in _verified)
        if _signature(path) == signature:  # or else it was replaced just now
            if verify:
                _verified.add(signature)
            return signature, name, model


def _is_whole(path: Path, name: str) -> bool:
    try:
        return _read(path, verify=True)[1] == name
    except ModelError:
        return False


def _is_kept(copy: Path) -> bool:
    return exists_now(copy) and _SUSPECT not in names_in(copy)


def _signature(folder: Path) -> int:
    """It changes with any file in the folder, but not with the folder's name."""
    try:
        with os.scandir(folder) as entries:
            stats = {entry.name: entry.stat() for entry in entries if not entry.name.startswith(".")}
    except (FileNotFoundError, NotADirectoryError):
        return 0
    return hash(frozenset((name, s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for name, s in stats.items()))


def _mark_suspect(copy: Path) -> None:
    with suppress(OSError):
        (copy / _SUSPECT).touch()
