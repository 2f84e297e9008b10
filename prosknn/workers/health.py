"""The checks of the broker and the store that `prosknn doctor` shows."""

import os
import shutil
from collections.abc import Callable
from typing import NamedTuple

from prosknn.errors import ProsknnError
from prosknn.storage.atomic import sync_folder
from prosknn.workers.errors import StoreError, cause_of
from prosknn.workers.steps.launching import broker_at
from prosknn.workers.store.files import draft_folder
from prosknn.workers.store.root import Store


class Check(NamedTuple):
    name: str
    healthy: bool
    detail: str


def check_service(broker: str | None = None, store: str | os.PathLike[str] | None = None) -> list[Check]:
    """Check what is given, or else what PROSKNN_BROKER and PROSKNN_STORE name. Having neither is healthy."""
    url = os.environ.get("PROSKNN_BROKER") if broker is None else broker
    on_store = _run("store", lambda: _describe_store(store))
    if not url:
        return [Check("broker", True, "none set, so jobs run in the process that submits them"), on_store]
    on_broker = _run("broker", lambda: _describe_broker(url))
    if not (on_broker.healthy and on_store.healthy):
        return [on_broker, on_store]
    return [on_broker, on_store, _run("workers", lambda: _describe_workers(url, Store(store)))]


def _run(name: str, describe: Callable[[], str]) -> Check:
    try:
        return Check(name, True, describe())
    except (ProsknnError, OSError) as error:
        return Check(name, False, cause_of(error))


def _describe_broker(url: str) -> str:
    from prosknn.workers.queue import topology

    with broker_at(url) as broker:
        waiting, workers = broker.count(topology.WORK)
        rejected, _ = broker.count(topology.REJECTED)
        broker.probe()
    return f"{broker.address} (workers: {workers}, waiting tasks: {waiting}, rejected messages: {rejected})"


def _describe_workers(url: str, store: Store) -> str:
    from prosknn.workers.queue import claim, topology

    with broker_at(url) as broker:
        _, workers = broker.count(topology.WORK)
        # A worker takes the claim before any work, so counting in this order misjudges none that is starting.
        strangers = workers - broker.call(lambda channel: claim.check(channel, store))
    if strangers > 0:
        raise StoreError(
            f"{strangers} of {workers} have not shown that they use this store, being of an earlier release. "
            "Upgrade them: one on another store stalls every job."
        )
    return f"{workers}, all on this store" if workers else "none is connected, so jobs wait"


def _describe_store(folder: str | os.PathLike[str] | None) -> str:
    store = Store(folder)
    if not store.jobs.is_dir():
        nearest = next(path for path in (store.root, *store.root.parents) if path.exists())
        chosen = folder or os.environ.get("PROSKNN_STORE")
        if chosen and not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
            raise StoreError(f"the store {store.root} cannot be made: {nearest} is not a folder that you may write to.")
        return f"{store.root} (made by the first job)"
    with draft_folder(store.jobs) as draft:
        (draft / "probe").write_bytes(b"probe")
        sync_folder(draft)
    free = shutil.disk_usage(store.root).free / 1e9
    return f"{store.root} (jobs: {len(store.all_jobs())}, open: {len(store.open_jobs())}, free: {free:.1f} GB)"
