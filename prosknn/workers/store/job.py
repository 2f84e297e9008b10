"""One job's folder in the store. Its state follows from which of these exist.

request.json, *.npy         the submission: see `inputs`
plan/                       the stopping rule and the chunk size; the first to finish certifying decides
results/N.npz               the answers of chunk N
exported                    the results have been written to the job's `out`
failed, cancelled           `failed` holds the cause
spare                       room set aside at submission, so that a cause can be written on a full disk
crash                       why a worker's child last died on this job
offered/N                   chunk N has been published; a hint that saves duplicate work
started                     its time is when certifying first began
pulse                       the heartbeat of a run with no broker: its time is the last sign of life
"""

import os
import shutil
import zlib
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from prosknn.storage.atomic import atomic_file, sync, sync_folder
from prosknn.version import __version__
from prosknn.workers.errors import JobError, StoreError
from prosknn.workers.store.files import (
    draft_folder,
    exists_now,
    modified,
    names_in,
    remove_folder,
    rename_if_first,
    store_time,
)
from prosknn.workers.store.records import Layout, Request

SILENCE_SECONDS = 10.0  # a job with no heartbeat for this long has nobody working on it
_CAUSE_BYTES = 2048
_MOST_CHUNKS_LISTED = 256  # listing more to find one would make a job's cost quadratic


class Job:
    def __init__(self, job_id: str, folder: Path, open_marker: Path) -> None:
        self.id, self.folder, self.open_marker = job_id, folder, open_marker
        self.heartbeat, self._started, self._plan = folder / "pulse", folder / "started", folder / "plan"
        self._failed, self._cancelled, self._spare = folder / "failed", folder / "cancelled", folder / "spare"
        self._crash, self._results, self._offered = folder / "crash", folder / "results", folder / "offered"
        self._exported = folder / "exported"
        self.has_head_start = False  # this process recorded the job, and had a worker certify its draft

    @staticmethod
    def initialise(draft: Path, request: Request) -> None:
        (draft / "request.json").write_bytes(request.to_bytes())
        (draft / "spare").write_bytes(b" " * _CAUSE_BYTES)
        (draft / "results").mkdir()

    def exists(self) -> bool:
        return exists_now(self.folder)

    @cached_property
    def request(self) -> Request:
        return Request.read(self.folder / "request.json")

    def is_current(self) -> bool:
        """False if the job was purged after its request was read, even if a new one has taken its key."""
        if "request" not in vars(self):
            return self.exists()
        try:
            return Request.read(self.folder / "request.json") == self.request
        except StoreError:
            return False

    def check_current(self) -> None:
        """Call it once a draft exists in the job's folder. A later purge takes the draft, so its rename fails."""
        if not self.is_current():
            raise JobError(f"job {self.id} was purged.")

    def has_started(self) -> bool:
        return bool({self._started.name, self._plan.name} & names_in(self.folder))

    def mark_started(self) -> None:
        if not self._has(self._started):
            self._started.touch()

    def is_planned(self) -> bool:
        return self._has(self._plan)

    @cached_property
    def layout(self) -> Layout:
        return Layout.read(self._plan / "layout.json")

    def save_plan(self, rule: bytes, chunk_rows: int, certificate: dict[str, object]) -> None:
        layout = Layout(
            chunk_rows=chunk_rows, certificate=certificate, rule_checksum=zlib.crc32(rule), release=__version__
        )
        with draft_folder(self.folder) as draft:
            self.check_current()
            (draft / "rule").write_bytes(rule)
            (draft / "layout.json").write_bytes(layout.to_bytes())
            sync_folder(draft)
            rename_if_first(draft, self._plan)

    def forget_plan(self) -> None:
        """Remove the results before the plan, so that none is ever paired with another stopping rule."""
        self._exported.unlink(missing_ok=True)
        remove_folder(self._results)
        self._results.mkdir(exist_ok=True)
        remove_folder(self._plan)
        vars(self).pop("layout", None)

    def read_rule(self) -> bytes:
        path = self._plan / "rule"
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
        if self.chunk_count > _MOST_CHUNKS_LISTED:
            return exists_now(self.result_path(chunk))
        return f"{chunk}.npz" in names_in(self._results)

    def finished_chunks(self) -> list[int]:
        if not self.is_planned():
            return []
        present = names_in(self._results)
        return [chunk for chunk in range(self.chunk_count) if f"{chunk}.npz" in present]

    def next_unfinished(self, after: int) -> int | None:
        return next((chunk for chunk in range(after + 1, self.chunk_count) if not self.has_result(chunk)), None)

    def is_labelled(self) -> bool:
        # The last chunk is looked at first, so that a large job is not listed once per chunk.
        if not (self.is_planned() and self.has_result(self.chunk_count - 1)):
            return False
        return self.chunk_count == 1 or len(self.finished_chunks()) == self.chunk_count

    def awaits_export(self) -> bool:
        return self.request.options.out is not None and not self._has(self._exported)

    def mark_exported(self) -> None:
        self._exported.touch()
        sync(self.folder)

    def ending(self) -> str | None:
        """How the job ended: "cancelled", "failed" or "done". None while it has not."""
        return self._stopping() or ("done" if self.is_labelled() and not self.awaits_export() else None)

    def is_stopped(self) -> bool:
        return self._stopping() is not None

    def _stopping(self) -> str | None:
        names = names_in(self.folder)
        return next((path.name for path in (self._cancelled, self._failed) if path.name in names), None)

    def has_ended(self) -> bool:
        """A job whose record is damaged has ended too: nothing more can be done for it."""
        try:
            return self.ending() is not None
        except StoreError:
            return True

    def last_change(self) -> float:
        return max(modified(self.folder), modified(self._results))

    def last_progress(self) -> float:
        """When the job was submitted, retried or certified, or a chunk was stored."""
        return max(map(modified, (self._spare, self._plan, self._results)))

    def start_time(self) -> float | None:
        return modified(self._started) if self._has(self._started) else None

    def end_time(self, ending: str) -> float:
        return modified({"done": self._results, "failed": self._failed, "cancelled": self._cancelled}[ending])

    def cancel(self) -> None:
        self._cancelled.touch()
        sync(self.folder)

    def fail(self, cause: str) -> None:
        if self._has(self._failed):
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
        unwritten = "the cause could not be written: the store is full, or no worker may write to it. See their logs."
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
        """Raises where `mark_published` would fail, since publishing with no mark would multiply the messages."""
        self._offered.mkdir(exist_ok=True)
        os.utime(self._offered)
        return exists_now(self._offered / str(chunk))

    def mark_published(self, chunk: int) -> None:
        with suppress(OSError):
            (self._offered / str(chunk)).touch()

    def clear_published(self) -> None:
        shutil.rmtree(self._offered, ignore_errors=True)

    def mark_open(self) -> None:
        was_open = self.open_marker.exists()
        self.open_marker.touch()
        if not was_open:
            sync(self.open_marker.parent)

    def is_open(self) -> bool:
        """Whether the job is in the workers' care: until they have announced its end."""
        return exists_now(self.open_marker)

    def is_active(self) -> bool:
        """Whether the workers, or a live run with no broker, will go on with the job."""
        if self.is_open():
            return True
        if not self._has(self.heartbeat):
            return self.id in names_in(self.open_marker.parent)
        try:
            return store_time(self.folder.parents[1]) - modified(self.heartbeat) < SILENCE_SECONDS
        except OSError:  # a reader that may not write has no clock to judge by
            return True

    def _has(self, path: Path) -> bool:
        return path.name in names_in(self.folder)


def _text_of(path: Path) -> str:
    try:
        return path.read_bytes().decode(errors="replace").strip()
    except FileNotFoundError:
        return ""
