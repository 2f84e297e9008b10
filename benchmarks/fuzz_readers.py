"""Feed the file readers damaged files. Each must give a sound table or an InputError of one printable line.

python -m benchmarks.fuzz_readers [--seconds 600] [--seed 0] [--keep FOLDER]
"""

import argparse
import gzip
import io
import random
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import safetensors.numpy

from benchmarks.harness import print_table
from prosknn.errors import InputError
from prosknn.formats.reading import Expectation, ReadOptions, read_table

ROWS, LENGTH = 12, 4
SLOW_SECONDS = 5  # of CPU time, for a file of a few kilobytes
TOKENS = [
    *(bytes([byte]) for byte in b",;\t |\n\r\"'\\:?#%@{}()-+.e0\x00\x1a\x1b\x80\xff"),
    *b"NaN NA inf 1e999 1e-999 99999999999999999999999 label id y @data @end relational true sep=; \r\n".split(b" "),
    *(b"\xef\xbb\xbf", b"\xff\xfe", b"\xff\xff\xff\x7f", b"\xff\xff\xff\xff", b"\0\0\0\0", b"\n\n", b",,,,", b"# "),
    *(letter.encode() for letter in "\u00a0\u2212\u2028\u0661\u00b2\u00e9"),
]


def seed_files() -> dict[str, bytes]:
    X = np.random.default_rng(0).normal(size=(ROWS, LENGTH)).round(3)
    y = np.array(["cat", "dog", "émeu"] * (ROWS // 3))
    cells = [",".join(map(str, row)) for row in X]
    named = "id,a,b,c,d,label\n" + "".join(f'r{n},{row},"{y[n]}"\n' for n, row in enumerate(cells))
    ucr = "".join(f"{n % 3},{row}\n" for n, row in enumerate(cells))
    flat = "@relation r\n" + "".join(f"@attribute {name} numeric\n" for name in "abcd")
    nested = flat.replace("\n", "\n@attribute s relational\n", 1) + "@end s\n"
    classes = "@attribute kind {cat,dog,'émeu'}\n@data\n"
    texts = {
        "named.csv": named,
        "european.csv": "Export\r\n\r\n" + named.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        "indexed.csv": ",0,1,2,3\n" + "".join(f"{n},{row}\n" for n, row in enumerate(cells)),
        "tiny.csv": "1,2\n3,4\n",
        "ucr.tsv": ucr.replace(",", "\t"),
        "ucr.txt": ucr.replace(",", "   "),
        "series.ts": "@dimensions 2\n@classLabel true cat dog émeu\n@data\n"
        + "".join(f"{row}:{row}:{y[n]}\n" for n, row in enumerate(cells)),
        "flat.arff": flat + classes + "".join(f"{row},'{y[n]}'\n" for n, row in enumerate(cells)),
        "nested.arff": nested + classes + "".join(f"'{row}\\n{row}',{y[n]}\n" for n, row in enumerate(cells)),
        "cells.csv": "label,v\n" + "".join(f'{y[n]},"{row}"\n' for n, row in enumerate(X)),
        "rows.jsonl": "".join(f'{{"id": {n}, "v": [{row}], "label": "{y[n]}"}}\n' for n, row in enumerate(cells)),
        "labels.txt": "label\n" + "\n".join(y),
        "labels.csv": "id,label\n" + "".join(f"r{n},{label}\n" for n, label in enumerate(y)),
    }
    files = {name: text.encode() for name, text in texts.items()}
    single = X.astype("<f4")
    files |= {
        "utf16.csv": named.encode("utf-16"),
        "named.csv.gz": gzip.compress(named.encode(), mtime=0),
        "rows.fvecs": np.hstack([np.full((ROWS, 1), LENGTH, "<i4").view("<f4"), single]).tobytes(),
        "rows.fbin": np.array(X.shape, "<u4").tobytes() + single.tobytes(),
        "rows.f32": single.tobytes(),
        "rows.safetensors": safetensors.numpy.save({"X": single, "y": np.arange(ROWS) % 3}),
        "rows.npy": _saved(np.save, X),
        "labels.npy": _saved(np.save, y),
        "rows.npz": _zipped({"X.npy": _saved(np.save, X), "y.npy": _saved(np.save, y)}, zipfile.ZIP_DEFLATED),
    }
    wide = pa.table({"id": np.arange(ROWS), **dict(zip("abcd", X.T, strict=True)), "label": y})
    lists = pa.table({"series": [[row, row] for row in X.tolist()], "label": pa.array(y).dictionary_encode()})
    for name, table in (("wide", wide), ("lists", lists)):
        files[f"{name}.parquet"] = _saved(lambda file, table: pq.write_table(table, file, compression="none"), table)
        files[f"{name}.arrow"] = _saved(_write_arrow, table)
    return files


def _saved(save, value) -> bytes:
    file = io.BytesIO()
    save(file, value)
    return file.getvalue()


def _write_arrow(file, table) -> None:
    with pa.ipc.new_file(file, table.schema) as writer:
        writer.write_table(table)


def _zipped(members: dict[str, bytes], method: int) -> bytes:
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, method)
    return file.getvalue()


def mutated(data: bytes, rng: random.Random) -> bytes:
    data = bytearray(data)
    keep_size = rng.random() < 0.4  # binary formats notice any other change at once
    for _ in range(rng.choice((1, 1, 1, 2, 3, 8, 20))):
        at = rng.randrange(min(len(data), rng.choice((24, 130, len(data)))) + 1)
        span, token = rng.choice((1, 1, 2, 7, 40)), rng.choice(TOKENS)
        match rng.randrange(2 if keep_size else 8):
            case 0:
                data[at : at + 1] = rng.randbytes(1)
            case 1:
                data[at : at + len(token)] = token
            case 2:
                data[at:at] = token * rng.choice((1, 1, 1, 3, 500))
            case 3:
                del data[at : at + span]
            case 4:
                del data[at:]
            case 5:
                data[at:at] = data[(start := rng.randrange(len(data) + 1)) : start + span]
            case 6:
                data = data.replace(rng.choice(TOKENS), token) if len(data) < 20_000 else data
            case _:
                lines = data.split(b"\n")
                lines.insert(rng.randrange(len(lines)), lines.pop(rng.randrange(len(lines))))
                data = bytearray(b"\n".join(lines))
    return bytes(data)


def try_one(case: str, files: dict[str, bytes], folder: Path) -> tuple[Path, bool]:
    """Read the damaged file that the seed `case` stands for. Returns it, and whether it was accepted."""
    rng = random.Random(case)
    name = rng.choice(sorted(files))
    path, data = folder / name, mutated(files[name], rng)
    if name.endswith(".npz") and rng.random() < 0.5:  # damage that the archive's checksums do not cover
        members = {"X.npy": files["rows.npy"], "y.npy": files["labels.npy"], "id.npy": files["labels.npy"]}
        victim = rng.choice(sorted(members))
        data = _zipped(members | {victim: mutated(members[victim], rng)}, zipfile.ZIP_STORED)
    path.write_bytes(data)
    choices = {
        "missing": ["interpolate"],
        "resample": [1, LENGTH, 9],
        "header": [True, False],
        "label_column": ["first", "last", "label", "none", "2"],
        "id_column": ["first", "none", "a"],
        "ignore_columns": [("b",), ("0", "last")],
        "columns": [("a:d",), ("*",), ("v",), ("1:4", "b")],
        "decimal": [",", "."],
        "encoding": ["cp1251", "utf-16", "utf-8"],
    }
    options = {key: rng.choice(values) for key, values in choices.items() if rng.random() < 0.12}
    options["length"] = LENGTH if name.endswith(".f32") else None
    rows = path
    if name.startswith("labels"):
        rows, options["labels"] = folder / "sound.csv", path
        rows.write_bytes(files["named.csv"])
    shape = (2, LENGTH) if name.startswith(("series", "nested", "lists")) else (LENGTH,)
    classes = rng.choice([np.arange(3), np.array(["cat", "dog"]), np.array([False, True]), None])
    expect = rng.choice([None, Expectation(shape, rng.choice([None, tuple("dcba")]), {}, classes)])
    try:
        with warnings.catch_warnings(action="error"):
            table = read_table(rows, ReadOptions(**options), expect=expect, labelled=rng.choice([None, False, True]))
    except InputError as error:
        if not (str(error).startswith(str(rows)) and str(error).isprintable() and len(str(error)) < 1000):
            raise AssertionError(f"a malformed message: {str(error)!r}") from None
        return path, False
    assert table.X.size
    assert np.isfinite(table.X).all()
    assert expect is None or table.X.shape[1:] == shape
    assert all(column is None or len(column[:]) == len(table.X) for column in (table.labels, table.ids))
    assert all(note.isprintable() for note in table.notes)
    return path, True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="work in this folder, and keep the files that fail there")
    arguments = parser.parse_args()
    files, outcomes, places = seed_files(), Counter(), set()
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.keep or Path(temporary)
        folder.mkdir(exist_ok=True)
        deadline = time.monotonic() + arguments.seconds
        while time.monotonic() < deadline:
            case, started = f"{arguments.seed}-{outcomes.total()}", time.process_time()
            try:
                _, accepted = try_one(case, files, folder)
                assert time.process_time() - started < SLOW_SECONDS, "too slow"
                outcomes["read" if accepted else "refused"] += 1
            except Exception as error:
                outcomes["failed"] += 1
                if (place := (type(error), traceback.extract_tb(error.__traceback__)[-1][:2])) not in places:
                    places.add(place)
                    name = random.Random(case).choice(sorted(files))
                    (folder / name).rename(folder / f"{case}-{name}")
                    print(f"Case {case}, {name}:\n{traceback.format_exc(-3)}", flush=True)
    counts = [outcomes.total(), outcomes["read"], outcomes["refused"], outcomes["failed"]]
    print_table(["Files", "Read", "Refused with our own error", "Failed"], [[f"{count:,}" for count in counts]])
    raise SystemExit(bool(outcomes["failed"]))


if __name__ == "__main__":
    main()
