"""The list of commands."""

from typing import Annotated

import typer

from prosknn.cli import calibrate, classify, demo, doctor, evaluate, fit, info, jobs, remove, search, submit, worker
from prosknn.cli.remote import with_object_storage
from prosknn.version import __version__

# Plain help: loading rich's renderer would double the time that --help takes.
app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"prosknn {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version and exit.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Label series and embeddings by k-NN, fast, with a bound on how many labels may differ from exact k-NN."""


for _module in (demo, fit, remove, calibrate, classify, search, evaluate, info, doctor, worker, submit, jobs):
    for _command in _module.COMMANDS:
        app.command()(with_object_storage(_command))
