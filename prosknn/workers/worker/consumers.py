"""What a worker's parent does besides handing tasks to its child: intake, dead tasks, crashes and sweeps."""

import json
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, ClassVar

import amqp
from celery import bootsteps
from celery.exceptions import WorkerLostError
from celery.worker import consumer, request
from kombu.common import ignore_errors

from prosknn.errors import InputError, ProsknnError
from prosknn.workers.errors import BrokerError, cause_of
from prosknn.workers.queue import dispatch, topology
from prosknn.workers.queue.broker import Broker
from prosknn.workers.queue.messages import parse_submission
from prosknn.workers.queue.metrics import metrics
from prosknn.workers.store.root import Store

DEVICE_FAILURE_STATUS = 75  # a child that exits with it has written down why

log = logging.getLogger("prosknn")


class ServiceConsumer(bootsteps.StartStopStep):
    """Started on each new connection to the broker, and stopped when it is lost."""

    requires = ("celery.worker.consumer.connection:Connection",)

    def __init__(self, parent: Any, **kwargs: Any) -> None:
        super().__init__(parent, **kwargs)
        options = parent.app.conf.prosknn
        self.store, self.broker = Store(options.store), Broker(options.address)
        self.channel: Any = None
        self.timer: Any = None

    def start(self, parent: Any) -> None:
        self.channel = parent.connection.channel()
        topology.declare(self.channel)
        self.channel.basic_qos(0, 1, False)
        # Below kombu's Consumer, which would unpack and decode a body before its size could be checked.
        for queue, handler in ((topology.INTAKE, self._forward_intake), (topology.DEAD, self._record_dead_task)):
            self.channel.basic_consume(queue.name, callback=partial(self._handle, handler))
        self.timer = parent.timer.call_repeatedly(dispatch.SWEEP_SECONDS, self._request_sweep)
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

    def _handle(self, handler: Callable[[bytes, dict[str, Any]], None], message: amqp.Message) -> None:
        body = message.body.encode(errors="replace") if isinstance(message.body, str) else bytes(message.body)
        try:
            handler(body, message.headers or {})
        except BrokerError as error:
            log.error("%s", error)
            message.channel.basic_reject(message.delivery_tag, requeue=True)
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
        if not job.has_ended() and not job.has_result(chunk):
            step = f"chunk {chunk}" if job.is_planned() else "certifying"
            cause = f"{step} {fate}. Last: {job.last_crash() or 'see the logs of the workers'}"
            job.fail(cause)
            metrics().failures.labels("job").inc()
            log.error("job=%s chunk=%d failed: %s", job.id, chunk, cause)
        dispatch.announce_if_ended(self.broker, job)

    def _request_sweep(self) -> None:
        try:
            dispatch.request_sweep(self.broker, self.store)
        except (ProsknnError, OSError) as error:
            log.error("cannot ask for a sweep: %s", cause_of(error))


class Consumer(consumer.Consumer):
    class Blueprint(consumer.Consumer.Blueprint):
        # Celery's list would add 28 queues for delayed delivery, which no task uses.
        default_steps: ClassVar[list[Any]] = [
            ServiceConsumer,
            "celery.worker.consumer.tasks:Tasks",
            "celery.worker.consumer.consumer:Evloop",
        ]


class Request(request.Request):
    """Writes down how a child died, which the broker's dead letter will not say."""

    def on_failure(self, exc_info: Any, *args: Any, **kwargs: Any) -> None:
        error = getattr(exc_info.exception, "exc", exc_info.exception)
        if isinstance(error, WorkerLostError):
            metrics().failures.labels("crash").inc()
            how = str(error).partition(": ")[2].partition(" Job:")[0] or str(error)
            with suppress(ProsknnError, OSError, ValueError):
                job_id, chunk = self.args
                job = Store(self.app.conf.prosknn.store).existing_job(job_id)
                log.error("job=%s chunk=%s the child ended with %s", job.id, chunk, how)
                if how != f"exitcode {DEVICE_FAILURE_STATUS}":
                    hint = ", which the system sends when memory runs out" if "SIGKILL" in how else ""
                    job.note_crash(f"the process ended with {how}{hint}.")
        super().on_failure(exc_info, *args, **kwargs)
