"""The folder that clients and workers share.

store.json        the format version
models/HASH/      a copy of each model in use, by content
jobs/ID/          each job's files
open/ID           an empty file for each job in the workers' care; its time is the job's last sign of life
swept             an empty file; its time is when a worker last asked for a look at the open jobs
"""

import hashlib
import os
import re
import secrets
import shutil
import time
from contextlib import suppress
from pathlib import Path

from prosknn.errors import InputError
from prosknn.storage.atomic import atomic_file
from prosknn.workers.errors import JobError, StoreError
from prosknn.workers.store.job import Job
from prosknn.workers.store.records import DRAFTS, FINGERPRINT, FORMAT, Request, Stamp, draft_folder, rename_if_first

_ID_DIGITS = 20
_JOB_ID = re.compile(f"[0-9a-f]{{{_ID_DIGITS}}}")
_ABANDONED_SECONDS = 24 * 3600  # no live process leaves a draft untouched for this long


def default_folder() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share", "prosknn", "store")


def job_id_for(key: str | None) -> str:
    return secrets.token_hex(_ID_DIGITS // 2) if key is None else hashlib.sha256(key.encode()).hexdigest()[:_ID_DIGITS]


class Store:
    """Opening a store writes nothing; `create` makes its folders."""

    def __init__(self, folder: str | os.PathLike[str] | None = None) -> None:
        self.root = Path(folder or os.environ.get("PROSKNN_STORE") or default_folder()).expanduser().resolve()
        self.models, self.jobs, self.open = self.root / "models", self.root / "jobs", self.root / "open"
        self.swept, self._stamp = self.root / "swept", self.root / "store.json"
        if self.root.exists() and not self.root.is_dir():
            raise StoreError(f"the store {self.root} is not a folder. Correct --store or PROSKNN_STORE.")
        if self._stamp.exists() and (found := Stamp.read(self._stamp).format) > FORMAT:
            raise StoreError(
                f"the store {self.root} has format {found} and this release reads up to {FORMAT}. Upgrade prosknn."
            )

    def create(self) -> None:
        for folder in (self.models, self.jobs, self.open):
            folder.mkdir(parents=True, exist_ok=True)
        if not self._stamp.exists():
            with atomic_file(self._stamp) as file:
                file.write(Stamp(format=FORMAT).to_bytes())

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

    def all_jobs(self) -> list[Job]:
        return self._jobs_named_in(self.jobs)

    def open_jobs(self) -> list[Job]:
        return self._jobs_named_in(self.open)

    def inside(self, name: str) -> Path:
        """The path that a message names. It must lie in the store, wherever its links lead."""
        try:
            path = (self.root / name).resolve()
        except (ValueError, RuntimeError, OSError):
            raise InputError(f"{name!r} is not a usable path.") from None
        if Path(name).is_absolute() or self.root not in path.parents:
            raise InputError(f"{name!r} is outside the store. Name files by their path from the store's root.")
        return path

    def remove_unused(self) -> None:
        """Remove what killed processes left behind, and the models that no job uses."""
        for draft in (*self.jobs.glob(DRAFTS), *self.models.glob(DRAFTS)):
            with suppress(FileNotFoundError):
                if time.time() - max(path.stat().st_mtime for path in (draft, *draft.rglob("*"))) > _ABANDONED_SECONDS:
                    shutil.rmtree(draft, ignore_errors=True)
        in_use = self._models_in_use()
        for model in list(self.models.glob("*")):
            if re.match(FINGERPRINT, model.name) and model.name not in in_use:
                self._remove_model(model)

    def _remove_model(self, model: Path) -> None:
        # A submitter writes its request before it looks for the model, so the second look finds any new user.
        with draft_folder(self.models) as bin_, suppress(FileNotFoundError):
            aside = model.rename(bin_ / model.name)
            if model.name in self._models_in_use():
                rename_if_first(aside, model)

    def _models_in_use(self) -> set[str]:
        names = set()
        for pattern in (DRAFTS, "[0-9a-f]*"):  # drafts first, since they turn into jobs
            for path in list(self.jobs.glob(f"{pattern}/request.json")):
                with suppress(StoreError):
                    names.add(Request.read(path).model)
        return names

    def _jobs_named_in(self, folder: Path) -> list[Job]:
        return [self.job(path.name) for path in sorted(folder.glob("*")) if _JOB_ID.fullmatch(path.name)]
