"""Where the broker is. The URL is parsed here alone and never repeated, because it holds a password."""

import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import kombu

from prosknn.errors import InputError

TIMEOUT = 5.0  # seconds that the broker gets for any one answer
_PORTS = {"amqp": 5672, "amqps": 5671}
_TLS_FILES = {"cacertfile": "ca_certs", "certfile": "certfile", "keyfile": "keyfile"}  # RabbitMQ's names to py-amqp's
_FORM = (
    "Write it as amqp://USER:PASSWORD@HOST:PORT/VHOST, or amqps:// for TLS, "
    "with any of / ? # @ [ ] % in the password percent-encoded."
)


@dataclass(frozen=True)
class Address:
    scheme: str
    host: str
    port: int
    vhost: str
    user: str
    password: str = field(repr=False)
    heartbeat: int
    tls_files: dict[str, str]

    @classmethod
    def parse(cls, url: str) -> "Address":
        try:
            parts = urlsplit(url.strip())
            host, port = parts.hostname, parts.port
        except ValueError:
            raise InputError(f"the broker's URL cannot be read. {_FORM}") from None
        # An @ after the host means that the password was cut short, and that its pieces would be shown as the host.
        cut_short = "@" in parts.path + parts.query + parts.fragment
        if parts.scheme not in _PORTS or not host or ";" in host or port == 0 or cut_short:
            raise InputError(f"the broker's URL cannot be read. {_FORM}")
        options = dict(parse_qsl(parts.query, keep_blank_values=True))
        heartbeat = options.pop("heartbeat", "60")
        if not heartbeat.isdecimal() or not 1 <= float(heartbeat) <= 3600:
            raise InputError("the heartbeat in the broker's URL must be a whole number of seconds from 1 to 3600.")
        return cls(
            scheme=parts.scheme,
            host=f"[{host}]" if ":" in host else host,
            port=port or _PORTS[parts.scheme],
            vhost=unquote(parts.path[1:]) or "/",
            user=unquote(parts.username or "guest"),
            password=unquote(parts.password or "guest"),
            heartbeat=int(heartbeat),
            tls_files=_tls_files(parts.scheme, options),
        )

    def __str__(self) -> str:
        return f"{self.scheme}://{self.user}@{self.host}:{self.port}/{'' if self.vhost == '/' else self.vhost}"

    def connection(self, heartbeat: float | None = None) -> kombu.Connection:
        """A connection that is not open yet. Only a process that keeps reading from it may ask for heartbeats."""
        return kombu.Connection(
            self.host,
            self.user,
            self.password,
            self.vhost,
            self.port,
            transport="pyamqp",
            ssl=self._tls(),
            heartbeat=heartbeat or 0,
            connect_timeout=TIMEOUT,
            transport_options={"confirm_publish": True},
        )

    def _tls(self) -> dict[str, Any] | bool:
        if self.scheme != "amqps":
            return False
        # py-amqp checks the certificate's name only when it is told which to expect.
        return {"cert_reqs": ssl.CERT_REQUIRED, "server_hostname": self.host.strip("[]"), **self.tls_files}


def _tls_files(scheme: str, options: dict[str, str]) -> dict[str, str]:
    if options.keys() - _TLS_FILES.keys():
        raise InputError(f"the broker's URL has an unknown option. It takes heartbeat, {', '.join(_TLS_FILES)}.")
    if options and scheme != "amqps":
        raise InputError("the broker's URL names certificate files, so it must start with amqps://.")
    for name, path in options.items():
        if not Path(path).is_file():
            raise InputError(f"the {name} in the broker's URL, {path!r}, is not a file.")
    return {_TLS_FILES[name]: path for name, path in options.items()}
