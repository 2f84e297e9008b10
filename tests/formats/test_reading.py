"""Every format gives the same table, whatever the size of its blocks and wherever it is spooled."""

import os
import threading

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from prosknn.formats import spool
from prosknn.formats.assembly import builder
from prosknn.formats.reading import Expectation, read_table
from prosknn.formats.source import Source
from prosknn.formats.text import decoding
from tests.formats.samples import CLEAN, NAMES, WORDS, X, Y, every_format, read, refusal, rows_of, save, text


@pytest.mark.parametrize("tiny_blocks", [False, True])
def test_every_format_gives_the_same_rows_and_labels(tmp_path, monkeypatch, tiny_blocks):
    if tiny_blocks:
        monkeypatch.setattr(decoding, "BLOCK_BYTES", 37)
        monkeypatch.setattr(builder, "BLOCK_VALUES", 11)
        monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 50)
    for path, options in every_format(tmp_path).items():
        table = read(path, **options)
        assert_array_equal(table.X, X, path.name)
        assert_array_equal(table.labels, Y, path.name, strict=True)
        assert isinstance(table.X, np.memmap) or not tiny_blocks, path.name
        assert_array_equal(read(path, Expectation((5,), classes=np.unique(Y)), **options).X, X, path.name)


def test_extensions_may_be_upper_case(tmp_path):
    for path, options in every_format(tmp_path).items():
        assert_array_equal(read(path.rename(path.with_name(path.name.upper())), **options).X, X, path.name)


def test_binary_arrays_are_mapped_in_place(tmp_path):
    for path, options in every_format(tmp_path).items():
        if "labels" in options:
            assert read(path, **options).X.filename == str(path)


def test_spools_leave_nothing_in_the_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 10)
    (tmp_path / "scratch").mkdir()
    content = text([["id", *NAMES, "label"], *rows_of([f"é{row}" for row in range(24)], X, WORDS)])
    table = read_table(save(tmp_path, "a.csv", content), scratch=tmp_path / "scratch")
    assert isinstance(table.labels, np.memmap)
    assert table.row_ids(22, 30).tolist() == ["é22", "é23"]
    assert not list((tmp_path / "scratch").iterdir())


def test_the_labels_of_many_rows_are_mapped_like_the_rows(tmp_path):
    labels = np.resize(["cylinder", "bell", "funnel"], 200_000)
    np.save(tmp_path / "rows.npy", np.zeros((len(labels), 1), np.float32))
    np.save(tmp_path / "labels.npy", labels)
    table = read(tmp_path / "rows.npy", labels=tmp_path / "labels.npy")
    assert isinstance(table.labels, np.memmap)
    assert_array_equal(table.labels, labels)


def test_reading_takes_only_the_cores_that_the_process_may_use(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {3, 5}, raising=False)
    path = save(tmp_path, "a.csv", CLEAN)
    with path.open("rb") as file:
        assert Source(path, file, None, None).threads == 2


def test_the_archives_formats_agree(real_data):
    ucr = read(real_data / "ucr/GunPoint_TRAIN.tsv")
    assert_array_equal(ucr.X, np.loadtxt(real_data / "ucr/GunPoint_TRAIN.tsv")[:, 1:])
    for suffix in ("ts", "arff", "txt"):
        table = read(real_data / f"formats/GunPoint_TRAIN.{suffix}")
        assert_array_equal(table.X, ucr.X)
        assert_array_equal(table.labels, ucr.labels, strict=True)
    ts, arff = (read(real_data / f"formats/BasicMotions_TRAIN.{suffix}") for suffix in ("ts", "arff"))
    assert ts.X.shape == (40, 6, 100)
    assert_array_equal(ts.X, arff.X)
    assert_array_equal(ts.labels, arff.labels)


def test_channels_come_from_nested_lists_and_tensors(tmp_path):
    series = np.stack([X, -X], axis=1)
    for column in (series.tolist(), pa.FixedShapeTensorArray.from_numpy_ndarray(series)):
        pq.write_table(pa.table({"series": column, "label": Y}), tmp_path / "a.parquet")
        assert_array_equal(read(tmp_path / "a.parquet").X, series)


def test_a_dataframe_keeps_its_index_categories_and_mixed_types(tmp_path):
    frame = pd.DataFrame({"a": X[:, 0].astype("f4"), "b": Y * 2**30 + 1, "c": Y == 1, "crop": pd.Categorical(WORDS)})
    frame.index = pd.Index([f"p{row}" for row in range(24)], name="pixel")
    frame.to_parquet(tmp_path / "a.parquet")
    table = read(tmp_path / "a.parquet")
    assert_array_equal(table.X, np.column_stack([X[:, 0], Y * 2**30 + 1, Y == 1]))
    assert_array_equal(table.labels, WORDS)
    assert_array_equal(table.ids, frame.index)
    assert table.feature_names == ("a", "b", "c")


def test_columns_beside_a_list_column_are_left_out(tmp_path):
    columns = {"id": Y * 100, "text": WORDS, "score": X[:, 0], "embedding": X.tolist(), "label": Y == 1}
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    table = read(tmp_path / "a.parquet")
    assert_array_equal(table.X, X)
    assert_array_equal(table.ids, Y * 100)
    assert_array_equal(table.labels, Y == 1, strict=True)
    assert "left out 'text', 'score'" in table.notes


def test_one_channel_fits_a_model_with_or_without_its_axis(tmp_path):
    np.save(tmp_path / "flat.npy", X)
    np.save(tmp_path / "deep.npy", X[:, None])
    np.save(tmp_path / "one.npy", X[0])
    assert read(tmp_path / "flat.npy", Expectation((1, 5))).X.shape == (24, 1, 5)
    assert read(tmp_path / "deep.npy", Expectation((5,))).X.shape == (24, 5)
    assert read(tmp_path / "one.npy", Expectation((5,))).X.shape == (1, 5)


def test_raw_queries_take_their_length_from_the_model(tmp_path):
    path = save(tmp_path, "a.f32", X.astype("<f4").tobytes())
    assert_array_equal(read(path, Expectation((5,))).X, X)
    assert "--length" in refusal(path)


def test_text_can_come_through_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=pipe.write_bytes, args=[CLEAN.encode()])
    writer.start()
    assert_array_equal(read(pipe).X, X)
    writer.join()


@pytest.mark.parametrize(
    "content",
    [
        text(rows_of(WORDS)),
        "crop\n" + text(rows_of(WORDS)),
        text([["id", "Label"], *rows_of(range(24), WORDS)], ";"),
        text([["", "label"], *rows_of(range(24), WORDS)]),
    ],
)
def test_labels_may_come_in_their_own_file(tmp_path, content):
    rows = save(tmp_path, "a.csv", text([["id", *NAMES], *rows_of(range(24), X)]))
    assert_array_equal(read(rows, labels=save(tmp_path, "y.csv", content)).labels, WORDS)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (text(rows_of(Y[:-1])), "23 labels for 24 rows"),
        (text(rows_of([*Y, 1])), "25 labels for 24 rows"),
        ("label\n" + text(rows_of(Y[:-1])), "23 labels for 24 rows"),
        (text([["id", "label"], *rows_of(range(23, -1, -1), Y)]), "order of the rows"),
        (text(rows_of(range(24), Y)), "none is named label"),
    ],
)
def test_labels_that_do_not_line_up_with_the_rows_are_refused(tmp_path, content, cause):
    rows = save(tmp_path, "a.csv", text([["id", *NAMES], *rows_of(range(24), X)]))
    assert cause in refusal(rows, labels=save(tmp_path, "y.csv", content))
