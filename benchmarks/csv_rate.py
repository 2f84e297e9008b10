"""How fast a big CSV is read, beside pyarrow reading the same file into memory on all cores.

python -m benchmarks.csv_rate [--megabytes 1000] [--folder FOLDER]
"""

import argparse
import tempfile
from pathlib import Path

import pyarrow.csv

from benchmarks.harness import machine, print_table, timed
from prosknn.evaluation.generators import cbf
from prosknn.formats.reading import read_table

LENGTH = 128


def write_csv(path: Path, size: float, delimiter: str, decimal: str, ending: str) -> None:
    """An id, CBF values to seven digits and a text label. Values recur every 5,000 rows, which saves no parsing."""
    X, y = cbf(5000, 3.0, seed=0)
    tails = [
        delimiter.join([*(f"{value:.7g}".replace(".", decimal) for value in row), f"shape {label}"]) + ending
        for row, label in zip(X.tolist(), y, strict=True)
    ]
    with path.open("w", newline="") as file:
        file.write(delimiter.join(["id", *(f"t{step}" for step in range(LENGTH)), "label"]) + ending)
        first = 0
        while file.tell() < size:
            file.writelines(f"row-{number}{delimiter}{tail}" for number, tail in enumerate(tails, first))
            first += len(tails)


def race(folder: Path, size: float, delimiter: str, decimal: str, ending: str) -> list[str]:
    path = folder / "rows.csv"
    write_csv(path, size, delimiter, decimal, ending)
    parse, convert = pyarrow.csv.ParseOptions(delimiter=delimiter), pyarrow.csv.ConvertOptions(decimal_point=decimal)
    theirs = timed(lambda: pyarrow.csv.read_csv(path, None, parse, convert).num_rows, repeats=3, budget=20)
    ours = timed(lambda: len(read_table(path, scratch=folder).X), repeats=3, budget=20)
    assert ours.result == theirs.result
    rates = (f"{path.stat().st_size / 1e6 / run.seconds:.0f} (spread {run.spread:.0%})" for run in (theirs, ours))
    return [*rates, f"{theirs.seconds / ours.seconds:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--megabytes", type=float, default=1000)
    parser.add_argument("--folder", type=Path, default=Path(), help="on a disk with twice that much room")
    arguments = parser.parse_args()
    dialects = {"commas": (",", ".", "\n"), "semicolons, decimal commas, CRLF": (";", ",", "\r\n")}
    print(f"{machine()}; a file of {arguments.megabytes:,.0f} MB\n")
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        rows = [[name, *race(Path(folder), arguments.megabytes * 1e6, *how)] for name, how in dialects.items()]
    print_table(["CSV", "pyarrow, MB/s", "prosknn, MB/s", "Ratio"], rows)


if __name__ == "__main__":
    main()
