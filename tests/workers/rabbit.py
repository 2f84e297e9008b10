"""A private RabbitMQ on loopback, which tests and benchmarks may kill and restart."""

import os
import secrets
import shutil
import signal
import socket
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

SERVER = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")
DEPLOYED_CONFIG = Path(__file__).parents[2] / "deploy" / "rabbitmq.conf"
_ERLANG_FLAGS = "+S 1:1 +sbwt none +sbwtdcpu none +sbwtdio none -kernel inet_dist_use_interface {127,0,0,1}"


def installed():
    return SERVER.exists() and shutil.which("epmd") and shutil.which("openssl")


def reserve_port():
    """A loopback port that refuses connections, and that nobody else can take, until its socket is closed."""
    holder = socket.socket()
    holder.bind(("127.0.0.1", 0))
    return holder


def free_ports(count):
    holders = [reserve_port() for _ in range(count)]
    ports = [holder.getsockname()[1] for holder in holders]
    for holder in holders:
        holder.close()
    return ports


def wait_until(condition, what, timeout=120, interval=0.02):
    deadline = time.monotonic() + timeout
    while not (outcome := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(interval)
    return outcome


def kill_group(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    wait_until(lambda: not group_members(process.pid), "killed processes to end")


def group_members(group):
    """The live processes of a process group, as {id: command line}."""
    members = {}
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            state, _, its_group = (folder / "stat").read_text().rpartition(")")[2].split()[:3]
            # A zombie whose other threads are still ending holds its sockets.
            if int(its_group) == group and (state != "Z" or len(list((folder / "task").iterdir())) > 1):
                members[int(folder.name)] = (folder / "cmdline").read_text()
    return members


def make_certificate(folder, name, *signing):
    """A certificate for 127.0.0.1 alone, and its key. It is self-signed unless `signing` says otherwise."""
    certificate, key = folder / f"{name}.pem", folder / f"{name}.key"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
    names = ["-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1", *signing]
    subprocess.run([*request.split(), *names, "-out", certificate, "-keyout", key], check=True, capture_output=True)
    return certificate, key


class Rabbit:
    """Runs with the configuration in deploy/, plus loopback listeners and a user of its own."""

    def __init__(self, folder):
        self.folder = folder
        self.password = secrets.token_hex(12)
        self.port, self.tls_port, epmd_port, dist_port = free_ports(4)
        self.certificate, key = make_certificate(folder, "broker")
        self.client_files = make_certificate(folder, "client", "-CA", self.certificate, "-CAkey", key)
        (folder / "plugins").write_text("[].")
        (folder / "env.conf").touch()
        (folder / "rabbitmq.conf").write_text(
            f"{DEPLOYED_CONFIG.read_text()}\n"
            f"listeners.tcp.1 = 127.0.0.1:{self.port}\n"
            f"listeners.ssl.1 = 127.0.0.1:{self.tls_port}\n"
            f"ssl_options.cacertfile = {self.certificate}\n"
            f"ssl_options.certfile = {self.certificate}\n"
            f"ssl_options.keyfile = {key}\n"
            "ssl_options.verify = verify_peer\nssl_options.fail_if_no_peer_cert = true\n"
            f"default_user = tester\ndefault_pass = {self.password}\n"
        )
        self.environment = {
            **os.environ,
            "HOME": str(folder),
            "ERL_EPMD_ADDRESS": "127.0.0.1",
            "ERL_EPMD_PORT": str(epmd_port),
            "RABBITMQ_NODENAME": f"prosknn{self.port}@localhost",
            "RABBITMQ_DIST_PORT": str(dist_port),
            "RABBITMQ_MNESIA_BASE": str(folder / "data"),
            "RABBITMQ_LOG_BASE": str(folder / "log"),
            "RABBITMQ_CONF_ENV_FILE": str(folder / "env.conf"),
            "RABBITMQ_CONFIG_FILE": str(folder / "rabbitmq.conf"),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(folder / "plugins"),
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": _ERLANG_FLAGS,
        }
        self.epmd = self.server = None

    @property
    def url(self):
        return f"amqp://tester:{self.password}@127.0.0.1:{self.port}/"

    @property
    def tls_url(self):
        files = "cacertfile={}&certfile={}&keyfile={}".format(self.certificate, *self.client_files)
        return f"amqps://tester:{self.password}@127.0.0.1:{self.tls_port}/?{files}"

    def __enter__(self):
        self.epmd = self._spawn("epmd")
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill()
        kill_group(self.epmd)

    def start(self):
        self.server = self._spawn(SERVER)
        wait_until(self._listening, "RabbitMQ to start", interval=0.1)

    def kill(self):
        if self.server is not None:
            kill_group(self.server)
            self.server = None

    @contextmanager
    def memory_alarm(self):
        self._control("set_vm_memory_high_watermark", "0")
        try:
            yield
        finally:
            self._control("set_vm_memory_high_watermark", "0.4")

    def connections(self):
        """Those that the broker holds, including any that it has not noticed being closed."""
        sockets = (s for pid in group_members(self.server.pid) for s in psutil.Process(pid).net_connections())
        return sum(s.laddr.port == self.port and s.status != psutil.CONN_LISTEN for s in sockets)

    def _control(self, *arguments):
        environment = {**self.environment, "RABBITMQ_CTL_ERL_ARGS": _ERLANG_FLAGS}
        subprocess.run([SERVER.with_name("rabbitmqctl"), *arguments], env=environment, check=True, capture_output=True)

    def signal(self, number):
        os.killpg(self.server.pid, number)

    def _spawn(self, program):
        with (self.folder / "output.log").open("a") as log:
            return subprocess.Popen(
                [program], env=self.environment, cwd=self.folder, stdout=log, stderr=log, start_new_session=True
            )

    def _listening(self):
        if self.server.poll() is not None:
            raise RuntimeError(f"RabbitMQ did not start:\n{(self.folder / 'output.log').read_text()[-3000:]}")
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.tls_port)) == 0
