"""Several files, folders and patterns read as one table, in a defined order."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from prosknn.errors import InputError
from tests.formats.samples import CLEAN, NAMES, WORDS, X, Y, every_format, model_of, read, rows_of, save, text


def test_any_format_can_be_split_over_files(tmp_path):
    parts = []
    for name, rows in (("one", slice(0, 15)), ("two", slice(15, 24))):
        (tmp_path / name).mkdir()
        parts.append(every_format(tmp_path / name, X[rows], Y[rows]))
    np.save(tmp_path / "y.npy", Y)
    for (first, options), second in zip(parts[0].items(), parts[1], strict=True):
        table = read([first, second], **options | ({"labels": tmp_path / "y.npy"} if options else {}))
        assert_array_equal(table.X, X, first.name)
        assert_array_equal(table.labels, Y, first.name)


@pytest.mark.parametrize("pattern", ["", "*", "part-*.parquet", "**/*.parquet"])
def test_parts_are_read_in_the_order_of_their_numbers(tmp_path, pattern):
    frame = pd.DataFrame({"id": range(24), "embedding": X.tolist(), "label": WORDS})
    for part in range(13):  # the last has no rows
        frame[2 * part : 2 * part + 2].to_parquet(tmp_path / f"part-{part}.parquet")
    for name in ("_SUCCESS", ".part-0.parquet.crc"):
        save(tmp_path, name, "")
    table = read(tmp_path / pattern)
    assert_array_equal(table.X, X)
    assert_array_equal(table.ids, range(24))
    assert table.notes[0] == "13 files, 1 without rows"


@pytest.mark.parametrize("name", ["label", "crop"])
def test_hive_partitions_give_labels_and_are_never_features(tmp_path, name):
    pd.DataFrame(X, columns=NAMES).assign(**{name: WORDS, "year": 2020 + Y % 2}).to_parquet(
        tmp_path / "set", partition_cols=["year", name]
    )
    save(tmp_path / "set", "README.txt", "notes")
    table = read(tmp_path / "set", **({} if name == "label" else {"label_column": name}))
    assert sorted(rows_of(table.X, table.labels)) == sorted(rows_of(X, WORDS))


def test_a_folder_above_a_single_file_is_no_partition(tmp_path):
    (folder := tmp_path / "run=first").mkdir()
    assert_array_equal(read(save(folder, "a.csv", CLEAN.replace("label", "crop"))).labels, WORDS)


def test_later_files_are_read_as_the_first_was(tmp_path):
    first = save(tmp_path, "1.csv", text([["n", *NAMES, "crop"], *rows_of(range(23), X[:23], WORDS[:23])]))
    second = save(tmp_path, "2.csv", text([["crop", *NAMES[::-1], "n"], [WORDS[23], *X[23, ::-1], 23]], ";"))
    table = read([first, second])
    assert_array_equal(table.X, X)
    assert_array_equal(table.labels, WORDS)
    assert table.ids[23] == "23"


def test_types_are_widened_for_a_later_file(tmp_path):
    np.savez(tmp_path / "1.npz", X=np.ones((2, 2), np.int8), y=[1, 2], id=[7, 8])
    np.savez(tmp_path / "2.npz", X=np.full((1, 2), 0.1), y=["1.0"], id=["x"])
    table = read(tmp_path)
    assert table.X.tolist() == [[1, 1], [1, 1], [0.1, 0.1]]
    assert (table.labels.tolist(), table.ids[:].tolist()) == ([1, 2, 1], ["7", "8", "x"])


def test_labels_and_ids_of_only_some_query_files_are_not_used(tmp_path):
    full = save(tmp_path, "1.csv", text([["id", *NAMES, "label"], *rows_of(range(24), X, Y)]))
    table = read([save(tmp_path, "0.csv", text([NAMES, *X.tolist()])), full], model_of(read(full)))
    assert (len(table.X), table.labels, table.ids) == (48, None, None)
    assert sum("only some of the files" in note for note in table.notes) == 2


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("2.csv", CLEAN.replace("a,", "z,", 1), r"2\.csv: it lacks 1 column of the first file's: 'a'"),
        ("2.csv", CLEAN.replace("a,b,c,d,e", "p,q,r,s,t"), r"2\.csv: its columns, 'p'.* are not the first file's"),
        ("2.csv", CLEAN.replace("label", "zone"), r"2\.csv: there is no telling"),
        ("2.csv", CLEAN + "1,2,,4,5,wheat\n", r"2\.csv: row 25, column 3 \('c'\) is a gap"),
        ("2.csv", CLEAN + "1,2,3,4,5,\n", r"2\.csv: row 25 has no label"),
        ("2.csv", text(rows_of(WORDS, X[:, :4])), r"2\.csv: row 1 has 4 values, but the first file has 5"),
        ("2.csv", "", r"2\.csv: the file is empty"),
        ("2.npy", "", r"several kinds of file, '\.csv', '\.npy'"),
    ],
)
def test_a_file_that_does_not_fit_the_others_is_named(tmp_path, name, content, cause):
    save(tmp_path, "1.csv", CLEAN)
    save(tmp_path, name, content)
    with pytest.raises(InputError, match=cause):
        read(tmp_path)


def test_no_match_a_repeated_file_and_rasters_among_tables_are_refused(tmp_path):
    path = save(tmp_path, "a[1].csv", CLEAN)
    assert len(read(path).X) == 24
    for paths, cause in (
        (tmp_path / "b*", "no file matches"),
        ([path, tmp_path], "twice"),
        ([path, "a.tif"], "raster"),
    ):
        with pytest.raises(InputError, match=cause):
            read(paths)
