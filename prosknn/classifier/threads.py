"""Running blocks of work on several threads. Threads last for one call, so a fork finds none."""

import threading
from collections.abc import Callable

from prosknn.classifier.settings import Runtime


def for_blocks(work: Callable[[slice], None], total: int, size: int, runtime: Runtime, stage: str = "") -> None:
    """Call `work` on `range(total)` in slices of `size`. After a failure no more start; the earliest is raised."""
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

    def drain() -> None:
        while not failures:
            with lock:
                start = next(starts, None)
            if start is None:
                return
            block = slice(start, min(start + size, total))
            try:
                work(block)
                report(block.stop - start)
            except BaseException as error:
                failures[start if isinstance(error, Exception) else -1] = error

    report(0)
    others = [threading.Thread(target=drain) for _ in range(min(runtime.threads, -(-total // size)) - 1)]
    try:
        for thread in others:
            thread.start()
        drain()
        for thread in others:
            thread.join()
    except BaseException as error:  # an interrupt between blocks: let the other threads wind down
        failures[-1] = error
    if failures:
        raise failures[min(failures)]


def even_size(total: int, largest: int, threads: int, smallest: int = 1) -> int:
    """A block size up to `largest` that gives each thread the same number of blocks."""
    turns = max(1, -(-total // (max(largest, 1) * threads)))
    return max(-(-total // (turns * threads)), min(smallest, largest), 1)
