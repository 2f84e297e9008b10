"""A broker serves one store. The first worker or submitter claims it, and those with another store are refused.

Otherwise a worker whose mount has failed would see an empty store, drop every chunk and reject every message.
"""

from contextlib import suppress
from typing import Any

from amqp.exceptions import NotFound, PreconditionFailed

from prosknn.workers.errors import StoreError
from prosknn.workers.queue import topology
from prosknn.workers.store.root import Store

_ADOPTION_TRIES = 10


def claim(channel: Any, store: Store) -> None:
    """Make the store if it is new, and have the broker serve it. A store that is refused is not written to."""
    if (identity := store.identity()) is None:
        check(channel, store)
        store.create()
        identity = store.identity()
    _declare(channel, store, identity)


def check(channel: Any, store: Store) -> int:
    """Raise if the broker serves another store, but claim nothing. Returns the workers that hold the claim."""
    # The broker is asked first. Whoever made what it reports had made the store before that.
    _, waiting, workers = channel.queue_declare(topology.WORK.name, passive=True)
    try:
        holders = channel.queue_declare(topology.CLAIM, passive=True).consumer_count
    except NotFound:
        if (waiting or workers) and store.format() is None:  # they are release 0.1.0's, which made no claim
            raise _refusal(store) from None
        return 0
    _declare(channel, store, store.identity())
    return int(holders)


def adopt(channel: Any, store: Store) -> None:
    """Have the broker serve `store` in place of any other. The workers of that one stop."""
    store.create()
    for _ in range(_ADOPTION_TRIES):  # the other store's workers and clients may claim the broker again first
        with suppress(StoreError):
            return _declare(channel, store, store.identity())
        channel.queue_delete(topology.CLAIM)
    raise StoreError("the other store's workers or clients keep claiming the broker. Stop them, and try again.")


def _declare(channel: Any, store: Store, identity: str | None) -> None:
    if identity is None:
        raise _refusal(store)
    try:
        channel.queue_declare(topology.CLAIM, durable=True, auto_delete=False, arguments=topology.claim_of(identity))
    except PreconditionFailed:
        raise _refusal(store) from None


def _refusal(store: Store) -> StoreError:
    found = "is empty" if store.format() is None else "is not it"
    return StoreError(
        f"this broker serves another store, and {store.root} {found}. Check the mount, and --store or PROSKNN_STORE. "
        "To give the broker this store instead, run `prosknn adopt`."
    )
