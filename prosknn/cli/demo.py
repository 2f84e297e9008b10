"""`prosknn demo`: the whole method on generated series, with no download and no server."""

import time
from typing import Annotated

import typer

from prosknn.cli import options
from prosknn.cli.terminal import progress_bar, say

_NEIGHBOURS = 10
_RISKS = (0.01, 0.05)
_WARM_UP_QUERIES = 8


def demo(
    rows: Annotated[int, typer.Option(min=1000, help="Labelled reference series to generate.")] = 200_000,
    queries: Annotated[int, typer.Option(min=1, help="Series to classify.")] = 40_000,
    device: options.Device = "auto",
    threads: options.Threads = None,
) -> None:
    """Try prosknn on generated series. Fit and classify, and measure agreement and speed against exact search."""
    from prosknn.classifier.model import Model
    from prosknn.evaluation.generators import cbf
    from prosknn.settings import Runtime, Settings

    say(f"Generating {rows:,} labelled Cylinder-Bell-Funnel series and {queries:,} to classify.")
    (X, y), (Q, truth) = cbf(rows, seed=0), cbf(queries, seed=1)
    say("Fitting. The first run on a machine also compiles the kernels.")
    lines = [f"{'risk':<7}{'agreement':>10}{'accuracy':>10}{'scanned':>9}{'seconds':>9}{'speed-up':>10}"]
    with progress_bar() as progress:
        runtime = Runtime(device, threads, progress)
        model = Model.fit(X, y, Settings(_NEIGHBOURS, seed=0), runtime)
        # The first search loads or compiles kernels. Timed as part of exact search, that would inflate every speed-up.
        few = Q[:_WARM_UP_QUERIES]
        model.label(few, model.plan(few, runtime, certify=False), runtime)
        for risk in (0, *_RISKS):
            start = time.perf_counter()
            result = model.label(Q, model.plan(Q, runtime, risk=risk), runtime)
            seconds = time.perf_counter() - start
            if not risk:
                exact, exact_seconds = result.labels, seconds
            lines.append(
                f"{risk or 'exact':<7}{(result.labels == exact).mean():>10.2%}{(result.labels == truth).mean():>10.2%}"
                f"{result.rows_scanned.mean() / rows:>9.1%}{seconds:>9.2f}{exact_seconds / seconds:>9.1f}x"
            )
    print(f"\n{_NEIGHBOURS}-NN on {queries:,} series. Agreement is with exact search; times include certification.\n")
    print("\n".join(lines))
    print(f"\nAt risk {_RISKS[-1]}: {result.certificate.promise()}")


COMMANDS = (demo,)
