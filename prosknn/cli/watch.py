"""`prosknn search --watch`: a line for each step of one query and, on a terminal, a live view below the lines."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from prosknn.classifier.model import Model
from prosknn.cli.terminal import progress_bar, say
from prosknn.estimators.witnesses import Interval
from prosknn.formats.cells import counted, printable
from prosknn.index.source import draw
from prosknn.neighbours.criteria.criterion import Criterion, SearchCertificate
from prosknn.neighbours.results import SearchResult, Step
from prosknn.neighbours.searcher import Searcher
from prosknn.settings import Runtime

_USUAL_QUERIES, _QUERIES_TIMES_RISK = 3000, 25  # to calibrate on
_MOST_SHOWN = 10  # neighbours
_BAR_WIDTH = 36
_LINE = "{:>6}  {:>10}  {:>22}  {:>9}  {:>8}"


def calibrate_to_watch(
    searcher: Searcher, queries: np.ndarray | None, row: int, k: int, stop: Criterion | None, runtime: Runtime
) -> None:
    """Unless `k` is calibrated: on the other queries, which are most like this one, or else on the reference rows."""
    if k in searcher.trainings:
        return
    risk = stop.risk if stop and stop.risk else 0.05
    with progress_bar() as progress:
        runtime = replace(runtime, progress=progress)
        if queries is None or len(queries) <= _QUERIES_TIMES_RISK / risk:
            searcher.training(k, runtime, risk)
            source = "the reference rows"
        else:
            size = max(_USUAL_QUERIES, math.ceil(_QUERIES_TIMES_RISK / risk))
            others = draw(np.random.default_rng(searcher.settings.seed), len(queries) - 1, size)
            searcher.calibrate(queries[others + (others >= row)], k, runtime)
            source = f"{len(others):,} other queries of the file"
    say(f"Calibrated the estimates for k = {k} on {source}.")


def watch_query(
    searcher: Searcher,
    model: Model | None,
    query: np.ndarray,
    name: object,
    k: int,
    stop: Criterion | None,
    confidence: float,
    pause: float,
    quantum: float,
    runtime: Runtime,
) -> SearchResult:
    """Show the search of a batch of one row on stderr, and return where it ended."""
    steps = searcher.steps(query, k, stop, confidence, runtime, quantum)
    before = Interval(*(float(end[0]) for end in searcher.before_search(query, k, confidence, runtime)))
    say(f"Query {printable(name)}: the distance to neighbour {k}, of {counted(searcher.n_rows, 'row')}.")
    say(_LINE.format("leaves", "so far", f"{100 * confidence:g}% interval", "max error", "P(exact)"))
    say(_LINE.format(0, "", _span(before), "", "").rstrip())
    with _showing(View(searcher, model), pause) as show:
        for step in steps:
            show(step)
    certificate = cast(SearchCertificate, searcher.plan(query, k, stop, runtime).certificate)
    work = f"{step.leaves_visited:,} of {searcher.collection.n_leaves:,} leaves"
    say(f"Proven exact after {work}." if step.exact else f"Stopped after {work}. {certificate.promise()}")
    fields = (step.distances, step.indices, step.probability, step.exact, step.leaves_visited, step.rows_scanned)
    distances, indices, probability, exact, leaves_visited, rows_scanned = (np.array([field]) for field in fields)
    return SearchResult(distances, indices, probability, exact, leaves_visited, rows_scanned, certificate)


@dataclass
class View:
    """The live part: the distance's distribution, three bars and the nearest rows so far."""

    searcher: Searcher
    model: Model | None
    first: Step | None = None
    last: Step | None = None

    def of(self, step: Step, height: int) -> RenderableType:
        self.first = self.first or step
        low, high = self.first.estimate.low, self.first.estimate.high
        ends = [(end - low) / (high - low) if high > low else 1.0 for end in (step.estimate.low, step.estimate.high)]
        leaves = self.searcher.collection.n_leaves
        bars = Table.grid("", "", "", padding=(0, 2))
        progress = f"{step.leaves_visited:,} of {leaves:,}, time bound {step.leaves_needed:,}"
        bars.add_row("Leaves", _bar(0, step.leaves_visited / leaves, "blue"), progress)
        bars.add_row("Distance", _histogram(step, low, high), f"{low:#.5g} to {high:#.5g}")
        bars.add_row("Interval", _bar(min(ends[0], 1 - 1 / _BAR_WIDTH), ends[1], "red"), _span(step.estimate))
        bars.add_row("P(exact)", _bar(0, step.probability, "green"), _chance(step))
        for column in bars.columns:
            column.no_wrap = True
        shown = max(1, min(_MOST_SHOWN, height - 10))
        parts: list[RenderableType] = [Text(), bars, Text(), self._neighbours(step, shown)]
        if len(step.indices) > shown:
            parts.append(Text(f"and {len(step.indices) - shown:,} more", "dim"))
        self.last = step
        return Group(*parts, Text())

    def _neighbours(self, step: Step, shown: int) -> Table:
        table, model = Table(box=None, pad_edge=False), self.model
        ids = model.row_ids if model else None
        for title in ("rank", "row" if ids is None else "id", "distance"):
            table.add_column(title, justify="right", no_wrap=True, max_width=40)
        table.add_column("label" if model else "", no_wrap=True, max_width=40)
        for rank, (row, distance) in enumerate(zip(step.indices[:shown], step.distances, strict=False), 1):
            label = Text(printable(model.classes[model.labels[row]]) if model else "")
            is_new = self.last is not None and row not in self.last.indices
            name = Text(printable(row if ids is None or ids[int(row)] == "" else ids[int(row)]))
            table.add_row(str(rank), name, f"{distance:#.5g}", label, style="bold yellow" if is_new else None)
        return table


@contextmanager
def _showing(view: View, pause: float) -> Iterator[Callable[[Step], None]]:
    if not sys.stderr.isatty():
        yield lambda step: say(_line(step))
        return
    with Live(console=Console(stderr=True), auto_refresh=False, redirect_stdout=False, redirect_stderr=False) as live:

        def show(step: Step) -> None:
            live.update(view.of(step, live.console.height))
            live.console.print(Text(_line(step)))
            live.refresh()
            time.sleep(pause)  # a search takes milliseconds, and would be over before it was seen

        yield show


def _line(step: Step) -> str:
    error = "any" if step.error == math.inf else f"{step.error:.1%}"
    return _LINE.format(step.leaves_visited, f"{step.distances[-1]:#.5g}", _span(step.estimate), error, _chance(step))


def _span(interval: Interval) -> str:
    return f"{interval.low:#.5g} to {interval.high:#.5g}"


def _chance(step: Step) -> str:
    return "proven" if step.exact else f"{min(step.probability, 0.999):.1%}"


def _histogram(step: Step, low: float, high: float) -> Text:
    """The root of each bin's probability, as the current distance alone often holds most of it."""
    assert step.distribution is not None
    blocks, edges = _blocks(), np.linspace(low, high, _BAR_WIDTH + 1)
    heights = np.sqrt(np.diff(step.distribution.cdf(edges[1:]), prepend=0).clip(0))
    return Text("".join(blocks[round(height)] for height in heights / heights.max() * (len(blocks) - 1)), "magenta")


def _blocks() -> str:
    """From empty to full."""
    return "·▁▂▃▄▅▆▇█" if "utf" in sys.stderr.encoding.lower() else ".:=#"


def _bar(start: float, stop: float, colour: str) -> Text:
    first = min(max(round(start * _BAR_WIDTH), 0), _BAR_WIDTH - 1)
    last = min(max(round(stop * _BAR_WIDTH), first + 1), _BAR_WIDTH)
    empty, full = _blocks()[0], _blocks()[-1]
    return Text.assemble((empty * first, "dim"), (full * (last - first), colour), (empty * (_BAR_WIDTH - last), "dim"))
