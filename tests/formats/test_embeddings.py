"""Embeddings as their tools save them: in one cell, as JSON Lines, as Spark's vectors and as named tensors."""

import json
import sys

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from prosknn.formats.text import decoding
from tests.formats.samples import NAMES, WORDS, X, Y, model_of, read, refusal, save

WIDE = np.random.default_rng(0).normal(size=(24, 300))
PRINTED = {
    "json": lambda row: json.dumps(row.tolist()),
    "tight": lambda row: json.dumps(row.tolist(), separators=",:"),
    "numpy": str,
    "repr": lambda row: repr(row.astype(np.float32)),
    "scalars": lambda row: str(list(row)),
    "one row": lambda row: str(row[None]),
    "torch": lambda row: f"tensor({row.tolist()}, device='cuda:0')",
}


@pytest.mark.parametrize("way", PRINTED)
@pytest.mark.parametrize(("delimiter", "header"), [(",", True), (";", True), ("\t", False)])
def test_a_vector_in_one_cell_is_read(tmp_path, way, delimiter, header):
    frame = pd.DataFrame({"text": [f"see [{row}], or not" for row in range(24)], "label": WORDS})
    frame.assign(vector=list(map(PRINTED[way], WIDE))).to_csv(
        tmp_path / "a.csv", sep=delimiter, header=header, index=False
    )
    table = read(tmp_path / "a.csv")
    assert_allclose(table.X, WIDE, atol=1e-6)
    assert_array_equal(table.labels, WORDS)


def test_a_cell_may_hold_channels_and_gaps(tmp_path):
    path = save(tmp_path, "a.csv", 'label,series\na,"[[1, NaN, 3], [4, 5, 6]]"\nb,"[[0 0 0]\n [1 1 1]]"\n')
    assert read(path, missing="interpolate").X.tolist() == [[[1, 2, 3], [4, 5, 6]], [[0, 0, 0], [1, 1, 1]]]


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        (str(np.zeros(2000)), "line 4, column 'v' was cut short with ..."),
        ("[1, 2", "line 4, column 'v' holds '[1, 2', which is not a list"),
        ("[1, x]", "line 4, column 'v' holds 'x'"),
        ("[]", "no values"),
        ("[1, 2, 3]", "row 3 has 3 values, but row 1 has 2"),
    ],
)
def test_a_damaged_cell_is_refused(tmp_path, cell, cause):
    assert cause in refusal(save(tmp_path, "a.csv", f'label,v\na,"[1, 2]"\nb,"[3, 4]"\nc,"{cell}"\n'))


def test_vectors_that_numpy_cut_short_are_refused(tmp_path):
    pd.DataFrame({"label": Y, "embedding": list(np.tile(WIDE, 5))}).to_csv(tmp_path / "a.csv")
    assert "line 2, column 'embedding' was cut short" in refusal(tmp_path / "a.csv")


def test_a_short_list_beside_many_numbers_must_be_settled(tmp_path):
    pd.DataFrame(X, columns=NAMES).assign(box="[1, 2]", label=Y).to_csv(path := tmp_path / "a.csv", index=False)
    assert "the lists in column 'box', or 'a', 'b'" in refusal(path)
    assert_array_equal(read(path, model_of(read(path, columns=("a:e",)))).X, X)


def test_json_lines_may_vary_from_line_to_line(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 40)
    lines = [
        '{"id": 1, "v": [null, 2], "label": "2024-05-01", "about": {"a": 1}}',
        "",
        '{"label": " 2024-06-01 ", "v": [0.5, 1e3], "id": "b", "more": "x \\" y"}',
    ]
    table = read(save(tmp_path, "a.json", "\n".join(lines)), missing="interpolate")
    assert table.X.tolist() == [[2, 2], [0.5, 1000]]
    assert (table.labels.tolist(), table.ids[:].tolist()) == (["2024-05-01", "2024-06-01"], ["1", "b"])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('[{"v": [1], "label": 1}]', "is not JSON Lines"),
        ('{"v": [1], "label": 1}\n{"v": [1], "lab', "line 2, "),
        ('{"v": [1], "label": 1}\n{"label": 2}\n', "row 2 holds a series with no values"),
        ('{"v": [1], "label": 1}\n{"v": "x", "label": 2}\n', "one type"),
        ('{"v": [ ' * 100_000 + "1" + "]}" * 100_000, "line 1, "),
    ],
    ids=range(5),
)
def test_damaged_json_lines_are_refused(tmp_path, content, cause):
    assert cause in refusal(save(tmp_path, "a.jsonl", content))


def test_sparks_dense_and_sparse_vectors_are_read(tmp_path):
    kind = pa.struct(
        {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
    )

    def saved(*vectors):
        pq.write_table(pa.table({"features": pa.array(vectors, kind), "label": [1.0, 0.0]}), tmp_path / "a.parquet")
        return tmp_path / "a.parquet"

    dense = (1, None, None, [1, 2, 3])
    assert read(saved(dense, dense)).X.tolist() == [[1, 2, 3], [1, 2, 3]]
    assert read(saved((0, 3, [2], [5]), dense)).X.tolist() == [[0, 0, 5], [1, 2, 3]]
    for bad in ((0, 3, [3], [5]), (0, 3, [-1], [5]), (0, 3, [0, 1], [5]), None):
        assert "row 2 holds no valid Spark vector" in refusal(saved(dense, bad))


def test_arrays_are_found_by_their_usual_names_or_else_asked_for(tmp_path):
    np.savez(path := tmp_path / "a.npz", features=X, labels=Y, logits=X[:, :3], texts=np.array([None] * 24))
    assert_array_equal(read(path).X, X)
    np.savez(path, X_train=X, y_train=Y, X_test=X[:3])
    assert "could be 'X_train', 'X_test'. Choose one with --columns" in refusal(path)
    assert "it has 'y_train'" in refusal(path, columns=("X_train",))
    assert_array_equal(read(path, model_of(read(path, columns=("X_train",), label_column="y_train"))).labels, Y)


def test_bfloat16_is_read_from_safetensors_and_numpy_files(tmp_path):
    bits = np.array([[0x3F80, 0xC020], [0x3E20, 0x7E80]], "<u2")
    header = json.dumps({"e": {"dtype": "BF16", "shape": [2, 2], "data_offsets": [0, 8]}}).encode()
    save(tmp_path, "a.safetensors", len(header).to_bytes(8, "little") + header + bits.tobytes())
    np.save(tmp_path / "a.npy", bits.view("V2"))
    for name in ("a.safetensors", "a.npy"):
        assert read(tmp_path / name, labelled=False).X.tolist() == [[1, -2.5], [0.15625, 2.0**126]]


def test_hdf5_gives_text_and_never_reads_other_files(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["vectors"], file["labels"], file["ids"] = X, WORDS.tolist(), np.char.encode(WORDS)
        file["linked"] = h5py.ExternalLink("other.h5", "X")
        file.create_dataset("outside", (24, 2), "u1", external=str(save(tmp_path, "other", bytes(48))))
    table = read(path)
    assert_array_equal(table.labels, WORDS)
    assert_array_equal(table.ids, WORDS)
    assert "other files" in refusal(path, columns=("outside",))
    assert "is no column" in refusal(path, columns=("linked",))


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [("a.h5", "h5py", "tensors"), ("a.safetensors", "safetensors", "tensors"), ("a.tif", "rasterio", "geo")],
)
def test_a_missing_library_is_named_with_its_install(tmp_path, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert f"pip install 'prosknn[{extra}]'" in refusal(save(tmp_path, name, "x"), labelled=False)
