"""A job's two steps, certifying it and labelling a chunk. Workers and runs with no broker share them."""

from contextlib import suppress
from dataclasses import asdict, replace

from prosknn.classifier.model import Model
from prosknn.classifier.saved_plan import plan_from_bytes, plan_to_bytes
from prosknn.errors import ProsknnError
from prosknn.estimators.plan import Plan
from prosknn.settings import Runtime
from prosknn.workers.errors import cause_of
from prosknn.workers.store.inputs import read_queries
from prosknn.workers.store.job import Job, heartbeating
from prosknn.workers.store.models import OpenModels
from prosknn.workers.store.records import Options
from prosknn.workers.store.results import write_chunk
from prosknn.workers.store.root import Store

# In the units of Collection.row_cost, of which a core does about 10^11 a second.
_CHUNK_COST = 2e11  # per thread: long beside a chunk's messages and syncs, and little to lose in a crash
_QUERY_COST = 3e5  # of ordering the leaves and voting, whatever is scanned
_GREATEST_COST = 6e12  # a minute, far below the time for which the broker lets a worker hold a task
_FEWEST_ROWS, _MOST_ROWS = 256, 32_768  # per thread; with fewer, each leaf is read for too few queries
_MOST_THREADS = 16  # so that a chunk sized on a large machine is still short on a small one
_RESULT_BYTES = 64 << 20


def chunk_rows(model: Model, plan: Plan, rows: int, options: Options, threads: int) -> int:
    """Rows per chunk: a few seconds' work at most, spread evenly over the chunks."""
    if options.chunk_size is not None:
        return options.chunk_size
    query_cost = plan.rows_per_query * model.collection.row_cost + _QUERY_COST
    size = min(max(_CHUNK_COST / query_cost, _FEWEST_ROWS), _MOST_ROWS, _GREATEST_COST / query_cost)
    detail_bytes = 8 * len(model.classes) + 16 * model.settings.n_neighbors
    row_bytes = 32 + (detail_bytes if options.shares or options.neighbours else 0)
    most = max(1, int(min(size * min(threads, _MOST_THREADS), _RESULT_BYTES / row_bytes)))
    chunks = max(1, -(-rows // most))
    return max(1, -(-rows // chunks))


class Executor:
    def __init__(self, store: Store, runtime: Runtime) -> None:
        self._runtime, self._models = runtime, OpenModels(store)

    def plan(self, job: Job) -> None:
        job.started.touch()
        request, options = job.request, job.request.options
        model = self._models.get(request.model)
        plan = model.plan(
            read_queries(job.folder),
            self._runtime,
            risk=options.risk,
            confidence=options.confidence,
            certify=options.certify,
            seed=request.seed,
        )
        size = chunk_rows(model, plan, request.rows, options, self._runtime.threads)
        job.save_plan(plan_to_bytes(plan), size, asdict(plan.certificate))

    def label(self, job: Job, chunk: int) -> float:
        """Returns the mean share of the model's rows that a query scanned."""
        model, rows, options = self._models.get(job.request.model), job.rows_of(chunk), job.request.options
        result = model.label(
            read_queries(job.folder)[rows.start : rows.stop],
            plan_from_bytes(job.read_rule()),
            replace(self._runtime, progress=None),
            first_row=rows.start,
            detail=options.neighbours,
            shares=options.shares,
        )
        write_chunk(job, chunk, result, model.classes)
        return float(result.rows_scanned.sum()) / max(1, len(rows)) / model.n_rows

    def run(self, job: Job) -> None:
        """Do all that is left of the job here. A failure is recorded in the store, as a worker would."""
        try:
            job.heartbeat.touch()
            with heartbeating(job.heartbeat, job.open_marker):
                self._run(job)
        except (ProsknnError, OSError, MemoryError) as error:
            if not job.exists():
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
            if self._runtime.progress:
                self._runtime.progress("Classifying", job.rows_of(chunk).start, job.request.rows)
            if not job.has_result(chunk):
                self.label(job, chunk)
