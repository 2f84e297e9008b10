"""Prometheus metrics. The child counts into files that the parent serves, so the counts outlive any one child."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from prosknn.errors import InputError
from prosknn.workers.store.files import modified
from prosknn.workers.store.root import Store


class Metrics:
    def __init__(self) -> None:
        # Imported late: prometheus_client decides at import whether it counts into files.
        from prometheus_client import Counter, Gauge, Histogram

        seconds = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000)
        shares = (0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1)
        self.rows = Counter("prosknn_rows", "Rows labelled.", registry=None)
        self.chunk_seconds = Histogram("prosknn_chunk_seconds", "Time per chunk.", buckets=seconds, registry=None)
        self.share_scanned = Histogram(
            "prosknn_share_scanned", "Mean share of the model's rows scanned, per chunk.", buckets=shares, registry=None
        )
        self.failures = Counter("prosknn_failures", "Failures, by kind.", ["kind"], registry=None)
        for kind in ("job", "step", "crash", "stall", "intake"):
            self.failures.labels(kind)
        self.connected = Gauge(
            "prosknn_broker_connected", "1 while connected to the broker.", multiprocess_mode="sum", registry=None
        )
        self.blocked = Gauge(
            "prosknn_broker_blocked", "1 while the broker blocks publishers.", multiprocess_mode="sum", registry=None
        )


class OpenJobs:
    """Read from the store at each scrape, so every worker reports the same, even one whose child is stuck."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import GaugeMetricFamily

        jobs = self._store.open_jobs()
        submitted = [time for job in jobs if (time := modified(job.folder / "request.json"))]
        progressed = [time for job in jobs if (time := job.last_progress())]
        yield GaugeMetricFamily("prosknn_open_jobs", "Jobs whose end is not yet announced.", len(jobs))
        with suppress(OSError):  # a worker that cannot write cannot read the store's clock
            now = self._store.now() if jobs else 0.0
            for name, text, times in (
                ("prosknn_oldest_open_job_seconds", "Time since the oldest open job was submitted.", submitted),
                ("prosknn_seconds_since_progress", "The longest that an open job has not advanced.", progressed),
            ):
                yield GaugeMetricFamily(name, text, now - min(times, default=now))


@cache
def metrics() -> Metrics:
    try:
        return Metrics()
    except OSError:  # a child that cannot write must still be able to pass its task on
        from prometheus_client import values

        values.ValueClass = values.MutexValue
        return Metrics()


@contextmanager
def serving_metrics(host: str, port: int | None, store: Store, folder: Path) -> Iterator[None]:
    if port is None:
        yield
        return
    os.environ["PROMETHEUS_MULTIPROC_DIR"] = str(folder)
    from prometheus_client import CollectorRegistry, multiprocess, start_http_server

    registry = CollectorRegistry()
    multiprocess.MultiProcessCollector(registry)
    registry.register(OpenJobs(store))
    metrics()
    try:
        server, _ = start_http_server(port, host, registry)
    except OSError as error:
        raise InputError(
            f"cannot serve metrics on {host}:{port} ({error.strerror}). Change --metrics-port or --metrics-host."
        ) from None
    try:
        yield
    finally:
        server.shutdown()
