"""What a worker's parent does besides handing tasks to its child: intake, dead tasks and sweeps."""

import json
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar

import amqp
from amqp.exceptions import RecoverableConnectionError
from celery import bootsteps
from celery.exceptions import WorkerShutdown
from celery.worker import consumer, state
from kombu.common import ignore_errors

from prosknn.errors import InputError, ProsknnError
from prosknn.workers.errors import BrokerError, StoreError, cause_of
from prosknn.workers.queue import dispatch, topology
from prosknn.workers.queue.broker import Broker
from prosknn.workers.queue.claim import check, claim
from prosknn.workers.queue.messages import parse_submission
from prosknn.workers.queue.metrics import metrics
from prosknn.workers.store import usage
from prosknn.workers.store.root import Store

_RETRY_SECONDS = 1.0
_IDLE_PATROLS = 3

log = logging.getLogger("prosknn")


class ServiceConsumer(bootsteps.StartStopStep):
    """Started on each new connection to the broker, and stopped when it is lost."""

    requires = ("celery.worker.consumer.connection:Connection",)

    def __init__(self, parent: Any, **kwargs: Any) -> None:
        super().__init__(parent, **kwargs)
        self.options = options = parent.app.conf.prosknn
        self.store, self.broker = Store(options.store), Broker(options.address)
        self.channel: Any = None
        self.timer: Any = None
        self.app, self.clock = parent.app, parent.timer
        self.trouble: str | None = None
        self.taken = self.idle_patrols = 0

    def start(self, parent: Any) -> None:
        self.channel, self.idle_patrols = parent.connection.channel(), 0
        topology.declare(self.channel)
        with self._stopping_if_refused():
            self._join()
        self.channel.basic_qos(0, 1, False)
        # The claim gets no messages. `doctor` counts its consumers.
        self.channel.basic_consume(topology.CLAIM, no_ack=True, callback=lambda _: None)
        # Below kombu's Consumer, which would unpack and decode a body before its size could be checked.
        for queue, handler in ((topology.INTAKE, self._forward_intake), (topology.DEAD, self._record_dead_task)):
            self.channel.basic_consume(queue.name, callback=partial(self._handle, handler))
        self.timer = self.clock.call_repeatedly(dispatch.SWEEP_SECONDS, self._patrol)
        metrics().connected.set(1)
        log.info("connected to %s", self.broker.address)

    def stop(self, parent: Any) -> None:
        metrics().connected.set(0)
        if self.timer is not None:
            self.timer.cancel()
        if self.channel is not None:
            ignore_errors(parent, self.channel.close)
        self.channel = self.timer = None

    shutdown = stop

    def _join(self) -> None:
        """Claim the broker for the store, and upgrade that."""
        if self.options.identity_file.exists():
            time.sleep(_RETRY_SECONDS)  # if `adopt` has just deleted the claim, let it make its own
        self.options.check_store(self.store)
        try:
            claim(self.channel, self.store)
            usage.upgrade(self.store)
            if not self.options.identity_file.exists():
                self.options.identity_file.write_text(self.store.identity() or "")
        except OSError as error:
            if error.filename is None:  # the connection's
                raise
            raise StoreError(f"cannot use the store {self.store.root}: {cause_of(error)}.") from None

    @contextmanager
    def _stopping_if_refused(self) -> Iterator[None]:
        try:
            yield
        except StoreError as error:
            self.app.refusal = error
            raise WorkerShutdown(1) from None

    def _handle(self, handler: Callable[[bytes, dict[str, Any]], None], message: amqp.Message) -> None:
        """A message that cannot be passed on yet is held: giving it back would use up its deliveries."""
        if message.channel is not self.channel:  # the connection was lost, so the broker has taken it back
            return
        body = message.body.encode(errors="replace") if isinstance(message.body, str) else bytes(message.body)
        try:
            handler(body, message.headers or {})
        except BrokerError as error:
            self._report(error)
            self.clock.call_after(_RETRY_SECONDS, self._handle, (handler, message))
        else:
            message.channel.basic_ack(message.delivery_tag)

    def _forward_intake(self, body: bytes, headers: dict[str, Any]) -> None:
        """Pass a valid message to a child, because reading its files may take long, or crash."""
        try:
            parse_submission(body)
        except InputError as error:
            dispatch.reject(self.broker, body, str(error))
        else:
            self.broker.send_task(dispatch.ADMIT_TASK, body.decode())

    def _record_dead_task(self, body: bytes, headers: dict[str, Any]) -> None:
        crashed = headers.get("x-first-death-reason") == "delivery_limit"
        fate = f"lost its worker {topology.DELIVERY_LIMIT + 1} times" if crashed else "met an error in its worker"
        try:
            match headers.get("task"), json.loads(body)[0]:
                case dispatch.CHUNK_TASK, [job_id, int(chunk)]:
                    self._fail(job_id, chunk, fate)
                case dispatch.ADMIT_TASK, [str(message)]:
                    dispatch.reject(self.broker, message.encode(), f"reading the job's files {fate}. See its log.")
                case task, _:
                    log.warning("dropped a task %.60r that %s", task, fate)
        except BrokerError:
            raise
        except Exception as error:  # the parent must outlive any message; a sweep finds the job if it is still open
            log.error("dropped a dead task that could not be recorded: %s", cause_of(error))

    def _fail(self, job_id: object, chunk: int, fate: str) -> None:
        job = self.store.existing_job(job_id)
        done_elsewhere = job.is_planned() and job.has_result(chunk) and not job.is_labelled()
        if not (job.has_ended() or done_elsewhere):
            step = "writing `out`" if job.is_labelled() else f"chunk {chunk}" if job.is_planned() else "certifying"
            cause = f"{step} {fate}. Last: {job.last_crash() or 'see the logs of the workers'}"
            job.fail(cause)
            metrics().failures.labels("job").inc()
            log.error("job=%s chunk=%d failed: %s", job.id, chunk, cause)
        dispatch.announce(self.broker, self.store, job)

    def _patrol(self) -> None:
        """Check the store, the claim and the broker, and ask for a sweep."""
        try:
            with self._stopping_if_refused():
                self.options.check_store(self.store)
                self.broker.call(partial(check, store=self.store))
            if self._is_cut_off():
                raise RecoverableConnectionError("the work queue has lost this worker")
            self.broker.probe()
            self._report(None)
            dispatch.request_sweep(self.broker, self.store)
        except BrokerError as error:
            self._report(error)
        except (ProsknnError, OSError) as error:
            log.error("cannot ask for a sweep: %s", cause_of(error))

    def _is_cut_off(self) -> bool:
        """Whether the work queue has no consumer, or has had tasks waiting for a while as this worker sat idle.

        When a queue is deleted and at once declared again, RabbitMQ cancels no consumer. It may even go on counting
        one to which it delivers nothing.
        """
        waiting, consumers = self.broker.count(topology.WORK)
        taken, self.taken = self.taken, state.all_total_count[0]
        self.idle_patrols = (
            self.idle_patrols + 1 if waiting and taken == self.taken and not state.reserved_requests else 0
        )
        return not consumers or self.idle_patrols >= _IDLE_PATROLS

    def _report(self, error: BrokerError | None) -> None:
        """Log each change in whether the broker takes messages."""
        metrics().blocked.set(self.broker.blocked)
        trouble, self.trouble = self.trouble, str(error) if error else None
        if self.trouble != trouble:
            log.log(logging.ERROR if error else logging.INFO, "%s", error or "the broker takes messages again")


class Consumer(consumer.Consumer):
    class Blueprint(consumer.Consumer.Blueprint):
        # Celery's list would add 28 queues for delayed delivery, which no task uses.
        default_steps: ClassVar[list[Any]] = [
            ServiceConsumer,
            "celery.worker.consumer.tasks:Tasks",
            "celery.worker.consumer.consumer:Evloop",
        ]
