"""A broker that is short of memory stops reading from publishers. Nothing leaks, is rejected or is lost meanwhile."""

import signal
import time

import pytest

from prosknn.workers.health import check_service
from prosknn.workers.queue import topology
from tests.workers.cluster import PATIENCE, body
from tests.workers.rabbit import wait_until


def test_a_memory_alarm_is_reported_and_waited_out(cluster):
    (worker,) = cluster.scale(1)
    cluster.fill_inbox()
    with cluster.events() as next_event, cluster.channel() as channel:
        channel.queue_purge(topology.REJECTED.name)
        running, _ = cluster.submit_and_hold("running in an alarm", 2)
        cluster.send(body("invalid in an alarm", model="inbox/absent"))
        worker.process.send_signal(signal.SIGSTOP)  # so that it meets these messages during the alarm
        for number in range(2):
            cluster.send(body(f"sent before an alarm {number}"))
        with cluster.rabbit.memory_alarm():
            worker.process.send_signal(signal.SIGCONT)
            broker = check_service(cluster.rabbit.url, cluster.store)[0]
            assert not broker.healthy
            assert "short of memory or disk" in broker.detail
            cluster.faults.clear("running in an alarm", 2)
            wait_until(lambda: worker.metrics()["prosknn_broker_blocked"] == 1, "the worker to report the alarm")
            with pytest.warns(RuntimeWarning, match="is recorded"):
                late = [cluster.submit_small() for _ in range(2)]
            time.sleep(1)
            connections = cluster.rabbit.connections()
            with pytest.warns(RuntimeWarning, match="is recorded"):
                late += [cluster.submit_small() for _ in range(3)]
            time.sleep(3)
            assert cluster.rabbit.connections() == connections
            metrics = worker.metrics()
            assert metrics["prosknn_open_jobs"] >= len(late)
            assert metrics["prosknn_oldest_open_job_seconds"] >= metrics["prosknn_seconds_since_progress"] >= 3
        assert [next_event(f"sent before an alarm {number}")["state"] for number in range(2)] == ["done"] * 2
        assert "no model at" in next_event("invalid in an alarm")["error"]
    cluster.assert_finishes_undisturbed(running)
    for job in late:
        assert len(cluster.client.results(job, timeout=PATIENCE).labels) == 20
    with cluster.channel() as channel:
        while letter := channel.basic_get(topology.REJECTED.name, no_ack=True):
            assert "no model at" in letter.headers["reason"]
    wait_until(lambda: worker.metrics()["prosknn_broker_blocked"] == 0, "the worker to report the alarm's end")


def test_the_queues_that_keep_messages_are_declared_with_a_limit_that_is_never_reached(cluster):
    """RabbitMQ 4 would otherwise delete a message at its twentieth return."""
    with cluster.channel() as channel:
        channel.queue_delete("prosknn.rejected")
    with cluster.channel() as channel:
        arguments = {"x-queue-type": "quorum", "x-delivery-limit": 2**31 - 1}
        assert channel.queue_declare("prosknn.rejected", False, True, auto_delete=False, arguments=arguments)
