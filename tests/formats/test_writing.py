"""Result tables hold the same in every format, keep text as text, and appear whole or not at all."""

import csv
import os
import stat
import threading
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from prosknn.errors import InputError
from prosknn.formats.writing import check_output, open_results, open_table

READERS = {
    "a.csv": pd.read_csv,
    "a.CSV.gz": pd.read_csv,
    "a.tsv": lambda path: pd.read_csv(path, sep="\t"),
    "a.jsonl": lambda path: pd.read_json(path, lines=True, precise_float=True),
    "a.parquet": pd.read_parquet,
}
RESULT = SimpleNamespace(
    labels=np.array(['a,"b"', "é\nf"]),
    probability=np.array([0.7, 1], np.float32),
    exact=np.array([False, True]),
    leaves_visited=np.array([1, 2], np.int32),
    shares=np.array([[0.75, 0.25], [0, 1]]),
    neighbours=np.array([[5, 6], [7, 8]]),
    distances=np.array([[0.1, 1 / 4], [0, 2.5]]),
)


@pytest.mark.parametrize("name", READERS)
def test_chunks_read_back_in_every_format(tmp_path, name):
    with open_results(tmp_path / name, classes=["p", "q"], neighbours=True) as results:
        results.write(None, RESULT)
        results.write(None, RESULT)
    columns = {
        "label": ['a,"b"', "é\nf"],
        "probability": [0.7, 1],
        "exact": [False, True],
        "leaves_visited": [1, 2],
        "share_p": [0.75, 0],
        "share_q": [0.25, 1],
        "neighbour_1": [5, 7],
        "neighbour_2": [6, 8],
        "distance_1": [0.1, 0],
        "distance_2": [0.25, 2.5],
    }
    wanted = {"id": [0, 1, 2, 3]} | {name: values * 2 for name, values in columns.items()}
    assert list(READERS[name](tmp_path / name).to_dict("list").items()) == list(wanted.items())


def test_formulas_stay_text_in_csv_and_numbers_stay_numbers(tmp_path):
    formulas, others = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t=1", "-inf"], ["-1", "+1.5e3", "<b>", "a;=1"]
    for name in ("a.csv", "a.jsonl"):
        with open_table(tmp_path / name) as table:
            table.write({"=name": np.array(formulas + others)})
    with (tmp_path / "a.csv").open(newline="") as file:
        assert [row[0] for row in csv.reader(file)] == ["'=name", *("'" + cell for cell in formulas), *others]
    assert '"a;=1"' in (tmp_path / "a.csv").read_text()
    assert READERS["a.jsonl"](tmp_path / "a.jsonl")["=name"].tolist() == formulas + others


def test_json_has_no_infinities(tmp_path):
    with open_table(tmp_path / "a.jsonl") as table:
        table.write({"distance": np.array([np.inf, 1])})
    assert (tmp_path / "a.jsonl").read_text() == '{"distance": null}\n{"distance": 1.0}\n'


@pytest.mark.parametrize("name", READERS)
def test_an_interruption_leaves_the_earlier_file_and_no_draft(tmp_path, name):
    (tmp_path / name).write_text("earlier")

    def interrupted():
        with open_results(tmp_path / name) as results:
            results.write(None, RESULT)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "earlier"}


def test_pipes_and_links_are_written_through_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    (link := tmp_path / "link.csv").symlink_to(tmp_path / "real.csv")
    received = []
    reader = threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)
    reader.start()
    for path in (pipe, link):
        with open_table(path) as table:
            table.write({"a": np.array([1])})
    reader.join(10)
    assert received == ["a\n1\n"] == [(tmp_path / "real.csv").read_text()]
    assert stat.S_ISFIFO(pipe.stat().st_mode)
    assert link.is_symlink()


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("", "is a folder"),
        ("no/a.csv", "does not exist"),
        ("a.xlsx", ".jsonl"),
        ("q.csv", "input"),
        ("model/a", "input"),
    ],
)
def test_outputs_that_cannot_work_are_refused_at_once(tmp_path, name, cause):
    (tmp_path / "model").mkdir()
    (tmp_path / "q.csv").touch()
    with pytest.raises(InputError, match=cause):
        check_output(tmp_path / name, tmp_path / "model", tmp_path / "q.csv")
