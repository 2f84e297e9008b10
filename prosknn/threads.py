"""Running blocks of work on several threads. Threads last for one call, so a fork finds none."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress

from prosknn.settings import Runtime


def for_blocks(
    work: Callable[[slice], int | None], total: int, size: int, runtime: Runtime, stage: str = "", brief: bool = False
) -> None:
    """Call `work` on `range(total)` in slices of `size`. After a failure no more start; the earliest is raised.

    Progress counts whole blocks, unless `work` says how many of its items are done with.

    Linux often wakes a thread on the core of the one that gave it the GIL, and takes milliseconds to part them. So
    `brief` work that fills every core is pinned, a thread to a core. Longer work stays free to avoid a busy core.
    """
    threads = max(1, min(runtime.threads, -(-total // size)))
    cores = sorted(os.sched_getaffinity(0)) if brief and hasattr(os, "sched_getaffinity") else []
    pinned = 1 < threads == len(cores)
    starts = iter(range(0, total, size))
    lock = threading.Lock()
    failures: dict[int, BaseException] = {}
    done = 0

    def report(more: int) -> None:
        nonlocal done
        if stage and runtime.progress:
            with lock:
                done += more
                runtime.progress(stage, done, total)

    def drain(number: int) -> None:
        while not failures:
            with lock:
                start = next(starts, None)
            if start is None:
                return
            block = slice(start, min(start + size, total))
            try:
                with _on_core(cores[number]) if pinned else nullcontext():
                    finished = work(block)
                report(block.stop - start if finished is None else finished)
            except BaseException as error:
                failures[start if isinstance(error, Exception) else -1] = error

    report(0)
    others = [threading.Thread(target=drain, args=(number,)) for number in range(1, threads)]
    try:
        for thread in others:
            thread.start()
        drain(0)
        for thread in others:
            thread.join()
    except BaseException as error:  # an interrupt between blocks: let the other threads wind down
        failures[-1] = error
    if failures:
        raise failures[min(failures)]


@contextmanager
def _on_core(core: int) -> Iterator[None]:
    """Keep this thread to one core, if the system lets us."""
    allowed = os.sched_getaffinity(0)
    try:
        with suppress(OSError):
            os.sched_setaffinity(0, {core})
        yield
    finally:
        with suppress(OSError):
            os.sched_setaffinity(0, allowed)


def even_size(total: int, largest: int, threads: int, smallest: int = 1) -> int:
    """A block size up to `largest` that gives each thread the same number of blocks."""
    turns = max(1, -(-total // (max(largest, 1) * threads)))
    return max(-(-total // (turns * threads)), min(smallest, largest), 1)
