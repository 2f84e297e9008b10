"""Real worker processes, for tests and benchmarks."""

import os
import subprocess
import sys
import urllib.request
from pathlib import Path

from tests.workers.rabbit import free_ports, group_members, kill_group, wait_until

ROOT = Path(__file__).parents[2]


def environment(**settings):
    """Ours, with no broker or store but those given."""
    inherited = {name: value for name, value in os.environ.items() if name not in ("PROSKNN_BROKER", "PROSKNN_STORE")}
    return {**inherited, "PYTHONPATH": str(ROOT), **{name: str(value) for name, value in settings.items()}}


class Worker:
    def __init__(self, url, store, log, module="prosknn", threads=1, options=(), **settings):
        (self.metrics_port,) = free_ports(1)
        self.log = log
        options = ["--device", "cpu", "--threads", str(threads), "--metrics-port", str(self.metrics_port), *options]
        with log.open("w") as output:
            self.process = subprocess.Popen(
                [sys.executable, "-m", module, "worker", *options],
                env=environment(PROSKNN_BROKER=url, PROSKNN_STORE=store, TMPDIR=log.parent, **settings),
                cwd=ROOT,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )

    def alive(self):
        return self.process.poll() is None

    def children(self):
        return [pid for pid, command in group_members(self.process.pid).items() if "spawn_main" in command]

    def wait_until_connected(self):
        wait_until(lambda: "connected to" in self.log.read_text() or not self.alive(), "a worker to connect")
        assert self.alive(), self.log.read_text()
        return self

    def metrics(self):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{self.metrics_port}/metrics") as page:
            lines = [line.rsplit(" ", 1) for line in page.read().decode().splitlines() if not line.startswith("#")]
        return {name: float(value) for name, value in lines}

    def kill(self):
        kill_group(self.process)
