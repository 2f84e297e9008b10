"""Seeded properties of the parsers: what is written is read back, and damage gives only our own errors."""

import csv
import io
import random
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from benchmarks.fuzz_readers import seed_files, try_one
from prosknn.formats.cells import is_text
from prosknn.formats.reading import Expectation
from prosknn.formats.text import decoding, delimited
from tests.formats.samples import read, rows_of, save, text

WORD = st.text("ab é,;|'\"\\%#=-1", min_size=1, max_size=6).map(str.strip).filter(is_text)
WORDS = st.lists(WORD, min_size=1, max_size=3)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@st.composite
def matrices(draw, channels=()):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = (draw(st.integers(1, 40)), *channels, draw(st.integers(1, 8)))
    return rng.normal(size=shape) * 10.0 ** draw(st.integers(-30, 10))


@settings(max_examples=150)
@given(matrices(), WORDS, st.integers(0, 2**32))
def test_any_dialect_reads_back_through_either_parser(folder, X, words, seed):
    pick = random.Random(seed).choice
    delimiter, decimal = pick([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", ".")])
    labels, place = np.resize(words, len(X)), pick(range(X.shape[1] + 1))
    cells = [
        [f"t{step}" for step in range(X.shape[1])],
        *([repr(v).replace(".", decimal) for v in r] for r in X.tolist()),
    ]
    file = io.StringIO()
    quoting = pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(file, delimiter=delimiter, quoting=quoting, lineterminator=pick(["\n", "\r\n", "\r"]))
    writer.writerows(pick([[], [["A title"]], [["A title"], []]]))
    for row, label in zip(cells, ["Label", *labels], strict=True):
        writer.writerows([[*row[:place], label, *row[place:]], *pick([[], [], [], [[]]])])
    path = save(folder, "a.csv", file.getvalue().encode(pick(["utf-8", "utf-8-sig", "utf-16"])))
    with_arrow = pick([delimited._Parser.with_arrow, lambda *_: None])
    with (
        mock.patch.object(decoding, "BLOCK_BYTES", pick([50, 333, 10**6])),
        mock.patch.object(delimited._Parser, "with_arrow", with_arrow),
    ):
        table = read(path)
    assert_array_equal(table.X, X)
    assert_array_equal(table.labels, labels)


@settings(max_examples=100)
@given(matrices(), st.sampled_from([",", "\t", " "]))
def test_rows_without_a_header_lose_no_row_or_column(folder, X, delimiter):
    labels = np.arange(len(X)) % 3
    table = read(save(folder, "a.txt", text(rows_of(labels, X), delimiter)))
    assert_array_equal(table.X, X)
    assert_array_equal(table.labels, labels)
    queries = read(save(folder, "q.txt", text(X.tolist(), delimiter)), Expectation(X.shape[1:], classes=np.arange(3)))
    assert_array_equal(queries.X, X)


@given(matrices(channels=(3,)), WORDS)
def test_ts_and_relational_arff_read_back(folder, X, words):
    labels = np.resize(words, len(X))
    series = [text(row.tolist()).split() for row in X]
    ts = "@classLabel true\n@data\n" + text([[*row, label] for row, label in zip(series, labels, strict=True)], ":")

    def quote(cell):
        return "'" + cell.replace("\\", "\\\\").replace("'", "\\'").replace("\n", "\\n") + "'"

    arff = f"@attribute s relational\n@end s\n@attribute class {{{', '.join(map(quote, words))}}}\n@data\n"
    arff += text([quote("\n".join(row)), quote(label)] for row, label in zip(series, labels, strict=True))
    for table in (read(save(folder, "a.ts", ts)), read(save(folder, "a.arff", arff))):
        assert_array_equal(table.X, X)
        assert_array_equal(table.labels, labels)


def test_damaged_files_give_a_sound_table_or_our_own_error(folder):
    files = seed_files()
    accepted = [try_one(f"test-{case}", files, folder)[1] for case in range(700)]
    assert 0 < sum(accepted) < len(accepted)
