"""For the commands that change a saved model, in place or into a copy."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from prosknn.errors import ModelError
from prosknn.formats.cells import printable

if TYPE_CHECKING:
    from prosknn.classifier.model import Model


def load_to_change(source: Path, target: Path, retry: str) -> tuple["Model", Callable[["Model"], None]]:
    """The model, and a function that saves its successor unless another command has changed it in the meantime."""
    from prosknn.classifier.model import Model
    from prosknn.storage import directory

    version = directory.fingerprint(source)
    directory.check_target(target)

    def save(new: Model) -> None:
        if target.exists() and target.samefile(source) and directory.fingerprint(source) != version:
            raise ModelError(f"{printable(source)} was changed by another command meanwhile. {retry}")
        new.save(target)

    return Model.load(source, verify=True), save  # damage must not be saved under fresh checksums
