"""The files in deploy/ agree with the commands and the metrics as they are. The tests' broker runs its config."""

import re
import textwrap

import pytest
from typer.main import get_command

from prosknn.cli.app import app
from tests.support import ROOT, run_python
from tests.workers.cluster import PATIENCE
from tests.workers.rabbit import reserve_port, wait_until

DEPLOY = ROOT / "deploy"


@pytest.mark.parametrize(
    ("name", "pattern", "devices"),
    [
        ("Dockerfile", r'CMD \["worker"(.*)\]', ["cpu"]),
        ("Dockerfile.cuda", r'CMD \["worker"(.*)\]', ["cuda"]),
        ("compose.yaml", r"command: \[worker(.*)\]", ["cpu", "cuda"]),
        ("prosknn-worker@.service", r"ExecStart=\S+ worker(.*)", ["cuda"]),
    ],
)
def test_deployed_workers_are_given_options_that_exist(name, pattern, devices):
    text = re.sub(r"\$\{\w+:-(\w+)\}", r"\1", (DEPLOY / name).read_text()).replace("%i", "0")
    worker = get_command(app).commands["worker"]
    parsed = [worker.make_context("worker", re.findall(r"[\w-]+", line)) for line in re.findall(pattern, text)]
    assert [context.params["device"] for context in parsed] == devices


def test_the_health_check_passes_only_for_a_connected_worker(cluster):
    (worker,) = cluster.scale(1)
    script = textwrap.dedent(re.search(r"- \|\n((?: {8}.*\n)+)", (DEPLOY / "compose.yaml").read_text())[1])

    def passes(worker):
        wait_until(lambda: "starting:" in worker.log.read_text(), "the metrics to be served")
        return run_python("-c", script.replace("9464", str(worker.metrics_port)), env={"no_proxy": "*"}).returncode == 0

    assert passes(worker)
    with reserve_port() as holder:
        stray = cluster.add_worker(f"amqp://user:hunter2@127.0.0.1:{holder.getsockname()[1]}/")
        try:
            assert not passes(stray)
            wait_until(lambda: "Cannot connect" in stray.log.read_text(), "the worker to complain")
            stray.process.terminate()
            assert stray.process.wait(PATIENCE) == 0
        finally:
            stray.kill()
    assert "hunter2" not in stray.log.read_text()
