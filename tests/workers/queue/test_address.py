"""The broker's URL is read as RabbitMQ writes it, and its password is never shown."""

import pytest

from prosknn.errors import InputError
from prosknn.workers.queue.address import Address


@pytest.mark.parametrize(
    "url",
    [
        "amqp://",
        "amqp:///vhost",
        "amqp://user:hunter2@",
        "user:hunter2@host",
        "redis://user:hunter2@host",
        "amqp://user:hunter2/more@host",
        "amqp://user:123/hunter2@host",
        "amqp://user:123#hunter2@host",
        "amqp://user:123?hunter2@host",
        "amqp://user:[hunter2@host",
        "amqp://user:hunter2@host:0",
        "amqp://user:hunter2@one;amqp://user:hunter2@two",
        "amqp://host/?password=hunter2",
        "amqp://user:hunter2@host/?heartbeat=0",
        "amqp://user:hunter2@host/?cacertfile=ca.pem",
        "amqps://user:hunter2@host/?cacertfile=absent.pem",
    ],
)
def test_a_bad_url_is_refused_without_being_repeated(url):
    with pytest.raises(InputError) as refusal:
        Address.parse(url)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("url", "parts"),
    [
        ("amqp://user:p%40%2Fss@host//", ("host", 5672, "/", "p@/ss")),
        ("amqps://user:p@ss@host/labels%2Fnight", ("host", 5671, "labels/night", "p@ss")),
        ("amqp://user:pass@[::1]:1234", ("[::1]", 1234, "/", "pass")),
    ],
)
def test_a_url_is_read_as_rabbitmq_writes_it_and_shown_without_its_password(url, parts):
    address = Address.parse(url)
    assert (address.host, address.port, address.vhost, address.password) == parts
    assert address.password not in f"{address} {address!r}"
