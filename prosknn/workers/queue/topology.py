"""The exchanges and queues. RabbitMQ refuses to redeclare a queue with other arguments, so these stay as they are."""

from typing import Any

from amqp.exceptions import PreconditionFailed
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


# RabbitMQ 4 deletes a message after 20 redeliveries unless told otherwise, and 3.10 has no value for "never".
_KEEPING = {"x-delivery-limit": 2**31 - 1}

DEAD = _quorum_queue("prosknn.dead", _KEEPING)  # tasks given up on, until a worker records them as failed jobs
REJECTED = _quorum_queue("prosknn.rejected", _KEEPING)  # intake messages that made no job, kept for their senders
WORK = _quorum_queue("prosknn.work", _dead_lettering_to(DEAD, DELIVERY_LIMIT))
INTAKE = _quorum_queue("prosknn.intake", _dead_lettering_to(REJECTED, 20))
CLAIM = "prosknn.store"


def claim_of(identity: str) -> dict[str, str]:
    """The arguments of the empty queue CLAIM. They hold the store's identity, so the broker itself refuses another."""
    return {
        "x-queue-type": "quorum",
        "x-dead-letter-exchange": EXCHANGE.name,
        "x-dead-letter-routing-key": f"store.{identity}",
    }


def declare(channel: Any) -> None:
    for queue in (DEAD, REJECTED):
        try:
            queue(channel).declare()
        except PreconditionFailed:  # release 0.1.0 declared it, with no limit. py-amqp has opened the channel again
            _quorum_queue(queue.name, {})(channel).declare()
    for entity in (EVENTS, WORK, INTAKE):
        entity(channel).declare()
