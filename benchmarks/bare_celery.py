"""The peer of a small job: a task that does nothing, on a quorum queue, confirmed and acknowledged late as ours are."""

import os

from celery import Celery
from kombu import Exchange, Queue

app = Celery("bare", broker=os.environ["BARE_BROKER"], backend="rpc://")
app.conf.update(
    broker_transport_options={"confirm_publish": True},
    task_queues=[Queue("bare", Exchange("bare", "direct"), "bare", queue_arguments={"x-queue-type": "quorum"})],
    task_default_queue="bare",
    task_acks_late=True,
    worker_prefetch_multiplier=1,
    worker_enable_remote_control=False,
)


@app.task(name="nothing")
def nothing() -> None:
    pass
