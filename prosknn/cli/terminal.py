"""Tables, messages and progress. The last two go to stderr, so that stdout holds results alone."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from prosknn.formats.cells import printable

_LONGEST_CELL = 40
STAND_INS: dict[str, str] = {}  # local copies, and the addresses in object storage by which messages name them


def say(message: str) -> None:
    for local, address in STAND_INS.items():
        message = message.replace(local, address)
    print(message, file=sys.stderr)


def print_table(title: str, cells: list[list[str]]) -> None:
    """On stdout. The first row is the header."""
    rows = [[printable(cell)[:_LONGEST_CELL] for cell in row] for row in cells]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print(f"\n{title}")
    for first, *rest in rows:
        print(first.ljust(widths[0]), *map(str.rjust, rest, widths[1:]), sep="  ")


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None] | None]:
    """Yield a `(stage, done, total)` callback that draws a bar, or None when stderr is not a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn

    stage_name = TextColumn("{task.description}", markup=False)
    columns = (SpinnerColumn(), stage_name, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Starting", total=None)
        yield lambda stage, done, total: bar.update(task, description=stage, completed=done, total=total)
