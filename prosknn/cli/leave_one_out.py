"""`prosknn evaluate MODEL` with no queries: each reference row against the vote of the others."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from prosknn.classifier.model import Model
from prosknn.cli.terminal import print_table, progress_bar, say
from prosknn.evaluation import tables
from prosknn.evaluation.accuracy import LeaveOneOut, leave_one_out
from prosknn.formats.cells import counted, label_text, printable
from prosknn.formats.row_list import ROW_NUMBER
from prosknn.formats.writing import open_table
from prosknn.index.source import draw
from prosknn.settings import Runtime

_LISTED_SHARE = 0.03  # of the rows. Where classes overlap, many rows with right labels are outvoted too
_MOST_CLASSES, _MOST_ROWS = 30, 10  # on the terminal


def check_own_rows(
    model: Model,
    ks: list[int],
    sample: int | None,
    top: int | None,
    out: Path | None,
    as_json: bool,
    seed: int | None,
    runtime: Runtime,
) -> None:
    positions = draw(np.random.default_rng(seed), model.n_rows, sample) if sample else np.arange(model.n_rows)
    with progress_bar() as progress:
        found = leave_one_out(model, positions, ks, replace(runtime, progress=progress))
    columns = _contradicted(model, found, top or math.ceil(_LISTED_SHARE * found.rows))
    count = len(columns[ROW_NUMBER])
    if out:
        with open_table(out) as table:
            table.write(columns)
    if as_json:
        records = zip(*(column.tolist() for column in columns.values()), strict=True)
        summary = {
            "model": model.describe(),
            "rows": found.rows,
            "accuracy": [row._asdict() for row in found.accuracies],
            "classes": [row._asdict() for row in found.classes],
            "outvoted": len(found.outvoted),
            "contradicted": [dict(zip(columns, record, strict=True)) for record in records],
        }
        print(json.dumps(summary, indent=2, default=label_text))
    elif str(out) != "-":
        _print_tables(found, columns, ks[0])
    if out and str(out) != "-":
        say(f"Wrote {counted(count, 'row')} to {printable(out)}. Check them, then: prosknn remove MODEL --ids FILE")
    elif count and not (out or as_json):
        say(f"--out FILE writes the {count:,} most contradicted, for prosknn remove; --top changes how many.")


def _contradicted(model: Model, found: LeaveOneOut, top: int) -> dict[str, np.ndarray]:
    rows, verdicts = found.outvoted[:top], found.verdicts
    return {
        **({} if model.row_ids is None else {"id": model.row_ids[rows]}),
        ROW_NUMBER: rows,
        "label": model.classes[model.labels[rows]],
        "label_share": verdicts.own_share[:top].round(6),
        "vote": model.classes[verdicts.winner[:top]],
        "vote_share": verdicts.winner_share[:top].round(6),
    }


def _print_tables(found: LeaveOneOut, columns: dict[str, np.ndarray], k: int) -> None:
    print(f"Leave-one-out on {counted(found.rows, 'reference row')}: each against the exact vote of the others.")
    print_table("Accuracy", tables.accuracy_table(found.accuracies))
    count = len(found.classes)
    which = f"the worst {_MOST_CLASSES} of {count:,} (--json has all)" if count > _MOST_CLASSES else "worst first"
    print_table(f"Per class at k = {k}, {which}", tables.class_accuracy_table(found.classes[:_MOST_CLASSES]))
    if len(found.outvoted):
        cells = (
            [f"{cell:.0%}" if "share" in name else label_text(cell) for cell in column[:_MOST_ROWS].tolist()]
            for name, column in columns.items()
        )
        header = [name.replace("_", " ").capitalize() for name in columns]
        title = (
            f"The most firmly contradicted of the {counted(len(found.outvoted), 'row')} that their neighbours outvote"
        )
        print_table(title, [header, *map(list, zip(*cells, strict=True))])
