"""Publishing to RabbitMQ: each message is either confirmed on disk in its queue, or an error within seconds."""

import json
import ssl
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import amqp
import kombu
from amqp.exceptions import AccessRefused, AMQPError, MessageNacked, NotAllowed, PreconditionFailed

from prosknn.workers.errors import BrokerBlockedError, BrokerError
from prosknn.workers.queue import topology
from prosknn.workers.queue.address import TIMEOUT, Address

_FAILURES = (OSError, UnicodeError, AMQPError, MessageNacked, kombu.exceptions.KombuError)
_PERSISTENT = 2
T = TypeVar("T")


class Broker:
    """One connection, opened on first use and again after it breaks. Threads take turns.

    A broker that has raised an alarm stops reading, and does not notice a connection close. So a blocked connection
    is kept, and every call fails at once until the broker says that the alarm is over.
    """

    def __init__(self, address: Address) -> None:
        self.address = address
        self._connection: kombu.Connection | None = None
        self._channel: Any = None
        self._lock, self.blocked = threading.RLock(), False

    def __enter__(self) -> "Broker":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self._lock:
            if self._connection is not None and not self.blocked:
                with suppress(*_FAILURES, BrokerBlockedError):
                    self._connection.connection.close()
            self._drop()

    def count(self, queue: kombu.Queue) -> tuple[int, int]:
        """The messages that wait in `queue`, and its consumers."""
        _, messages, consumers = self.call(lambda channel: channel.queue_declare(queue.name, passive=True))
        return messages, consumers

    def send_task(self, name: str, *arguments: object, headers: dict[str, Any] | None = None) -> None:
        """Queue a task in Celery's message protocol 2, written out so that a client need not import Celery."""
        headers = {**(headers or {}), "lang": "py", "task": name, "id": str(uuid.uuid4())}
        self.send(topology.WORK, json.dumps([arguments, {}, {}]).encode(), headers)

    def send(self, queue: kombu.Queue, body: bytes, headers: dict[str, Any] | None = None) -> None:
        self._publish(queue.exchange, queue.routing_key, body, headers, mandatory=True)

    def send_event(self, routing_key: str, event: dict[str, Any]) -> None:
        """Events go to whoever has bound a queue, which may be nobody."""
        self._publish(topology.EVENTS, routing_key, json.dumps(event).encode(), None, mandatory=False)

    def probe(self) -> None:
        """Publish to nobody. A broker reveals an alarm only to those who publish."""
        for _ in range(2):  # the first message may pass just before the connection is blocked
            self._publish(topology.EXCHANGE, "probe", b"{}", None, mandatory=False)

    def _publish(
        self, exchange: kombu.Exchange, routing_key: str, body: bytes, headers: dict[str, Any] | None, mandatory: bool
    ) -> None:
        message = amqp.Message(
            body,
            content_type="application/json",
            content_encoding="utf-8",
            application_headers=headers or {},
            delivery_mode=_PERSISTENT,
        )
        self.call(
            lambda channel: channel.basic_publish(
                message, exchange.name, routing_key, mandatory=mandatory, timeout=TIMEOUT, confirm_timeout=TIMEOUT
            )
        )

    def call(self, operation: Callable[[Any], T]) -> T:
        """Run `operation` on a channel. It must be safe to repeat."""
        with self._lock:
            if self.blocked:
                self._check_unblocked()
            try:
                return self._call_reconnecting(operation)
            except (KeyboardInterrupt, SystemExit):
                self._drop()  # the answer that is still due would be taken for the next call's
                raise

    def _call_reconnecting(self, operation: Callable[[Any], T]) -> T:
        if self._channel is not None:
            try:
                return operation(self._channel)
            except _FAILURES:
                # The broker may have restarted, or a queue been deleted, since the last use. Connecting mends both.
                self._drop()
        try:
            return operation(self._connect())
        except _FAILURES as error:
            self._drop()
            raise BrokerError(self._explain(error)) from None

    def _connect(self) -> Any:
        self._connection = self.address.connection()
        self._connection.ensure_connection(max_retries=0, reraise_as_library_errors=False)
        self._connection.connection.sock.settimeout(TIMEOUT)  # py-amqp would wait for ever on a broker that hangs
        self._connection.connection.on_blocked = self._on_blocked
        self._connection.connection.on_unblocked = self._on_unblocked
        self._channel = self._connection.channel()
        topology.declare(self._channel)
        return self._channel

    def _on_blocked(self, _reason: str = "") -> None:
        self.blocked = True
        raise BrokerBlockedError(
            f"the broker at {self.address} is blocking publishers, as it is short of memory or disk. Free some."
        )

    def _on_unblocked(self) -> None:
        self.blocked = False

    def _check_unblocked(self) -> None:
        try:
            while self.blocked and self._connection is not None:
                self._connection.connection.drain_events(timeout=0.001)
        except TimeoutError:
            self._on_blocked()
        except _FAILURES:
            pass
        self._drop()  # a late confirm would be taken for the next message's

    def _drop(self) -> None:
        if self._connection is not None:
            with suppress(*_FAILURES):
                self._connection.collect(socket_timeout=1)
        self._connection, self._channel, self.blocked = None, None, False

    def _explain(self, error: Exception) -> str:
        broker = f"the broker at {self.address}"
        if isinstance(error, AccessRefused | NotAllowed):
            return f"{broker} refused access ({error.reply_text}). Check the user, password and virtual host."
        if isinstance(error, PreconditionFailed):
            return f"{broker} refused a request ({error.reply_text}). Give prosknn a virtual host of its own."
        if isinstance(error, ssl.SSLError):
            return f"TLS with {broker} failed ({error}). Check the URL's port, cacertfile, certfile and keyfile."
        if isinstance(error, TimeoutError | MessageNacked):
            return f"{broker} did not answer or confirm in time. Check that it is running and has free memory and disk."
        detail = getattr(error, "strerror", None) or error
        return f"cannot reach {broker} ({detail}). Start it, or correct --broker or PROSKNN_BROKER."
