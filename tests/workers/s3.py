"""A private S3 server on loopback, behind a proxy that can break transfers."""

import json
import socket
import socketserver
import subprocess
import sys
import threading
from contextlib import suppress

from tests.workers.rabbit import free_ports, kill_group, wait_until

BUCKET, KEY_ID, SECRET = "fields", "AKIADUMMYDUMMYDUMMY0", "dummy-secret-that-must-not-be-shown"


def s3_environment(port):
    """Settings under which no client asks any host but ours, for data or for credentials."""
    return {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ENDPOINT_URL_S3": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": KEY_ID,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": "/dev/null",
        "AWS_SHARED_CREDENTIALS_FILE": "/dev/null",
        "STORAGE_EMULATOR_HOST": f"http://127.0.0.1:{port}",
        "no_proxy": "*",
    }


def serve(arguments, port, log):
    with log.open("w") as output:
        server = subprocess.Popen(
            [sys.executable, "-m", *arguments], cwd=log.parent, stdout=output, stderr=output, start_new_session=True
        )

    def listening():
        assert server.poll() is None, log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    wait_until(listening, "a server to start", interval=0.1)
    return server


class S3(socketserver.ThreadingTCPServer):
    """prosknn talks to the proxy on `port`, and `client` to the server itself."""

    daemon_threads = allow_reuse_address = True

    def __init__(self, port, folder):
        import boto3

        super().__init__(("127.0.0.1", port), _Relay)
        (self.server_port,) = free_ports(1)
        self.most_bytes = None  # that one connection may carry either way before it is cut
        arguments = ["moto.server", "-H", "127.0.0.1", "-p", str(self.server_port)]
        self.process = serve(arguments, self.server_port, folder / "s3.log")
        self.client = boto3.client("s3", endpoint_url=f"http://127.0.0.1:{self.server_port}")
        self.client.create_bucket(Bucket=BUCKET)
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
        kill_group(self.process)

    def put(self, path, key):
        for file in path.iterdir() if path.is_dir() else [path]:
            name = f"{key}/{file.name}" if path.is_dir() else key
            self.client.put_object(Bucket=BUCKET, Key=name, Body=file.read_bytes())
        return f"s3://{BUCKET}/{key}"

    def get(self, key):
        return self.client.get_object(Bucket=BUCKET, Key=key)["Body"].read()

    def keys(self, prefix):
        return [entry["Key"] for entry in self.client.list_objects_v2(Bucket=BUCKET, Prefix=prefix).get("Contents", [])]

    def deny(self, prefix):
        rule = {"Effect": "Deny", "Principal": "*", "Action": "s3:*", "Resource": f"arn:aws:s3:::{BUCKET}/{prefix}*"}
        self.client.put_bucket_policy(Bucket=BUCKET, Policy=json.dumps({"Version": "2012-10-17", "Statement": [rule]}))

    def mend(self):
        self.most_bytes = None
        self.client.delete_bucket_policy(Bucket=BUCKET)


class _Relay(socketserver.BaseRequestHandler):
    def handle(self):
        with socket.create_connection(("127.0.0.1", self.server.server_port)) as upstream:
            threading.Thread(target=self._copy, args=(self.request, upstream), daemon=True).start()
            self._copy(upstream, self.request)

    def _copy(self, source, target):
        carried = 0
        with suppress(OSError):
            while data := source.recv(1 << 16):
                carried += len(data)
                if self.server.most_bytes is not None and carried > self.server.most_bytes:
                    break
                target.sendall(data)
        for end in (source, target):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
