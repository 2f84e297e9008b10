"""What a worker's parent and its child both know."""

from dataclasses import dataclass
from pathlib import Path

from prosknn.workers.errors import StoreError, cause_of
from prosknn.workers.queue.address import Address
from prosknn.workers.steps.places import Place
from prosknn.workers.store.root import Store


@dataclass(frozen=True)
class WorkerOptions:
    address: Address
    store: Path
    device: str
    threads: int | None
    allowed: tuple[Place, ...]
    stall_timeout: float
    name: str = ""  # this and the worker's own temporary folder are set by `run_worker`
    folder: Path = Path()

    @property
    def progress_file(self) -> Path:
        """The child touches it, and the parent watches its time."""
        return self.folder / "progress"

    @property
    def identity_file(self) -> Path:
        """The identity of the store that the broker has accepted, which the parent writes down before any task."""
        return self.folder / "identity"

    def check_store(self, store: Store) -> None:
        """Raise if the store is no longer the one that this worker started with."""
        if not self.identity_file.exists():
            return
        try:
            found = "is empty or another one" if store.identity() != self.identity_file.read_text() else None
        except OSError as error:
            found = f"cannot be read ({cause_of(error)})"
        if found:
            raise StoreError(f"the store {store.root} {found} now. Check its mount, then start the worker again.")
