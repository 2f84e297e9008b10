"""Prometheus metrics. The child counts into files that the parent serves, so the counts outlive any one child."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from prosknn.errors import InputError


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
        for kind in ("job", "crash", "intake"):
            self.failures.labels(kind)
        self.connected = Gauge(
            "prosknn_broker_connected", "1 while connected to the broker.", multiprocess_mode="sum", registry=None
        )


@cache
def metrics() -> Metrics:
    return Metrics()


@contextmanager
def serving_metrics(host: str, port: int | None) -> Iterator[None]:
    if port is None:
        yield
        return
    with tempfile.TemporaryDirectory(prefix="prosknn-metrics-") as folder:
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = folder
        from prometheus_client import CollectorRegistry, multiprocess, start_http_server

        registry = CollectorRegistry()
        multiprocess.MultiProcessCollector(registry)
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
