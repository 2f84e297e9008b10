"""Ordinary ways of saving a table give the clean file's result, or a message that names the cause."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from prosknn.formats.reading import Expectation
from prosknn.formats.text import decoding
from tests.formats.samples import CLEAN, NAMES, UCR, WORDS, X, Y, read, refusal, rows_of, save, text


def all_quoted(content):
    file = io.StringIO()
    csv.writer(file, quoting=csv.QUOTE_ALL).writerows(csv.reader(io.StringIO(content)))
    return file.getvalue()


EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas in quotes": re.sub(r"(-?\d+),(\d+)", r'"\1,\2"', EUROPEAN).replace(";", ","),
    "semicolons and points": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", "|"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line ending": CLEAN.rstrip(),
    "dos ending": CLEAN + "\x1a",
    "title": "Field survey 2024\n" + CLEAN,
    "title with commas": "Survey, north, 2024\n" + CLEAN,
    "padded title": "Field survey,,,,,\nExported:,2024,,,,\n,,,,,\n" + CLEAN,
    "comments": "# made by a logger\n# version 2\n" + CLEAN + "# end\n",
    "blank rows": "\n\n" + CLEAN.replace("\n", "\n\n", 3).replace("wheat\n", "wheat\n,,,,,\n  \n"),
    "padded cells": CLEAN.replace(",", "  , ").replace("\n", " \n"),
    "no-break spaces": CLEAN.replace(",", "\u00a0,"),
    "quotes": all_quoted(CLEAN),
    "padded quotes": all_quoted(CLEAN).replace(",", " , "),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "trailing delimiters below the header": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "moved right": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "remarks": CLEAN.replace("\n", ',"fine, but\nlate"\n').replace('"fine, but\nlate"', "remarks", 1),
    "two spellings of an accent": CLEAN[:-200] + CLEAN[-200:].replace("é", "e\u0301"),
}


@pytest.mark.parametrize("block_bytes", [61, decoding.BLOCK_BYTES])
@pytest.mark.parametrize("way", SAVED)
def test_a_file_reads_as_the_clean_one(tmp_path, monkeypatch, way, block_bytes):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", block_bytes)
    table = read(save(tmp_path, "a.csv", SAVED[way]))
    assert_array_equal(table.X, X)
    assert_array_equal(table.labels, WORDS)
    assert table.feature_names == tuple(NAMES)
    assert table.ids is None


@pytest.mark.parametrize(
    "content",
    [
        "Field survey\n" + UCR,
        "Field survey\t\t\t\t\t\n" + UCR,
        "Crop data from 2024\n" + UCR.replace("\t", " "),
        UCR.replace("\t", ","),
        UCR.replace(".", ","),
        UCR.replace("\n", "\t\r\n\r\n"),
        "# label a b c d e\n" + UCR.replace("\t", " "),
        "# label,a,b,c,d,e\n" + UCR.replace("\t", ","),
        text(rows_of(Y.astype(float), X), ";").replace(".", ","),
        text(rows_of(X, Y)),
    ],
)
def test_rows_without_a_plain_header_read_as_the_clean_ones(tmp_path, content):
    table = read(save(tmp_path, "a.csv", content))
    assert_array_equal(table.X, X)
    assert_array_equal(table.labels, Y, strict=True)


def test_what_was_inferred_is_reported(tmp_path):
    notes = "; ".join(read(save(tmp_path, "a.csv", ("Survey\n" + EUROPEAN).encode("cp1252"))).notes)
    for fact in (
        "Windows-1252",
        "semicolon-separated with decimal commas",
        "1 title line",
        "header on line 2",
        "'label'",
    ):
        assert fact in notes


@pytest.mark.parametrize(
    "names",
    [
        [0, 1, 2, 3, 4],
        [1, 17, 33, 49, 65],
        [490.5, 560.5, 665.1, 705.2, 842.9],
        [4000, 3000, 2000, 1500, 1000],
        [20200101, 20200117, 20200202, 20200218, 20200305],
        ["2020-01-01", "2020-01-17", "2020-02-02", "2020-02-18", "2020-03-05"],
        ["1/1/2020", "17/1/2020", "2/2/2020", "18/2/2020", "5/3/2020"],
    ],
)
def test_a_row_of_numbers_or_dates_is_a_header(tmp_path, names):
    for content in ([names, *X.tolist()], [["label", *names], *rows_of(Y, X)], [[*names, "crop"], *rows_of(X, WORDS)]):
        table = read(save(tmp_path, "a.csv", text(content)), labelled=False)
        assert_array_equal(table.X, X)
        assert table.feature_names == tuple(map(str, names))


@pytest.mark.parametrize(
    "rows", [np.cumsum(np.abs(X), axis=1), np.vstack([np.zeros(5, int), X.astype(object)]), X.round()]
)
def test_a_first_row_of_data_is_no_header(tmp_path, rows):
    assert_array_equal(read(save(tmp_path, "a.csv", text(rows.tolist())), Expectation((5,))).X, rows.astype(float))


@pytest.mark.parametrize("labels", [["y", "n"], ["target", "clutter"], ["NA", "EU"], ["#1", "#2"]])
def test_a_first_label_that_could_be_a_name_is_a_label(tmp_path, labels):
    table = read(save(tmp_path, "a.csv", text(rows_of(labels * 12, X))))
    assert table.labels.tolist() == labels * 12


def test_a_first_row_that_could_be_either_must_be_settled(tmp_path):
    path = save(tmp_path, "a.csv", text([[10, 20, 30, 40, 50], *X.astype(int).tolist()]))
    assert "--header or --no-header" in refusal(path, Expectation((5,)))
    assert len(read(path, Expectation((5,)), header=True).X) == 24
    assert len(read(path, Expectation((5,)), header=False).X) == 25


@pytest.mark.parametrize(("delimiter", "cell", "mark"), [("\t", "1,234", ","), (";", "1.234", ".")])
def test_a_mark_that_could_separate_thousands_must_be_settled(tmp_path, delimiter, cell, mark):
    path = save(tmp_path, "a.csv", text([["a", "b", "label"], [cell, 7, "x"], [512, cell, "z"]], delimiter))
    assert "--decimal" in refusal(path)
    assert read(path, decimal=mark).X.tolist() == [[1.234, 7], [512, 1.234]]


@pytest.mark.parametrize(("encoding", "label"), [("cp1251", "пшеница"), ("shift_jis", "小麦畑"), ("gbk", "小麦")])
def test_other_code_pages_must_be_named(tmp_path, encoding, label):
    path = save(tmp_path, "a.csv", text([["a", "label"], [1, label], [2, label]]).encode(encoding))
    assert "--encoding" in refusal(path)
    assert read(path, encoding=encoding).labels.tolist() == [label, label]


def test_an_accent_far_down_a_cp1252_file_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 100)
    content = "a,label\n" + "1,x\n" * 500 + "2,é\n"
    assert read(save(tmp_path, "a.csv", content.encode("cp1252"))).labels[-1] == "é"


@pytest.mark.parametrize("header", [True, False])
def test_pandas_files_read_back(tmp_path, header):
    pd.DataFrame(X).to_csv(tmp_path / "a.csv", header=header)
    table = read(tmp_path / "a.csv", Expectation((5,), classes=np.unique(Y)))
    assert_array_equal(table.X, X)
    assert table.labels is None
    assert table.ids[:].tolist() == list(map(str, range(24)))


def test_row_names_that_r_leaves_out_of_the_header_are_ids(tmp_path):
    table = read(
        save(tmp_path, "a.txt", text([[*NAMES, "class"], *rows_of([f'"{n}"' for n in range(1, 25)], X, Y)], " "))
    )
    assert_array_equal(table.X, X)
    assert table.ids[0] == "1"
