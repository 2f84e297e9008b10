"""Object storage, by `s3://` and `gs://` address. Readers and writers see a local copy, so every format works.

pyarrow finds the credentials, as each provider's own tools do. An address can carry neither them nor an endpoint.
"""

import os
import re
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

from prosknn.errors import InputError, ProsknnError
from prosknn.settings import Progress
from prosknn.storage.directory import MANIFEST

_ADDRESS = re.compile(r"(s3|gs)://?(.*)", re.IGNORECASE | re.DOTALL)  # pathlib turns // into /
_PIECE_BYTES = 32 << 20
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_TIMEOUT = 20  # seconds
_SECRETS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")


class TransferError(ProsknnError):
    """Object storage cannot be reached, refused a request, or broke off a transfer."""


@dataclass(frozen=True)
class Remote:
    scheme: str
    path: str  # the bucket, then the key or prefix

    @classmethod
    def parse(cls, name: object) -> "Remote | None":
        """None for anything but an address in object storage."""
        match = _ADDRESS.fullmatch(os.fspath(name)) if isinstance(name, str | os.PathLike) else None
        if match is None:
            return None
        scheme, path = match[1].lower(), match[2].removesuffix("/")
        bucket, *parts = path.split("/")
        odd = "?" in path or not path.isprintable() or {"", ".", ".."} & set(parts)
        if odd or not re.fullmatch(r"\w[\w.-]*", bucket, re.ASCII):
            # It is not repeated, because it may hold a secret.
            raise InputError(
                f"an address must read {scheme}://BUCKET/KEY, with no credentials, ? or empty, . or .. parts. "
                "Credentials and the endpoint come from the environment."
            )
        return cls(scheme, path)

    def __str__(self) -> str:
        return f"{self.scheme}://{self.path}"

    def __truediv__(self, name: str) -> "Remote":
        return Remote(self.scheme, f"{self.path}/{name}")

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    def is_relative_to(self, prefix: "Remote") -> bool:
        return f"{self}/".startswith(f"{prefix}/")


@contextmanager
def fetched(name: Any, scratch: Path | None = None, progress: Progress | None = None) -> Iterator[Path]:
    """A local path for `name`. An object, or all under a prefix, is copied to `scratch` until the block ends."""
    if (remote := Remote.parse(name)) is None:
        yield Path(name)
        return
    with stand_in(remote, scratch) as local:
        with _connected(remote, "read") as system:
            for entry in _objects(system, remote):
                _download(system, entry, local / Path(entry.path).relative_to(remote.path), progress)
            for suffix in _SHAPEFILE_PARTS if local.suffix == ".shp" else ():
                if (entry := system.get_file_info(remote.path.removesuffix(".shp") + suffix)).is_file:
                    _download(system, entry, local.with_suffix(suffix), progress)
        yield local


@contextmanager
def fetched_model(name: Any, scratch: Path | None = None, progress: Progress | None = None) -> Iterator[Path]:
    """As `fetched`, but nothing is copied from a prefix that holds no model."""
    if (remote := Remote.parse(name)) and not _exists(remote / MANIFEST):
        raise InputError(f"There is no model at {remote}. Check the address, or make one with `prosknn fit`.")
    with fetched(name, scratch, progress) as local:
        yield local


@contextmanager
def staged(name: Any, scratch: Path | None = None, progress: Progress | None = None) -> Iterator[Path]:
    """A local path at which to write `name`. For an address, it is uploaded if the block succeeds.

    Files written beside it go up first, and so do a model's arrays, so that its appearance means all is there.
    """
    if (remote := Remote.parse(name)) is None:
        yield Path(name)
        return
    if "/" not in remote.path:
        raise InputError(f"{remote} is a bucket. Add the name to write, as in {remote}/labels.csv.")
    with stand_in(remote, scratch) as local:
        yield local
        if local.is_dir():
            check_no_model(remote)
        files = [path for path in local.parent.rglob("*") if path.is_file()]
        # Signals reach the main thread only. They must not unwind an upload: pyarrow would commit the part so far.
        with _connected(remote, "write") as system, ThreadPoolExecutor(1) as thread:
            for path in sorted(files, key=lambda path: path in (local, local / MANIFEST)):
                key = f"{remote.path.rpartition('/')[0]}/{path.relative_to(local.parent).as_posix()}"
                thread.submit(_upload, system, path, key, progress).result()


def check_no_model(remote: Remote) -> None:
    if _exists(remote / MANIFEST):
        raise InputError(f"{remote} holds a model, which object storage cannot replace in one step. Use a new name.")


@contextmanager
def stand_in(remote: Remote, scratch: Path | None) -> Iterator[Path]:
    """A temporary path with the same last name. Errors about it name the address instead."""
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=scratch, ignore_cleanup_errors=True) as folder:
        local = Path(folder, remote.name)
        try:
            yield local
        except ProsknnError as error:
            raise type(error)(str(error).replace(str(local), str(remote))) from None


def _exists(remote: Remote) -> bool:
    with _connected(remote, "read") as system:
        return bool(system.get_file_info(remote.path).is_file)


def _objects(system: Any, remote: Remote) -> list[Any]:
    from pyarrow.fs import FileSelector

    if (entry := system.get_file_info(remote.path)).is_file:
        return [entry]
    below = system.get_file_info(FileSelector(remote.path, allow_not_found=True, recursive=True))
    if not (entries := [entry for entry in below if entry.is_file and ".." not in entry.path.split("/")]):
        raise InputError(f"there is no object {remote}. Check the bucket and the key.")
    return entries


def _download(system: Any, entry: Any, target: Path, progress: Progress | None) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with system.open_input_stream(entry.path, compression=None) as source, target.open("wb") as file:
        while piece := source.read(_PIECE_BYTES):
            file.write(piece)
            if progress:
                progress("Downloading", file.tell(), entry.size)
    now = system.get_file_info(entry.path)
    if not target.stat().st_size == entry.size == now.size or abs(now.mtime - entry.mtime) >= timedelta(seconds=1):
        raise OSError("it changed, or the transfer was cut short")


def _upload(system: Any, source: Path, key: str, progress: Progress | None) -> None:
    with source.open("rb") as file, system.open_output_stream(key, compression=None) as target:
        while piece := file.read(_PIECE_BYTES):
            target.write(piece)
            target.flush()  # or the whole file would wait in memory
            if progress:
                progress("Uploading", file.tell(), source.stat().st_size)


@contextmanager
def _connected(remote: Remote, verb: str) -> Iterator[Any]:
    from pyarrow import ArrowException

    try:
        yield _s3(remote.path.partition("/")[0]) if remote.scheme == "s3" else _gcs()
    except (OSError, ArrowException) as error:
        detail = " ".join(str(error).split()).rstrip(".")
        for secret in filter(None, map(os.environ.get, _SECRETS)):
            detail = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "...", detail)
        refused = re.search("ACCESS_DENIED|PERMISSION_DENIED|UNAUTHENTICATED|ACCESS_KEY|SIGNATURE", detail)
        advice = "the credentials in the environment, and their rights" if refused else "the address and the network"
        raise TransferError(f"cannot {verb} {remote}: {detail}. Check {advice}.") from None


def _s3(bucket: str) -> Any:
    from pyarrow.fs import S3FileSystem, resolve_s3_region

    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    if endpoint:
        region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or "us-east-1"
    else:
        region = resolve_s3_region(bucket)  # pyarrow follows no redirect from another region
    return S3FileSystem(region=region, endpoint_override=endpoint, connect_timeout=_TIMEOUT, request_timeout=_TIMEOUT)


def _gcs() -> Any:
    from pyarrow.fs import GcsFileSystem

    limit = timedelta(seconds=_TIMEOUT)  # the default is to retry for 15 minutes
    if emulator := os.environ.get("STORAGE_EMULATOR_HOST"):
        scheme, _, host = emulator.rpartition("://")
        return GcsFileSystem(anonymous=True, scheme=scheme or "http", endpoint_override=host, retry_time_limit=limit)
    return GcsFileSystem(retry_time_limit=limit)
