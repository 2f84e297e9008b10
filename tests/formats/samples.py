"""One small table, and ways to save it."""

import gzip
import json

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.numpy

from prosknn.errors import InputError
from prosknn.formats.reading import Expectation, ReadOptions, read_table

X = np.random.default_rng(0).integers(-4000, 4000, (24, 5)) / 64  # exact in float32 and in text
Y = np.arange(24) % 3 + 1
WORDS = np.array(["Café", "Maïs doux", "wheat"])[Y - 1]
NAMES = ["a", "b", "c", "d", "e"]


def text(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def rows_of(*columns):
    """Rows made of single columns and matrices, side by side."""
    parts = [np.asarray(column, object).reshape(len(column), -1) for column in columns]
    return np.hstack(parts).tolist()


CLEAN = text([[*NAMES, "label"], *rows_of(X, WORDS)])
UCR = text(rows_of(Y, X), "\t")


def save(folder, name, content):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(path, expect=None, labelled=None, **options):
    return read_table(path, ReadOptions(**options), expect=expect, labelled=labelled)


def refusal(path, expect=None, labelled=None, **options):
    """The message, which must be one printable line that begins with the file's name."""
    with pytest.raises(InputError) as caught:
        read(path, expect, labelled, **options)
    message = str(caught.value)
    assert message.startswith(f"{path}: ")
    assert message.isprintable()
    return message.removeprefix(f"{path}: ")


def model_of(table):
    """What a model that was fitted on `table` expects."""
    remembered = json.loads(json.dumps(table.remembered))
    return Expectation(table.X.shape[1:], table.feature_names, table.preparation, np.unique(table.labels), remembered)


def write_arrow(path, table, new=pa.ipc.new_file):
    with new(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=7)


def every_format(folder, X=X, y=Y):
    """The same rows in each format, as {path: options}."""
    single, names = X.astype("<f4"), [f"t{step}" for step in range(X.shape[1])]
    lines = [",".join(map(str, row)) for row in X.tolist()]
    classes = list(map(str, np.unique(y)))
    numeric = "".join(f"@attribute {name} numeric\n" for name in names)
    ending = f"@attribute kind {{{','.join(classes)}}}\n@data\n"
    pairs = list(zip(X.tolist(), y.tolist(), strict=True))
    texts = {
        "rows.csv": text([[*names, "label"], *rows_of(X, y)]),
        "named.tsv": text([["Class", *names], *rows_of(y, X)], "\t"),
        "ucr.tsv": text(rows_of(y, X), "\t"),
        "ucr.txt": "".join("".join(f"  {value:22.15e}" for value in row) + "\n" for row in rows_of(y, X)),
        "rows.ts": f"# Notes\n@problemName rows\n@univariate true\n@classLabel true {' '.join(classes)}\n@data\n"
        + text(zip(lines, y, strict=True), ":"),
        "flat.arff": f"% Notes\n@relation rows\n{numeric}{ending}" + text(zip(lines, y, strict=True)),
        "nested.arff": f"@relation rows\n@attribute series relational\n{numeric}@end series\n{ending}"
        + text((f"'{line}'", label) for line, label in zip(lines, y, strict=True)),
        "lists.jsonl": "".join(json.dumps({"embedding": row, "label": label}) + "\n" for row, label in pairs),
        "cells.csv": "label,embedding\n" + "".join(f'{label},"{row}"\n' for row, label in pairs),
    }
    files = {save(folder, name, content): {} for name, content in texts.items()}
    files |= {save(folder, f"{name}.gz", gzip.compress(content.encode())): {} for name, content in texts.items()}

    wide = pa.table({**dict(zip(names, X.T, strict=True)), "label": y})
    lists = pa.table({"label": y, "embedding": X.tolist()})
    fixed = pa.table({"vector": pa.FixedSizeListArray.from_arrays(single.ravel(), X.shape[1]), "y": y})
    for name, table in (("wide", wide), ("lists", lists), ("fixed", fixed)):
        pq.write_table(table, folder / f"{name}.parquet", row_group_size=10)
        write_arrow(folder / f"{name}.arrow", table)
        files |= {folder / f"{name}.parquet": {}, folder / f"{name}.arrow": {}}
    write_arrow(folder / "stream.arrow", lists, pa.ipc.new_stream)
    np.savez(folder / "rows.npz", X=X, y=y)
    np.savez_compressed(folder / "packed.npz", X=np.asfortranarray(single), y=y.astype(float))
    safetensors.numpy.save_file({"embeddings": single, "labels": y}, folder / "rows.safetensors")
    with h5py.File(folder / "rows.h5", "w") as file:
        file.create_dataset("train/features", data=X, chunks=(5, 2), compression="gzip")
        file["train/labels"] = y
    files |= {folder / name: {} for name in ("stream.arrow", "rows.npz", "packed.npz", "rows.safetensors", "rows.h5")}

    np.save(folder / "rows.npy", X)
    np.save(folder / "odd.npy", np.asfortranarray(X.astype(">f8")))
    np.save(folder / "y.npy", y)
    save(folder, "y.txt", text(rows_of(y)))
    lengths = np.full((len(X), 1), X.shape[1], "<i4").view("<f4")
    return files | {
        folder / "rows.npy": {"labels": folder / "y.npy"},
        folder / "odd.npy": {"labels": folder / "y.txt"},
        save(folder, "rows.fvecs", np.hstack([lengths, single]).tobytes()): {"labels": folder / "y.npy"},
        save(folder, "rows.fbin", np.array(X.shape, "<u4").tobytes() + single.tobytes()): {"labels": folder / "y.txt"},
        save(folder, "rows.dat", single.tobytes()): {"labels": folder / "y.npy", "length": X.shape[1]},
    }
