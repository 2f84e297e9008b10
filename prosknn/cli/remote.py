"""Lets every command take `s3://` and `gs://` addresses: it works on local copies, and what it wrote is uploaded."""

import functools
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from prosknn.cli.file_options import scratch_beside, unwinding_on_termination
from prosknn.cli.terminal import STAND_INS, say
from prosknn.errors import InputError

_OUTPUTS = ("out", "probability", "preview", "report")
_SAVING_A_MODEL = ("fit", "add", "calibrate", "remove")
_PASSED_THROUGH = {"submit": ("model", "out"), "results": ("out",)}  # a job knows addresses itself


def with_object_storage(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        from prosknn.storage.remote import Remote

        paths = {name: value if isinstance(value, list) else [value] for name, value in arguments.items()}
        remotes = {
            name: found
            for name, values in paths.items()
            if (found := [remote for path in values if isinstance(path, Path) and (remote := Remote.parse(path))])
        }
        if not remotes:
            return command(**arguments)
        _check(command.__name__, remotes, arguments.get("out"))
        names = [name for name in remotes if name not in _PASSED_THROUGH.get(command.__name__, ())]
        with unwinding_on_termination(), ExitStack() as copies:
            for name in names:
                local = [_local(name, path, copies) for path in paths[name]]
                arguments[name] = local if isinstance(arguments[name], list) else local[0]
            command(**arguments)
        for name in set(names).intersection(_OUTPUTS):
            say(f"Uploaded {remotes[name][0]}.")

    return wrapper


def _check(command: str, remotes: dict[str, list[Any]], out: Path | None) -> None:
    from prosknn.storage.remote import check_no_model

    if "store" in remotes:
        raise InputError("the store must be a folder that clients and workers mount, not object storage.")
    inputs = [remote for name, found in remotes.items() if name not in _OUTPUTS for remote in found]
    for name in set(remotes).intersection(_OUTPUTS):
        if any(remotes[name][0].is_relative_to(remote) for remote in inputs):
            raise InputError(f"{remotes[name][0]} is, or lies in, an input of this command. Give it another name.")
    if command in _SAVING_A_MODEL:
        if out is None and "model" in remotes:
            raise InputError("object storage cannot replace a model in one step. Give the new one a name with --out.")
        if "out" in remotes:
            check_no_model(remotes["out"][0])


def _local(name: str, path: Path, copies: ExitStack) -> Path:
    from prosknn.storage.remote import Remote, fetched, fetched_model, staged

    opened = staged if name in _OUTPUTS else fetched_model if name == "model" else fetched
    local = copies.enter_context(opened(path, scratch_beside(None)))
    if remote := Remote.parse(path):
        STAND_INS[str(local)] = str(remote)
    return local
