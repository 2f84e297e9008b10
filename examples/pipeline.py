"""Label files of queries as jobs, one CSV file of labels for each. Run again, it repeats no work that is done.

With PROSKNN_BROKER set, workers share the jobs. Without it, they run here.
"""

import argparse
import sys
from pathlib import Path

from prosknn import Client, ProsknnError


def submit(client: Client, model: str, batch: Path) -> str:
    """Under the same key, the same job is not made twice. So one that was cut short only needs resuming."""
    job = client.submit(model, batch, risk=0.01, key=f"{Path(model).name}:{batch.name}")
    if client.status(job).state in ("failed", "interrupted"):
        client.retry(job)
    return job


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("batches", type=Path, nargs="+")
    parser.add_argument("--out", type=Path, default=Path("labels"), help="the folder for the results")
    parser.add_argument("--timeout", type=float, default=3600, help="seconds to wait for each job")
    options = parser.parse_args()
    options.out.mkdir(exist_ok=True)
    with Client() as client:
        jobs = {batch: submit(client, options.model, batch) for batch in options.batches}  # all first, to run together
        for batch, job in jobs.items():
            out = options.out / f"{batch.name}.labels.csv"
            client.results(job, out=out, timeout=options.timeout)
            print(f"{out}: {client.status(job).certificate.promise()}")


if __name__ == "__main__":
    try:
        main()
    except ProsknnError as error:
        sys.exit(f"error: {error}")
