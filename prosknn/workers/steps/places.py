"""Where a job may read and write: inside the store, and under the prefixes that a worker's operator has allowed."""

import os
from collections.abc import Iterable
from pathlib import Path

from prosknn.errors import InputError
from prosknn.formats.writing import check_output
from prosknn.storage.remote import Remote, stand_in
from prosknn.workers.store.root import OWN_NAMES, Store

Place = Path | Remote


def place_of(name: str | os.PathLike[str]) -> Place:
    return Remote.parse(name) or Path(name)


def parse_prefixes(names: Iterable[str]) -> tuple[Place, ...]:
    return tuple(Remote.parse(name) or Path(name).expanduser().resolve() for name in names if name)


def name_for_workers(store: Store, out: str | os.PathLike[str], *inputs: object) -> str:
    """A submitter's `out` as a job records it: from the store's root if it lies there, since mounts may differ."""
    if isinstance(place := place_of(out), Remote):
        _check_writable(store, place)
        if any(place == Remote.parse(given) for given in inputs):
            raise InputError(f"{place} is an input of this job. Give `out` another name.")
        return str(place)
    if str(place) == "-":
        raise InputError("a job's `out` must be a file. `prosknn results` writes to stdout.")
    path = place.resolve()
    _check_writable(store, path, *(Path(given) for given in inputs if isinstance(given, str | os.PathLike)))
    return str(path.relative_to(store.root) if path.is_relative_to(store.root) else path)


class Places:
    """`allowed` is None for a job that runs in its submitter's own process, which may go anywhere."""

    def __init__(self, store: Store, allowed: tuple[Place, ...] | None) -> None:
        self._store, self._allowed = store, allowed

    def resolve(self, name: str) -> Place:
        """The place that a message or a job names, wherever its links lead."""
        if remote := Remote.parse(name):
            if self._allows(remote):
                return remote
            raise InputError(f"{remote} is not under a prefix that the worker allows. Its operator can --allow one.")
        try:
            path = (self._store.root / name).resolve()
        except (ValueError, RuntimeError, OSError):
            raise InputError(f"{name!r} is not a usable path.") from None
        if self._allows(path) if Path(name).is_absolute() else self._store.root in path.parents:
            return path
        raise InputError(
            f"{name!r} is outside the store. Name files by their path from the store's root, "
            "or by an absolute path under a prefix that the worker allows (--allow)."
        )

    def check_inside(self, name: str, files: Iterable[Path]) -> None:
        """Refuse a folder or a pattern that reaches, through a link, a file that may not be named."""
        for path in map(Path.resolve, files):
            if not (self._store.root in path.parents or self._allows(path)):
                raise InputError(f"{name!r} leads to a file outside the store and the allowed prefixes.")

    def resolve_out(self, name: str, *inputs: Place) -> Place:
        """As `resolve`, for a file to write. Its folder is made."""
        place = self.resolve(name)
        if place in inputs:
            raise InputError(f"{name!r} is an input of this job. Give `out` another name.")
        _check_writable(self._store, place, *(path for path in inputs if isinstance(path, Path)), make_folder=True)
        return place

    def _allows(self, place: Place) -> bool:
        if self._allowed is None:
            return True
        if isinstance(place, Remote):
            return any(place.is_relative_to(prefix) for prefix in self._allowed if isinstance(prefix, Remote))
        return any(prefix in place.parents for prefix in self._allowed)


def _check_writable(store: Store, place: Place, *inputs: Path, make_folder: bool = False) -> None:
    if isinstance(place, Remote):
        with stand_in(place, None) as local:
            return check_output(local, is_scene=True)
    in_store = store.root in place.parents
    if in_store and ((top := place.relative_to(store.root).parts[0]).lower() in OWN_NAMES or top.startswith(".")):
        raise InputError(f"{place} is among the store's own files. Give `out` another folder, such as results/.")
    if place.exists() and not (place.is_file() or place.is_dir()):
        raise InputError(f"{place} is a pipe or a device, but a job's `out` must be a file.")
    if in_store or make_folder:
        place.parent.mkdir(parents=True, exist_ok=True)
    check_output(place, *inputs, is_scene=True)  # whether it is one shows once the queries are read
