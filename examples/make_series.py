"""Write the files that the README and the manual use, here: train.csv, queries.csv and more.csv.

They hold generated Cylinder-Bell-Funnel series: an id, 128 values and a label in each row.
"""

import numpy as np
import pyarrow as pa
import pyarrow.csv

CLASSES, STEPS = np.array(["cylinder", "bell", "funnel"]), np.arange(128)


def write_series(name: str, rows: int, rng: np.random.Generator) -> None:
    kind = rng.integers(3, size=(rows, 1))
    ramp = (STEPS - rng.integers(16, 33, kind.shape)) / rng.integers(32, 97, kind.shape)
    shape = np.choose(kind, [np.ones_like(ramp), ramp, 1 - ramp]) * ((ramp >= 0) & (ramp <= 1))
    series = (rng.normal(4, 1, kind.shape) * shape + rng.normal(size=shape.shape)).round(2)
    columns = {"id": [f"{name}-{row}" for row in range(rows)]} | {f"t{step}": series[:, step] for step in STEPS}
    pyarrow.csv.write_csv(pa.table(columns | {"label": CLASSES[kind[:, 0]]}), f"{name}.csv")
    print(f"Wrote {name}.csv: {rows:,} series.")


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    for file_name, size in {"train": 50_000, "queries": 20_000, "more": 1000}.items():
        write_series(file_name, size, generator)
