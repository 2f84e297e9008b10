"""The files in deploy/ agree with the commands and the metrics as they are. The tests' broker runs its config."""

import re
import textwrap

import promql_parser
import pytest
import yaml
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
    parsed = [worker.make_context("worker", re.findall(r"[\w.-]+", line)) for line in re.findall(pattern, text)]
    assert [context.params["device"] for context in parsed] == devices


def test_compose_pins_the_broker_and_lets_the_host_reach_the_metrics_and_the_store():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    assert re.fullmatch(r"rabbitmq:\$\{\w+:-\d+\.\d+\}", services.pop("rabbitmq")["image"])
    for worker in services.values():
        assert worker["command"][-4:] == ["--metrics-host", "0.0.0.0", "--metrics-port", "9464"]
        assert worker["ports"] == ["127.0.0.1::9464"]
        assert "${STORE:-store}:/store" in worker["volumes"]


def test_the_unit_waits_for_the_mount_of_the_documented_store():
    store = re.search(r"^RequiresMountsFor=(.*)", (DEPLOY / "prosknn-worker@.service").read_text(), re.MULTILINE)[1]
    assert f"PROSKNN_STORE={store}\n" in (ROOT / "docs" / "operations.md").read_text()


def test_the_alert_rules_parse_and_use_metrics_that_a_worker_serves(cluster):
    (worker,) = cluster.scale(1)
    served = {name.partition("{")[0] for name in worker.metrics()}
    for rule in yaml.safe_load((DEPLOY / "alerts.yaml").read_text())["groups"][0]["rules"]:
        promql_parser.parse(rule["expr"])
        assert set(re.findall(r"prosknn_\w+", rule["expr"])) <= served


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
