"""The Celery worker: a parent that talks to the broker, and one child that computes.

The parent never loads a model or touches CUDA, so it keeps up its heartbeats and outlives any child. The child is
spawned, not forked, because neither CUDA nor OpenMP survives a fork.
"""

import logging
import os
import secrets
import socket
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import kombu
from celery import Celery, signals
from celery.exceptions import SecurityWarning

from prosknn.errors import DeviceError
from prosknn.formats.cells import printable
from prosknn.workers.queue import topology
from prosknn.workers.queue.metrics import serving_metrics
from prosknn.workers.store.root import Store
from prosknn.workers.worker.options import WorkerOptions
from prosknn.workers.worker.watchdog import Watchdog

log = logging.getLogger("prosknn")

_CELERY_SETTINGS = {
    "include": ["prosknn.workers.worker.tasks"],
    "worker_consumer": "prosknn.workers.worker.consumers:Consumer",
    "task_queues": [topology.WORK],
    "task_default_queue": topology.WORK.name,
    "task_create_missing_queues": False,
    "accept_content": ["json"],
    "task_ignore_result": True,
    # A message leaves the queue only once its work is on disk.
    "task_acks_late": True,
    "task_reject_on_worker_lost": True,
    "task_acks_on_failure": False,
    "task_acks_on_timeout": False,
    "worker_prefetch_multiplier": 1,
    "worker_pool_start_method": "spawn",
    "worker_proc_alive_timeout": 120,
    "worker_enable_remote_control": False,  # its transient queues are refused from RabbitMQ 4.3
    "worker_redirect_stdouts": False,
    "worker_cancel_long_running_tasks_on_connection_loss": False,  # the result is as good when it comes late
    "broker_connection_retry_on_startup": True,
    "broker_connection_max_retries": None,
    "broker_channel_error_retry": True,  # passing consumer_timeout closes the channel
}


class App(Celery):
    """Connects to the worker's address and no other: Celery would fall back to a broker on localhost."""

    watchdog: Watchdog
    refusal: Exception | None = None  # why the worker stopped of its own accord

    def connection_for_read(self, url: str | None = None, heartbeat: float | None = None, **_: Any) -> kombu.Connection:
        return self.conf.prosknn.address.connection(heartbeat)

    connection_for_write = connection_for_read


def run_worker(options: WorkerOptions, metrics_host: str, metrics_port: int | None) -> int:
    """Serve until SIGTERM or Ctrl-C. Returns the exit status."""
    _set_up_logging()
    _prepare_environment(options.threads)
    store = Store(options.store)
    _check_device(options.device)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        log.warning("This worker runs as root. Give it a user of its own.")
        warnings.simplefilter("ignore", SecurityWarning)  # Celery's advice names an option that we do not have
    app = App("prosknn", fixups=[])
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="prosknn-worker-")))
        # Containers may share a host name and a process id.
        name = f"prosknn-{os.getpid()}-{secrets.token_hex(3)}@{socket.gethostname()}"
        options = replace(options, name=name, folder=folder)
        app.conf.update(_CELERY_SETTINGS, prosknn=options, broker_heartbeat=options.address.heartbeat)
        stack.enter_context(serving_metrics(metrics_host, metrics_port, store, folder))
        worker = app.Worker(
            hostname=options.name,
            pool_cls="prefork",
            concurrency=1,
            quiet=True,
            without_mingle=True,
            without_gossip=True,
            without_heartbeat=True,
        )
        log.info("starting: store=%s device=%s threads=%s", options.store, options.device, options.threads or "all")
        app.watchdog = Watchdog(worker, options.progress_file, options.stall_timeout)
        worker.start()
    if app.refusal is not None:
        raise app.refusal
    return worker.exitcode or 0


def _prepare_environment(threads: int | None) -> None:
    for name in [name for name in os.environ if name.startswith("CELERY_")]:
        del os.environ[name]  # they are another application's, and would override our settings
    if threads is not None:
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
            os.environ[name] = str(threads)


def _check_device(device: str) -> None:
    """A worker that cannot use its device would fail every job it met, so it must not start."""
    if device in ("auto", "cpu"):
        return
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        try:
            process.submit(_try_device, device).result()
        except BrokenProcessPool:
            raise DeviceError(f"checking the device {device!r} crashed. Run `prosknn doctor`.") from None


def _try_device(device: str) -> None:
    from prosknn.search.devices import check_device
    from prosknn.settings import Runtime

    check_device(Runtime(device).device)


class _OneLine(logging.Formatter):
    """Users' text in a message can neither forge a line nor drive the terminal."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


def _filter_reconnection_noise(record: logging.LogRecord) -> bool:
    """After each lost connection Celery warns of a setting that we chose, and calls a late acknowledgement critical."""
    if str(record.msg).startswith(("Couldn't ack", "Couldn't reject")):
        log.info("a task ended after its connection was lost, so the broker delivers it again")
        return False
    return not (record.name == "py.warnings" and "cancel_long_running_tasks" in record.getMessage())


@signals.setup_logging.connect
def _set_up_logging(**_: Any) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_OneLine("%(asctime)s %(levelname)s %(message)s"))
    handler.addFilter(_filter_reconnection_noise)
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    log.setLevel(logging.INFO)
