"""The `prosknn` command with short timers, and with faults that tests switch on through files.

A worker's spawned child imports this module too. In the folder FAULTS names:

KEY.STEP           the fault for that step ("plan", "draft" or a chunk's number) of that key's job, while it exists
KEY.STEP.visits    gets a line with the process's id each time the step is begun
HASH.verify.visits likewise each time that model is read in full
"""

import errno
import os
import signal
import sys
import time
from importlib.abc import MetaPathFinder
from importlib.machinery import PathFinder
from pathlib import Path

from celery.signals import worker_process_init

from prosknn.cli import main
from prosknn.errors import FatalDeviceError
from prosknn.workers.queue import dispatch
from prosknn.workers.store import files

FAULTS = Path(os.environ["FAULTS"])

files.HEARTBEAT_SECONDS = 0.2
dispatch.SILENCE_SECONDS = 3
dispatch.SWEEP_SECONDS = 0.5


@worker_process_init.connect
def say_ready(**_):
    print(f"child {os.getpid()} is ready", file=sys.stderr, flush=True)


def visit(key, step):
    switch = FAULTS / f"{key}.{step}"
    fault = switch.read_text() if switch.exists() else None
    with (FAULTS / f"{key}.{step}.visits").open("a") as visits:
        print(os.getpid(), file=visits)
    if fault == "hold":
        while switch.exists():
            time.sleep(0.01)
    elif fault == "compute":
        while switch.exists():
            sum(range(10_000))
    elif fault == "crash":
        signal.raise_signal(signal.SIGSEGV)
    elif fault == "memory":
        raise MemoryError
    elif fault == "device":
        switch.unlink()
        raise FatalDeviceError("an illegal memory access was encountered")
    elif fault == "full":
        fill_disk(switch)


def fill_disk(switch):
    """While `switch` exists no file can be made in the store, though those that exist can be overwritten."""

    def refuse_new_files(event, arguments):
        creating = event == "open" and "/store/" in str(arguments[0]) and arguments[2] & os.O_CREAT
        if creating and switch.exists() and not Path(arguments[0]).exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(arguments[0]))

    sys.addaudithook(refuse_new_files)


def count_verifications():
    from prosknn.classifier.model import Model

    load = Model.load

    def counted(path, verify=False):
        if verify:
            visit(Path(path).name, "verify")
        return load(path, verify)

    Model.load = counted


def add_faults(executor):
    count_verifications()
    plan, label, certify = executor.plan, executor.label, executor._certify

    def certify_draft(self, job, *arguments, **which):
        saved = certify(self, job, *arguments, **which)
        if which:
            visit(job.request.key, "draft")
        return saved

    executor._certify = certify_draft
    executor.plan = lambda self, job: visit(job.request.key, "plan") or plan(self, job)
    executor.label = lambda self, job, chunk: visit(job.request.key, chunk) or label(self, job, chunk)


class OnImport(MetaPathFinder):
    """Patches the executor only in the processes that import it by themselves, which a worker's parent must not."""

    def find_spec(self, name, path, target=None):
        if name != "prosknn.workers.steps.execution":
            return None
        spec = PathFinder.find_spec(name, path)
        execute = spec.loader.exec_module
        spec.loader.exec_module = lambda module: execute(module) or add_faults(module.Executor)
        return spec


sys.meta_path.insert(0, OnImport())

if os.environ.get("DIE_BEFORE_PUBLISHING"):
    dispatch.enqueue = lambda *_: signal.raise_signal(signal.SIGKILL)

if __name__ == "__main__":
    main()
