"""The exchanges and queues. RabbitMQ refuses to redeclare a queue with other arguments, so these are fixed for good."""

from typing import Any

from kombu import Exchange, Queue

DELIVERY_LIMIT = 5  # redeliveries after which a task that keeps killing its process is given up

EXCHANGE = Exchange("prosknn", type="topic", durable=True)
EVENTS = Exchange("prosknn.events", type="topic", durable=True)


def _quorum_queue(name: str, arguments: dict[str, Any]) -> Queue:
    return Queue(name, EXCHANGE, routing_key=name, queue_arguments={"x-queue-type": "quorum", **arguments})


def _dead_lettering_to(queue: Queue, limit: int) -> dict[str, Any]:
    return {
        "x-delivery-limit": limit,
        "x-dead-letter-exchange": EXCHANGE.name,
        "x-dead-letter-routing-key": queue.routing_key,
        "x-dead-letter-strategy": "at-least-once",
        "x-overflow": "reject-publish",  # at-least-once is ignored without it
    }


DEAD = _quorum_queue("prosknn.dead", {})  # tasks given up on, until a worker records them as failed jobs
REJECTED = _quorum_queue("prosknn.rejected", {})  # intake messages that made no job, kept for their senders
WORK = _quorum_queue("prosknn.work", _dead_lettering_to(DEAD, DELIVERY_LIMIT))
INTAKE = _quorum_queue("prosknn.intake", _dead_lettering_to(REJECTED, 20))


def declare(channel: Any) -> None:
    for entity in (EVENTS, DEAD, REJECTED, WORK, INTAKE):
        entity(channel).declare()
