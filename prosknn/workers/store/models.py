"""The store's copies of models. A job names its model by content, so replacing the original cannot affect it."""

import shutil
from collections import OrderedDict
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from prosknn.classifier.model import Model
from prosknn.errors import ModelError
from prosknn.storage.atomic import sync_folder
from prosknn.storage.directory import MANIFEST, fingerprint
from prosknn.workers.store.records import draft_folder, remove_folder, rename_if_first
from prosknn.workers.store.root import Store

_MODELS_KEPT_OPEN = 3
_SUSPECT = ".suspect"  # in a copy that a worker has refused


class SourceModel(NamedTuple):
    path: Path
    name: str
    model: Model

    @classmethod
    def open(cls, path: Path) -> "SourceModel":
        while True:
            name, model = fingerprint(path), Model.load(path)
            if fingerprint(path) == name:  # or else it was replaced just now
                return cls(path, name, model)


def copy_model(store: Store, source: Path, name: str) -> None:
    """Copy a model into the store, unless it is there and not known to be damaged."""
    target = store.models / name
    if target.is_dir() and not (target / _SUSPECT).exists():
        return
    with draft_folder(store.models) as draft:
        # Copied, not linked: a link would follow whoever overwrites the original in place.
        for path in (source / MANIFEST, *source.glob("*.npy")):
            if path.is_file():
                shutil.copyfile(path, draft / path.name)
        try:
            _load_verified(draft, name)
        except ModelError:
            Model.load(source, verify=True)  # the same error, under the name that the user knows
            raise ModelError(f"The model {source} changed while it was being copied. Submit again.") from None
        sync_folder(draft)
        if (target / _SUSPECT).exists():
            remove_folder(target)
        rename_if_first(draft, target)


def repair_model(store: Store, name: str, source: Path) -> None:
    """Check the store's copy, and restore it from the original if it is damaged and the original is unchanged."""
    target = store.models / name
    try:
        _load_verified(target, name)
        (target / _SUSPECT).unlink(missing_ok=True)
    except ModelError as damage:
        _mark_suspect(target)
        with suppress(ModelError):
            if fingerprint(source) == name:
                copy_model(store, source, name)
                return
        raise ModelError(f"{damage} Submitting any job with the same model also restores it.") from None


class OpenModels:
    """The last few models used. Each is verified when it is opened, and again if its files change."""

    def __init__(self, store: Store) -> None:
        self._folder = store.models
        self._open: OrderedDict[str, tuple[object, Model]] = OrderedDict()

    def get(self, name: str) -> Model:
        path = self._folder / name
        signature = _signature(path)
        if name in self._open and self._open[name][0] != signature:
            del self._open[name]
        if name not in self._open:
            try:
                self._open[name] = signature, _load_verified(path, name)
            except ModelError:
                _mark_suspect(path)
                raise
        self._open.move_to_end(name)
        if len(self._open) > _MODELS_KEPT_OPEN:
            self._open.popitem(last=False)
        return self._open[name][1]


def _load_verified(path: Path, name: str) -> Model:
    model = Model.load(path, verify=True)
    if fingerprint(path) != name:
        raise ModelError(f"The model {path} is not the one that the job was submitted with.")
    return model


def _signature(folder: Path) -> object:
    stats = {path.name: path.stat() for path in folder.glob("[!.]*")}
    return {name: (stat.st_ino, stat.st_size, stat.st_mtime_ns) for name, stat in stats.items()}


def _mark_suspect(copy: Path) -> None:
    with suppress(OSError):
        (copy / _SUSPECT).touch()
