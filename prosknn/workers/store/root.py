"""The folder that clients and workers share.

store.json        the format version
identity          a random name, by which the broker knows its store
models/HASH/      a copy of each model in use, by content
jobs/ID/          each job's files
uses/HASH/        an empty file for each job that needs that model: see `usage`
open/ID           an empty file for each job in the workers' care; its time is the job's last sign of life
outbox/           the events of jobs that were purged or retried before their end was announced
swept, clock      empty files; their times are when a worker last asked for a sweep, and the store's own clock
"""

import hashlib
import os
import re
import secrets
from contextlib import suppress
from pathlib import Path

from prosknn.errors import InputError
from prosknn.storage.atomic import atomic_file, sync
from prosknn.workers.errors import JobError, StoreError
from prosknn.workers.store.files import draft_folder, names_in, revalidate, store_time
from prosknn.workers.store.job import Job
from prosknn.workers.store.records import FORMAT, Stamp

OWN_NAMES = ("store.json", "identity", "models", "jobs", "uses", "open", "outbox", "swept", "clock")
_ID_DIGITS = 20
_JOB_ID = re.compile(f"[0-9a-f]{{{_ID_DIGITS}}}")


def default_folder() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share", "prosknn", "store")


def job_id_for(key: str | None) -> str:
    return secrets.token_hex(_ID_DIGITS // 2) if key is None else hashlib.sha256(key.encode()).hexdigest()[:_ID_DIGITS]


class Store:
    """Opening a store writes nothing; `create` makes its folders."""

    def __init__(self, folder: str | os.PathLike[str] | None = None) -> None:
        self.root = Path(folder or os.environ.get("PROSKNN_STORE") or default_folder()).expanduser().resolve()
        self.models, self.jobs, self.open = self.root / "models", self.root / "jobs", self.root / "open"
        self.uses, self.outbox, self.swept = self.root / "uses", self.root / "outbox", self.root / "swept"
        self._stamp, self._identity = self.root / "store.json", self.root / "identity"
        if self.root.exists() and not self.root.is_dir():
            raise StoreError(f"the store {self.root} is not a folder. Correct --store or PROSKNN_STORE.")
        if (found := self.format()) is not None and found > FORMAT:
            raise StoreError(
                f"the store {self.root} has format {found} and this release reads up to {FORMAT}. Upgrade prosknn."
            )

    def format(self) -> int | None:
        """None until the store is made."""
        return Stamp.read(self._stamp).format if self._stamp.exists() else None

    def set_format(self) -> None:
        with atomic_file(self._stamp) as file:
            file.write(Stamp(format=FORMAT).to_bytes())

    def identity(self) -> str | None:
        """None if there is none to read, as in an empty folder where a mount has failed."""
        revalidate(self.root)
        with suppress(FileNotFoundError):
            return self._identity.read_bytes().decode(errors="replace").strip()[:64]
        return None

    def create(self) -> None:
        """Add whatever is missing. A store of format 1 stays so, and its release ignores the additions."""
        missing = set(OWN_NAMES) - names_in(self.root)
        for folder in (self.models, self.jobs, self.open, self.uses, self.outbox):
            if folder.name in missing:
                folder.mkdir(parents=True, exist_ok=True)
        if self._stamp.name in missing:
            self.set_format()
        if self._identity.name in missing:
            self._make_identity()

    def now(self) -> float:
        return store_time(self.root)

    def job(self, job_id: object) -> Job:
        """The job of that id, which need not exist. Every id passes here, so none can name another path."""
        if not isinstance(job_id, str) or not _JOB_ID.fullmatch(job_id):
            raise InputError(
                f"{job_id!r:.60} is not a job id, which is {_ID_DIGITS} hexadecimal digits. `prosknn jobs` lists them."
            )
        return Job(job_id, self.jobs / job_id, self.open / job_id)

    def existing_job(self, job_id: object) -> Job:
        job = self.job(job_id)
        if not job.exists():
            raise JobError(f"there is no job {job.id} in the store {self.root}. Check the id and --store.")
        return job

    def draft_of(self, job: Job, name: object) -> Job:
        """The job as its submitter is still writing it."""
        if not isinstance(name, str) or not re.fullmatch(r"\.draft-[0-9a-f]+", name):
            raise InputError(f"{name!r:.60} is not the name of a draft.")
        return Job(job.id, self.jobs / name, job.open_marker)

    def all_jobs(self) -> list[Job]:
        return self._jobs_named_in(self.jobs)

    def open_jobs(self) -> list[Job]:
        return self._jobs_named_in(self.open)

    def _jobs_named_in(self, folder: Path) -> list[Job]:
        return [self.job(name) for name in sorted(names_in(folder)) if _JOB_ID.fullmatch(name)]

    def _make_identity(self) -> None:
        with draft_folder(self.root) as draft:
            (path := draft / "identity").write_text(f"{secrets.token_hex(8)}\n")
            sync(path)
            try:
                os.link(path, self._identity)  # of several processes, the first decides
            except OSError:
                if self.identity() is None:  # the file system has no links
                    path.replace(self._identity)
        sync(self.root)
