"""Which column is the label, the id or a feature, and how labels are spelled."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from prosknn.formats.reading import Expectation
from tests.formats.samples import CLEAN, NAMES, UCR, WORDS, X, Y, read, refusal, rows_of, save, text

MODEL = Expectation((5,), tuple(NAMES), {}, np.unique(Y))
UNNAMED_MODEL = Expectation((5,), None, {}, np.unique(Y))


@pytest.mark.parametrize("place", [0, 2, 5])
@pytest.mark.parametrize("name", ["label", "CLASS", "Target", "y"])
def test_the_label_is_found_by_name_in_any_case_and_position(tmp_path, name, place):
    rows = [[*row[:place], label, *row[place:]] for row, label in zip([NAMES, *X.tolist()], [name, *Y], strict=True)]
    table = read(save(tmp_path, "a.csv", text(rows)))
    assert_array_equal(table.X, X)
    assert_array_equal(table.labels, Y)


@pytest.mark.parametrize("name", ["id", "ID", "", "Unnamed: 0", "pixel_id", "Nr"])
def test_an_id_or_index_is_carried_and_is_no_feature(tmp_path, name):
    ids = [f"{row:03}" for row in range(24)]
    table = read(save(tmp_path, "a.csv", text([[name, *NAMES, "label"], *rows_of(ids, X, Y)])))
    assert_array_equal(table.X, X)
    assert table.ids[:].tolist() == ids


def test_an_index_beside_an_id_is_dropped(tmp_path):
    content = text([["", "Unnamed: 0", *NAMES, "id", "y"], *rows_of(range(24), range(24), X, WORDS, Y)])
    table = read(save(tmp_path, "a.csv", content))
    assert_array_equal(table.X, X)
    assert_array_equal(table.ids, WORDS)


@pytest.mark.parametrize("name", ["label", "species"])
def test_a_coordinate_named_y_is_a_feature(tmp_path, name):
    table = read(save(tmp_path, "a.csv", text([["x", "y", "z", name], *rows_of(X[:, :3], WORDS)])))
    assert table.feature_names == ("x", "y", "z")
    assert_array_equal(table.labels, WORDS)


@pytest.mark.parametrize(
    "rows",
    [
        [[*NAMES, "code"], *rows_of(X, Y)],
        X.tolist(),
        rows_of(Y, X, Y),
        rows_of(Y, X.astype(int)),
        [["label", *NAMES, "class"], *rows_of(Y, X, Y)],
        [["region", *NAMES, "code"], *rows_of(WORDS, X, Y)],
    ],
)
def test_a_label_that_cannot_be_told_must_be_named(tmp_path, rows):
    assert "--label-column" in refusal(save(tmp_path, "a.csv", text(rows)))


@pytest.mark.parametrize("column", ["code", "CODE", "last", "-1", "5"])
def test_the_label_column_can_be_named_or_numbered(tmp_path, column):
    table = read(save(tmp_path, "a.csv", text([[*NAMES, "code"], *rows_of(X, Y)])), label_column=column)
    assert_array_equal(table.labels, Y)
    assert "labels from column 'code'" in table.notes


def test_column_options_that_do_not_fit_are_refused(tmp_path):
    path = save(tmp_path, "a.csv", CLEAN)
    assert "its columns are 'a', 'b'" in refusal(path, label_column="kind")
    assert "0 to 5" in refusal(path, label_column="6")
    assert "two roles" in refusal(path, label_column="a", id_column="a")
    assert read(path, ignore_columns=("a", "2")).feature_names == ("b", "d", "e")


@pytest.mark.parametrize("dress", ["${}", "{} kg", "{}%", "{}kg"])
def test_a_column_of_formatted_numbers_is_never_dropped(tmp_path, dress):
    content = text([[*NAMES, "label"], *rows_of([dress.format(value) for value in X[:, 0]], X[:, 1:], Y)])
    assert "column 'a' holds text" in refusal(save(tmp_path, "a.csv", content))


def test_query_columns_are_matched_by_name(tmp_path):
    table = read(
        save(tmp_path, "q.csv", text([["extra", "E", "d", "c", "b", "a"], *rows_of(X[:, 0], X[:, ::-1])])), MODEL
    )
    assert_array_equal(table.X, X)
    assert "left out 'extra'" in table.notes


def test_shuffled_numeric_names_are_matched_too(tmp_path):
    path = save(tmp_path, "q.csv", text([[2, 0, 1], *X[:, [2, 0, 1]].tolist()]))
    assert_array_equal(read(path, Expectation((3,), ("0", "1", "2"))).X, X[:, :3])


def test_query_columns_that_are_missing_or_doubled_are_named(tmp_path):
    assert "lacks 1 column of the model's: 'e'" in refusal(save(tmp_path, "q.csv", CLEAN.replace("e,", "f,", 1)), MODEL)
    assert "more than one column named 'a'" in refusal(save(tmp_path, "q.csv", CLEAN.replace("label", "a")), MODEL)


def test_wholly_other_names_are_taken_in_order_with_a_note(tmp_path):
    table = read(save(tmp_path, "q.csv", text([list("pqrst"), *X.tolist()])), MODEL)
    assert_array_equal(table.X, X)
    assert "taken in order" in table.notes[-1]


@pytest.mark.parametrize("model", [MODEL, UNNAMED_MODEL])
@pytest.mark.parametrize("count", [1, 2, 24])
def test_the_models_length_tells_whether_queries_have_labels(tmp_path, model, count):
    for rows, labels in ((X, None), (X.round(), None), (rows_of(Y, X), Y), (rows_of(X, Y), Y)):
        table = read(save(tmp_path, "q.tsv", text(rows[:count], "\t")), model)
        assert table.X.shape == (count, 5)
        assert table.labels is None if labels is None else table.labels.tolist() == labels[:count].tolist()


def test_a_query_column_of_the_models_classes_is_the_label_whatever_its_name(tmp_path):
    assert_array_equal(read(save(tmp_path, "q.csv", text([["code", *NAMES], *rows_of(Y, X)])), MODEL).labels, Y)


def test_queries_of_another_length_are_refused(tmp_path):
    longer, shorter = text(rows_of(X, X[:, 0])), text(rows_of(Y, X[:, 1:]))
    assert "6 values, but the model's rows have 5" in refusal(save(tmp_path, "q.csv", longer), MODEL)
    assert "first column looks like labels" in refusal(save(tmp_path, "q.csv", shorter), MODEL)
    assert read(tmp_path / "q.csv", MODEL, label_column="none").X.shape == (24, 5)


def labels_of(folder, labels, classes=None):
    path = save(folder, "a.csv", text([["a", "label"], *rows_of(X[: len(labels), 0], labels)]))
    return read(path, None if classes is None else Expectation((1,), classes=np.array(classes))).labels.tolist()


def test_spellings_of_a_number_are_one_class(tmp_path):
    assert labels_of(tmp_path, ["1.0000000e+00", "1", "1.0", "+1", "-1"]) == [1, 1, 1, 1, -1]
    assert labels_of(tmp_path, ["1.0000000e+00", "2"], classes=["1", "2", "other"]) == ["1", "2"]
    assert labels_of(tmp_path, ["1", "2.5000000e+00"], classes=[1.0, 2.5]) == [1.0, 2.5]
    assert labels_of(tmp_path, ["TRUE", "false", "1"], classes=[False, True]) == [True, False, True]


@pytest.mark.parametrize(
    "labels", [["007", "7"], ["NA", "NaN", "None", "?"], ["1.1", "1.10"], ["1E5", "100000"], ["9" * 30]]
)
def test_text_labels_are_kept_as_they_are(tmp_path, labels):
    assert labels_of(tmp_path, labels) == labels


def test_an_unknown_class_leaves_the_known_ones_comparable(tmp_path):
    assert labels_of(tmp_path, ["1", "other", "9"], classes=[1, 2]) == [1, "other", 9]
    assert read(tmp_path / "a.csv", Expectation((1,), classes=np.array([1, 2]))).notes[-1].endswith("'other', '9'")


def test_a_missing_label_is_refused_in_training_and_not_in_queries(tmp_path):
    path = save(tmp_path, "a.tsv", UCR + "\t1\t2\t3\t4\t5\n")
    assert "row 25 has no label" in refusal(path)
    table = read(path, UNNAMED_MODEL)
    assert (len(table.X), table.labels) == (25, None)
