"""For the commands that save a model: a new one, or the successor of one, in place or as a copy."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from prosknn.cli.terminal import say
from prosknn.errors import ModelError
from prosknn.formats.cells import counted, describe_shape, printable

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


def say_saved(model: "Model", target: Path, started: float, before: "Model | None" = None) -> None:
    """`before` is the model whose rows were changed."""
    if before and before.rule and before.rule.on_queries:
        say(
            "The calibration on your queries does not hold for the "
            f"{'grown' if model.n_rows > before.n_rows else 'smaller'} model. "
            "Run prosknn calibrate again before using --no-certify."
        )
    rows = f"{counted(model.n_rows, 'row')} of {describe_shape(model.row_shape)}"
    contents = f"{rows}, {counted(len(model.classes), 'class')}, k = {model.settings.n_neighbors}"
    say(f"Saved {printable(target)} in {time.perf_counter() - started:.1f} s: {contents}.")
