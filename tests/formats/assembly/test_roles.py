"""A column's role is inferred only where one reading is possible, and a model remembers the roles."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from prosknn.formats.scales import scale_warning, swamping_warning
from prosknn.formats.table import Expectation, Table
from tests.formats.samples import NAMES, WORDS, X, Y, model_of, read, refusal, rows_of, save, text

RNG = np.random.default_rng(1)
COUNTS = RNG.integers(0, 10_000, (24, 5))
BANDS = ["B1", "B2", "B3", "B4", "B5"]
ZONES = np.resize(["north", "south"], 24)


@pytest.mark.parametrize("name", ["system:index", "FID", "OBJECTID", "SampleID", "No", "anything"])
@pytest.mark.parametrize("is_first", [True, False])
def test_a_counter_beside_whole_number_bands_is_the_id(tmp_path, name, is_first):
    rows = [[name, "class", *BANDS], *rows_of(range(24), np.sort(Y), COUNTS)]
    table = read(save(tmp_path, "a.csv", text(rows if is_first else [[*row[1:], row[0]] for row in rows])))
    assert_array_equal(table.X, COUNTS)
    assert table.ids[:].tolist() == list(map(str, range(24)))


@pytest.mark.parametrize("name", ["system:index", "FID", "OBJECTID", "SampleID", "No"])
def test_an_id_is_known_by_its_name_when_rows_are_shuffled(tmp_path, name):
    ids = RNG.permutation(100)[:24]
    table = read(save(tmp_path, "a.csv", text([[name, "class", *BANDS], *rows_of(ids, Y, COUNTS)])))
    assert_array_equal(table.X, COUNTS)
    assert table.ids[:].tolist() == list(map(str, ids))


def test_a_counter_is_no_feature_or_label_without_a_header_either(tmp_path):
    table = read(save(tmp_path, "a.tsv", text(rows_of(range(24), range(1, 25), X, WORDS), "\t")))
    assert_array_equal(table.X, X)
    assert table.ids[23] == "23"
    assert "--label-column" in refusal(save(tmp_path, "a.tsv", text(rows_of(range(24), Y, X), "\t")))


def test_further_ids_and_geometries_are_left_out(tmp_path):
    frame = pd.DataFrame(X, columns=NAMES).assign(FID=range(24), id=WORDS, field_id=Y * 7, label=Y, NO=X[:, 0])
    frame.assign(**{".geo": '{"type":"Point","coordinates":[1,2]}'}).to_csv(tmp_path / "a.csv", index=False)
    table = read(tmp_path / "a.csv")
    assert table.feature_names == (*NAMES, "NO")
    assert "left out 'FID', 'field_id', '.geo'" in table.notes


def test_labels_come_from_labels_and_never_from_the_split(tmp_path):
    frame = pd.DataFrame({"split": "train", "labels": Y, "embedding": X.tolist()})
    frame.to_parquet(tmp_path / "a.parquet")
    assert_array_equal(read(tmp_path / "a.parquet").labels, Y)
    frame.rename(columns={"labels": "intent"}).to_parquet(tmp_path / "a.parquet")
    assert "it could be 'intent'. Name it with --label-column" in refusal(tmp_path / "a.parquet")


def test_a_column_of_one_value_is_not_taken_for_the_label(tmp_path):
    path = save(tmp_path, "a.csv", text([[*NAMES, "sensor"], *rows_of(X, ["modis"] * 24)]))
    assert "column 'sensor' has only one value" in refusal(path)
    sorted_rows = rows_of(np.tile(X, (20, 1)), ["oak"] * 479 + ["ash"])
    assert read(save(tmp_path, "a.csv", text([[*NAMES, "tree"], *sorted_rows]))).labels[-1] == "ash"


@pytest.mark.parametrize("names", [BANDS, ["blue", "green", "red", "nir", "swir"]])
@pytest.mark.parametrize("bands", [COUNTS, COUNTS % 4, X])
@pytest.mark.parametrize("zone_type", [str, "category"])
def test_a_text_column_and_a_column_of_codes_are_both_named(tmp_path, names, bands, zone_type):
    frame = pd.DataFrame(bands, columns=names).assign(zone=pd.Series(ZONES, dtype=zone_type), landcover=Y)
    frame.to_parquet(tmp_path / "a.parquet")
    assert "it could be 'zone', 'landcover'. Name it with --label-column" in refusal(tmp_path / "a.parquet")
    frame.drop(columns="landcover").to_parquet(tmp_path / "a.parquet")
    assert_array_equal(read(tmp_path / "a.parquet").labels, ZONES)


@pytest.mark.parametrize(
    ("selectors", "chosen"),
    [
        (["A*"], "A0 A1 A2"),
        (["a?"], "A0 A1 A2"),
        (["A1:A2", "area"], "A1 A2 area"),
        (["area, A0"], "area A0"),
        (["1:3"], "A0 A1 A2"),
        (["1-2"], "A0 A1"),
        (["A2..x:y"], "A2 x:y"),
        (["x:y", "first"], "x:y area"),
        (["A2:"], "A2 x:y"),
    ],
)
def test_features_are_chosen_by_name_pattern_or_range(tmp_path, selectors, chosen):
    names = ["area", "A0", "A1", "A2", "x:y"]
    path = save(tmp_path, "a.csv", text([[*names, "kind"], *rows_of(X, Y)]))
    table = read(path, columns=tuple(selectors), label_column="kind")
    assert table.feature_names == tuple(chosen.split())
    assert_array_equal(table.X, X[:, [names.index(name) for name in chosen.split()]])


def test_columns_that_choose_nothing_are_refused(tmp_path):
    path = save(tmp_path, "a.csv", text([[*NAMES, "label"], *rows_of(X, Y)]))
    for selector in ("z*", "d:b", "9"):
        assert f"--columns '{selector}' is no column: its columns are 'a'" in refusal(path, columns=(selector,))
    assert "other roles" in refusal(path, columns=("label",), label_column="label")
    np.save(tmp_path / "a.npy", X)
    assert "no named columns" in refusal(tmp_path / "a.npy", labelled=False, columns=("0:2",))


def test_a_model_remembers_the_roles_of_columns_without_a_header(tmp_path):
    ids = RNG.permutation(1000)[:24] + 10
    path = save(tmp_path, "a.csv", text(rows_of(ids, X, Y)))
    model = model_of(read(path, label_column="last", id_column="first"))
    for rows, has_ids, has_labels in (
        (rows_of(ids, X, Y), True, True),
        (rows_of(ids, X), True, False),
        (rows_of(X, Y), False, True),
        (X.tolist(), False, False),
    ):
        table = read(save(tmp_path, "q.csv", text(rows)), model)
        assert_array_equal(table.X, X)
        assert (table.ids is not None, table.labels is not None) == (has_ids, has_labels)
    assert read(path, model, label_column="none").X.shape == (24, 5)


def test_a_file_that_fits_the_remembered_roles_in_two_ways_is_refused(tmp_path):
    model = model_of(read(save(tmp_path, "a.csv", text(rows_of(WORDS, COUNTS, Y))), label_column="-1", id_column="0"))
    path = save(tmp_path, "q.csv", text(rows_of(COUNTS, Y)))
    assert "--label-column" in refusal(path, model)
    assert_array_equal(read(path, model, label_column="last").X, COUNTS)


def test_queries_laid_out_otherwise_are_still_read(tmp_path):
    model = model_of(read(save(tmp_path, "a.tsv", text(rows_of(Y, X), "\t"))))
    assert_array_equal(read(save(tmp_path, "q.csv", text(rows_of(X, Y))), model).labels, Y)
    indexed = read(save(tmp_path, "q.csv", text(rows_of(range(24), X))), model)
    assert (indexed.labels, indexed.ids[23]) == (None, "23")


def test_a_model_remembers_names_its_list_column_and_text_options(tmp_path):
    frame = pd.DataFrame({"key": COUNTS[:, 0], "kind": Y, "label": ZONES, "a": X.tolist(), "b": (-X).tolist()})
    frame.to_parquet(path := tmp_path / "a.parquet")
    table = read(path, model_of(read(path, columns=("b",), label_column="kind", id_column="key")))
    assert_array_equal(table.X, -X)
    assert_array_equal(table.labels, Y)
    assert_array_equal(table.ids, COUNTS[:, 0])
    path = save(tmp_path, "a.csv", text([["a", "b", "label"], ["1,234", 7, "пшеница"]], "\t").encode("cp1251"))
    table = read(path, model_of(read(path, decimal=",", encoding="cp1251")))
    assert (table.X[0, 0], table.labels[0]) == (1.234, "пшеница")
    path = save(tmp_path, "a.csv", text([[10, 20, 30, 40, 50, 60], *rows_of(X.astype(int), Y)]))
    assert len(read(path, model_of(read(path, header=False, label_column="last"))).X) == 25


def test_coordinates_beside_unit_embeddings_are_warned_about():
    unit = RNG.normal(size=(200, 16))
    unit /= np.linalg.norm(unit, axis=1, keepdims=True)
    names = ("lon", "lat", *map(str, range(16)))
    table = Table(np.hstack([RNG.uniform(-1, 1, (200, 2)) * [90, 40], unit]), feature_names=names)
    assert swamping_warning(table).startswith("'lon', 'lat' make up 100.0% of the distance")
    assert swamping_warning(Table(unit)) is None
    with_year = Table(np.hstack([unit, np.full((200, 1), 2024)]))
    assert swamping_warning(with_year) is None
    assert swamping_warning(with_year, centred=False).startswith("'value 17' makes up")


def test_queries_on_another_scale_are_warned_about():
    model = Expectation((5,), typical_norm=80)
    assert scale_warning(Table(X), model) is None
    assert "same units" in scale_warning(Table(X / 10_000), model)
