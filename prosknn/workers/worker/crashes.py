"""Writing down how a child died, which the broker's dead letter will not say."""

import logging
from contextlib import suppress
from typing import Any

from celery.exceptions import WorkerLostError
from celery.worker import request

from prosknn.errors import ProsknnError
from prosknn.workers.queue.metrics import metrics
from prosknn.workers.store.root import Store

DEVICE_FAILURE_STATUS = 75  # a child that exits with it has written down why

log = logging.getLogger("prosknn")


class Request(request.Request):
    def on_failure(self, exc_info: Any, *args: Any, **kwargs: Any) -> None:
        error = getattr(exc_info.exception, "exc", exc_info.exception)
        if isinstance(error, WorkerLostError):
            metrics().failures.labels("crash").inc()
            with suppress(ProsknnError, OSError, ValueError):
                self._note(str(error).partition(": ")[2].partition(" Job:")[0] or str(error))
        super().on_failure(exc_info, *args, **kwargs)

    def _note(self, how: str) -> None:
        job_id, chunk = self.args
        job = Store(self.app.conf.prosknn.store).existing_job(job_id)
        log.error("job=%s chunk=%s the child ended with %s", job.id, chunk, how)
        if verdict := self.app.watchdog.verdicts.get(self.id):
            job.note_crash(f"the process {verdict}, and was killed. Check the job's files, or raise --stall-timeout.")
        elif how != f"exitcode {DEVICE_FAILURE_STATUS}":
            hint = ", which the system sends when memory runs out" if "SIGKILL" in how else ""
            job.note_crash(f"the process ended with {how}{hint}.")
