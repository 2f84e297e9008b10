"""One job's folder in the store. Its state follows from which of these exist.

request.json, *.npy         the submission: see `inputs`
plan/                       the stopping rule and the chunk size; the first to finish certifying decides
results/N.npz               the answers of chunk N
failed, cancelled           `failed` holds the cause
spare                       room set aside at submission, so that a cause can be written on a full disk
crash                       why a worker's child last died on this job
offered/N                   chunk N has been published; a hint that saves duplicate work
started                     a worker has begun to certify the job
pulse                       the heartbeat of a run with no broker: its time is the last sign of life
"""

import os
import shutil
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path

from prosknn.storage.atomic import atomic_file, sync, sync_folder
from prosknn.workers.errors import StoreError
from prosknn.workers.store.records import Layout, Request, draft_folder, remove_folder, rename_if_first

HEARTBEAT_SECONDS = 2.0
SILENCE_SECONDS = 10.0  # a job with no heartbeat for this long has nobody working on it
_CAUSE_BYTES = 2048


class Job:
    def __init__(self, job_id: str, folder: Path, open_marker: Path) -> None:
        self.id, self.folder, self.open_marker = job_id, folder, open_marker
        self.heartbeat, self.started, self.plan_folder = folder / "pulse", folder / "started", folder / "plan"
        self._failed, self._cancelled, self._spare = folder / "failed", folder / "cancelled", folder / "spare"
        self._crash, self._results, self._offered = folder / "crash", folder / "results", folder / "offered"

    @staticmethod
    def initialise(draft: Path, request: Request) -> None:
        (draft / "request.json").write_bytes(request.to_bytes())
        (draft / "spare").write_bytes(b" " * _CAUSE_BYTES)
        (draft / "results").mkdir()

    def exists(self) -> bool:
        return self.folder.is_dir()

    @cached_property
    def request(self) -> Request:
        return Request.read(self.folder / "request.json")

    def is_planned(self) -> bool:
        return self.plan_folder.is_dir()

    @cached_property
    def layout(self) -> Layout:
        return Layout.read(self.plan_folder / "layout.json")

    def save_plan(self, rule: bytes, chunk_rows: int, certificate: dict[str, object]) -> None:
        layout = Layout(chunk_rows=chunk_rows, certificate=certificate, rule_checksum=zlib.crc32(rule))
        with draft_folder(self.folder) as draft:
            (draft / "rule").write_bytes(rule)
            (draft / "layout.json").write_bytes(layout.to_bytes())
            sync_folder(draft)
            rename_if_first(draft, self.plan_folder)

    def forget_plan(self) -> None:
        """Remove the results before the plan, so that none is ever paired with another stopping rule."""
        remove_folder(self._results)
        self._results.mkdir(exist_ok=True)
        remove_folder(self.plan_folder)
        vars(self).pop("layout", None)

    def read_rule(self) -> bytes:
        path = self.plan_folder / "rule"
        rule = path.read_bytes()
        if zlib.crc32(rule) != self.layout.rule_checksum:
            raise StoreError(f"{path} is damaged. `prosknn retry {self.id}` certifies the job again.")
        return rule

    @property
    def chunk_count(self) -> int:
        """A job of no rows has one chunk, whose result gives the columns their types."""
        return max(1, -(-self.request.rows // self.layout.chunk_rows))

    def rows_of(self, chunk: int) -> range:
        size = self.layout.chunk_rows
        return range(chunk * size, min((chunk + 1) * size, self.request.rows))

    def result_path(self, chunk: int) -> Path:
        return self._results / f"{chunk}.npz"

    def has_result(self, chunk: int) -> bool:
        return self.result_path(chunk).exists()

    def finished_chunks(self) -> list[int]:
        if not self.is_planned():
            return []
        present = {path.name for path in self._results.glob("*.npz")}
        return [chunk for chunk in range(self.chunk_count) if f"{chunk}.npz" in present]

    def next_unfinished(self, after: int) -> int | None:
        return next((chunk for chunk in range(after + 1, self.chunk_count) if not self.has_result(chunk)), None)

    def ending(self) -> str | None:
        """How the job ended: "cancelled", "failed" or "done". None while it has not."""
        if self._cancelled.exists():
            return "cancelled"
        if self._failed.exists():
            return "failed"
        # The last chunk is looked at first, so that a job is not listed once per chunk.
        if self.is_planned() and self.has_result(self.chunk_count - 1):
            return "done" if len(self.finished_chunks()) == self.chunk_count else None
        return None

    def is_stopped(self) -> bool:
        return self._cancelled.exists() or self._failed.exists()

    def has_ended(self) -> bool:
        """A job whose record is damaged has ended too: nothing more can be done for it."""
        try:
            return self.ending() is not None
        except StoreError:
            return True

    def last_change(self) -> float:
        return max(modified(self.folder), modified(self._results))

    def cancel(self) -> None:
        self._cancelled.touch()
        sync(self.folder)

    def fail(self, cause: str) -> None:
        if self._failed.exists():
            return
        text = cause.encode(errors="replace")[:_CAUSE_BYTES].ljust(_CAUSE_BYTES)
        try:
            with atomic_file(self._failed) as file:
                file.write(text)
        except OSError:
            # Overwriting and renaming need no new space. Where even the first does, the job fails without its text.
            with suppress(OSError), self._spare.open("r+b") as file:
                file.write(text)
            self._spare.replace(self._failed)

    def cause(self) -> str:
        unwritten = "the cause could not be written to the store, whose disk is probably full. See the workers' logs."
        return _text_of(self._failed) or unwritten

    def note_crash(self, reason: str) -> None:
        with suppress(OSError), atomic_file(self._crash) as file:
            file.write(reason.encode(errors="replace"))

    def last_crash(self) -> str:
        return _text_of(self._crash)

    def reopen(self) -> None:
        """Forget that the job failed or was cancelled."""
        self._results.mkdir(exist_ok=True)
        with atomic_file(self._spare) as file:
            file.write(b" " * _CAUSE_BYTES)
        for path in (self._crash, self._failed, self._cancelled):
            path.unlink(missing_ok=True)
        sync(self.folder)

    def was_published(self, chunk: int) -> bool:
        return (self._offered / str(chunk)).exists()

    def mark_published(self, chunk: int) -> None:
        with suppress(OSError):
            self._offered.mkdir(exist_ok=True)
            (self._offered / str(chunk)).touch()

    def clear_published(self) -> None:
        shutil.rmtree(self._offered, ignore_errors=True)

    def mark_open(self) -> None:
        self.open_marker.touch()
        sync(self.open_marker.parent)

    def is_active(self) -> bool:
        """Whether the workers, or a live run with no broker, will go on with the job."""
        return self.open_marker.exists() or time.time() - modified(self.heartbeat) < SILENCE_SECONDS


def modified(path: Path) -> float:
    try:
        return path.stat().st_mtime
    except FileNotFoundError:
        return 0.0


@contextmanager
def heartbeating(*markers: Path) -> Iterator[None]:
    """Keep the times of the `markers` that exist fresh, however long the block takes."""
    stopped = threading.Event()

    def touch() -> None:
        for marker in markers:
            with suppress(OSError):
                os.utime(marker)

    def beat() -> None:
        while not stopped.wait(HEARTBEAT_SECONDS):
            touch()

    touch()
    thread = threading.Thread(target=beat, name="heartbeat", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()


def _text_of(path: Path) -> str:
    try:
        return path.read_bytes().decode(errors="replace").strip()
    except FileNotFoundError:
        return ""
