"""A job's steps: certifying it, labelling a chunk and writing its `out`. Workers and runs with no broker share them."""

from contextlib import suppress
from dataclasses import asdict
from functools import lru_cache
from typing import Any

import numpy as np

from prosknn.classifier.model import Model
from prosknn.classifier.saved_plan import plan_from_bytes, plan_to_bytes
from prosknn.errors import ProsknnError
from prosknn.estimators.plan import Plan
from prosknn.settings import Runtime
from prosknn.workers.errors import JobError, cause_of
from prosknn.workers.steps.places import Place, Places
from prosknn.workers.store import usage
from prosknn.workers.store.files import heartbeating
from prosknn.workers.store.inputs import read_queries, read_sample
from prosknn.workers.store.job import Job
from prosknn.workers.store.models import Models
from prosknn.workers.store.records import Options
from prosknn.workers.store.results import NoWait, export, write_chunk
from prosknn.workers.store.root import Store

# In the units of Collection.row_cost, of which a core does about 10^11 a second.
_CHUNK_COST = 2e11  # per thread: long beside a chunk's messages and syncs, and little to lose in a crash
_QUERY_COST = 3e5  # of ordering the leaves and voting, whatever is scanned
_GREATEST_COST = 6e12  # a minute, far below the time for which the broker lets a worker hold a task
_FEWEST_ROWS, _MOST_ROWS = 256, 32_768  # per thread; with fewer, each leaf is read for too few queries
_MOST_THREADS = 16  # so that a chunk sized on a large machine is still short on a small one
_RESULT_BYTES = 64 << 20

_plan_from_bytes = lru_cache(8)(plan_from_bytes)  # the chunks of a job, and small jobs on a model, share one


def chunk_rows(model: Model, plan: Plan, rows: int, options: Options, runtime: Runtime) -> int:
    """Rows per chunk: a few seconds' work at most, in whole blocks of the search for each thread."""
    if options.chunk_size is not None:
        return options.chunk_size
    query_cost, block = plan.rows_per_query * model.collection.row_cost + _QUERY_COST, model.block_rows(plan, runtime)
    size = min(max(_CHUNK_COST / query_cost, _FEWEST_ROWS), _MOST_ROWS)
    size = min(max(1, round(size / block)) * block, _GREATEST_COST / query_cost)  # a smaller block rereads the leaves
    detail_bytes = 8 * len(model.classes) + 16 * model.settings.n_neighbors
    row_bytes = 32 + (detail_bytes if options.shares or options.neighbours else 0)
    most = max(1, int(min(size * min(runtime.threads, _MOST_THREADS), _RESULT_BYTES / row_bytes)))
    chunks = max(1, -(-rows // most))
    return max(1, -(-rows // chunks))


class Executor:
    def __init__(self, store: Store, runtime: Runtime, models: Models, allowed: tuple[Place, ...] | None) -> None:
        self._store, self._runtime, self.models, self.places = store, runtime, models, Places(store, allowed)

    def plan(self, job: Job) -> None:
        job.save_plan(*self._certify(job, read_queries(job.folder)))

    def plan_draft(self, draft: Job, job: Job) -> None:
        """Certify a job whose queries are still being copied. The draft may become the job at any moment."""
        numbers, rows = read_sample(draft.folder)
        saved = self._certify(draft, rows, subset=(np.asarray(numbers), draft.request.rows), drawn=True)
        try:
            draft.save_plan(*saved)
        except (OSError, JobError):
            if job.request == draft.request:
                job.save_plan(*saved)

    def _certify(self, job: Job, queries: np.ndarray, **which: Any) -> tuple[bytes, int, dict[str, Any]]:
        request, options = job.request, job.request.options
        job.mark_started()
        if options.out is not None:
            self.places.resolve_out(options.out)  # before the work, which a refusal would waste
        if not request.nonce:  # from a client of release 0.1.0 that was running when the store was upgraded
            usage.record_use(usage.use_of(self._store, job.id, request))
        model = self.models.verified(request.model)
        chosen = options.model_dump(include={"risk", "confidence", "certify"})
        plan = model.plan(queries, self._runtime, seed=request.seed, **chosen, **which)
        size = chunk_rows(model, plan, request.rows, options, self._runtime)
        return plan_to_bytes(plan), size, asdict(plan.certificate)

    def label(self, job: Job, chunk: int) -> float:
        """Returns the mean share of the model's rows that a query scanned."""
        model, rows, options = self.models.verified(job.request.model), job.rows_of(chunk), job.request.options
        result = model.label(
            read_queries(job.folder)[rows.start : rows.stop],
            _plan_from_bytes(job.read_rule()),
            self._runtime.for_chunk(rows.start, job.request.rows),
            first_row=rows.start,
            detail=options.neighbours,
            shares=options.shares,
        )
        write_chunk(job, chunk, result, model.classes)
        return float(result.rows_scanned.sum()) / max(1, len(rows)) / model.n_rows

    def export(self, job: Job) -> None:
        """Write the job's `out`, if it has one and every row is labelled."""
        out = job.request.options.out
        if out is not None and job.awaits_export() and job.is_labelled() and not job.is_stopped():
            export(job, str(self.places.resolve_out(out)), NoWait(job), self._runtime.progress)
            job.check_current()
            job.mark_exported()

    def run(self, job: Job) -> None:
        """Do all that is left of the job here. A failure is recorded in the store, as a worker would."""
        try:
            job.heartbeat.touch()
            with heartbeating(job.heartbeat, job.open_marker):
                self._run(job)
        except (ProsknnError, OSError, MemoryError) as error:
            if not job.is_current():
                raise
            job.fail(cause_of(error))
        finally:
            with suppress(OSError):
                job.heartbeat.unlink()

    def _run(self, job: Job) -> None:
        if not job.is_planned():
            self.plan(job)
        for chunk in range(job.chunk_count):
            if job.is_stopped():
                return
            if not job.has_result(chunk):
                self.label(job, chunk)
        self.export(job)
