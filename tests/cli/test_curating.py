"""Ids in a model, `evaluate` for accuracy and with no queries, and `remove`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.neighbors import KNeighborsClassifier

from prosknn import Client, load
from tests import naive

RNG = np.random.default_rng(0)
Y = RNG.choice(8, 360, p=np.arange(1, 9) / 36)
ROWS = (RNG.normal(size=(8, 4))[Y] * 1.5 + RNG.normal(size=(360, 4))).round(5)
X, Q = ROWS[:300], ROWS[300:]
IDS = np.array(["=1+1", "007", "a, b", "é", *(f"plot-{row}" for row in range(4, 300))], object)


def write(name, rows, labels, ids=None):
    table = pd.DataFrame(rows, columns=list("abcd")).assign(label=labels, **({} if ids is None else {"id": ids}))
    (table.to_csv if name.endswith(".csv") else table.to_parquet)(name, index=False)


@pytest.fixture
def fitted(prosknn):
    write("train.csv", X, Y[:300], IDS)
    write("queries.csv", Q, Y[300:])
    prosknn("fit", "train.csv", "-k", 3, "--leaf-size", 40, "--out", "model")
    return prosknn


def left():
    return np.flatnonzero(load("model").kneighbors_graph().sum(1)).tolist()


@pytest.mark.parametrize("ids", [IDS, np.arange(300)[::-1] + 1000], ids=["text", "numbers"])
def test_neighbours_are_named_by_their_ids_beside_their_numbers(prosknn, ids):
    write("train.parquet", X, Y[:300], ids)
    write("queries.csv", X[:20], Y[:20])
    prosknn("fit", "train.parquet", "-k", 3, "--out", "model")
    nearest = naive.kneighbors(X, X[:20], 3)[1]
    prosknn("classify", "model", "queries.csv", "--neighbours", "--out", "labels.parquet")
    prosknn("search", "model", "queries.csv", "--out", "found.parquet")
    with Client("", "store") as client:
        job = client.submit("model", "queries.csv", neighbours=True, chunk_size=7, out="job.parquet")
        np.testing.assert_array_equal(client.results(job).neighbour_ids, ids[nearest])
    for table in map(pd.read_parquet, ("labels.parquet", "job.parquet")):
        assert table["neighbour_2"].tolist() == nearest[:, 1].tolist()
        assert table["neighbour_id_2"].tolist() == ids[nearest[:, 1]].tolist()
    assert pd.read_parquet("found.parquet")["neighbour_id"].tolist() == ids[nearest].ravel().tolist()


def test_added_rows_keep_their_ids_or_have_none(fitted):
    write("numbered.csv", Q[:20], Y[300:320], np.arange(20) + 500)
    write("nameless.csv", Q[20:], Y[320:])
    fitted("add", "model", "nameless.csv")
    fitted("add", "model", "numbered.csv")
    found = fitted("search", "model", "queries.csv", "-k", 1).rows
    assert [row["neighbour_id"] for row in found] == [str(500 + row) for row in range(20)] + [""] * 40


@pytest.mark.parametrize(
    "text",
    [
        "=1+1\n007\na, b\né\n",
        '\ufeffID\r\n\'=1+1\r\n007\r\n"a, b"\r\né\r\n\r\n',
        "why;id\nx;=1+1\ny;007\n;a, b\n;é\n;é",
        "row_number\n3\n2.0\n1\n0\n",
    ],
)
def test_rows_are_removed_by_id_or_number_and_their_ids_with_them(fitted, text):
    Path("list.csv").write_text(text, newline="")
    assert "Removed 4 rows." in fitted("remove", "model", "--ids", "list.csv").err
    assert left() == list(range(4, 300))
    assert not any(b"a, b" in path.read_bytes() for path in Path("model").glob("row_id*"))
    assert fitted("search", "model", "train.csv", "-k", 1).rows[9]["neighbour_id"] == "plot-9"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("plot-5\nplot-5000\n", "no row with the id 'plot-5000'"),
        ("7\n", "no row with the id '7'"),
        ("name,why\nplot-5,x\n", "--id-column"),
        ("id,row_number\nplot-5,6\n", "in this model that row is 'plot-6'"),
        ("row_number\n5\n300\n", "no row 300"),
        ("row_number\nplot-5\n", "'plot-5' is not a row number"),
        ("id,why\nplot-5\n", "line 2 has 1 cell instead of 2"),
        ("id,why\n,x\n", "no row with the id ''"),
        ("row_number\n" + "\n".join(map(str, range(298))), "leave 2 of 300 rows, and k is 3"),
    ],
)
def test_a_list_is_refused_whole(fitted, text, message):
    Path("list.csv").write_text(text)
    before = Path("model/manifest.json").read_bytes()
    assert message in fitted("remove", "model", "--ids", "list.csv", fails=True).code
    assert Path("model/manifest.json").read_bytes() == before


def test_an_id_of_several_rows_removes_them_only_when_asked(prosknn):
    write("train.csv", X, Y[:300], np.arange(300) // 3)
    prosknn("fit", "train.csv", "--out", "whole")
    np.save("list.npy", [0, 99])
    assert "3 rows have the id '0'" in prosknn("remove", "whole", "--ids", "list.npy", fails=True).code
    prosknn("remove", "whole", "--ids", "list.npy", "--all-matches", "--out", "model")
    assert left() == list(range(3, 297))
    assert load("whole").n_samples_fit_ == 300


@pytest.mark.parametrize("ids", [IDS, None], ids=["ids", "no ids"])
@pytest.mark.parametrize("name", ["doubts.csv", "doubts.tsv.gz", "doubts.jsonl", "doubts.parquet"])
def test_leave_one_out_lists_the_most_contradicted_in_a_file_that_remove_takes(prosknn, ids, name):
    write("train.csv", X, Y[:300], ids)
    prosknn("fit", "train.csv", "-k", 7, "--weights", "distance", "--out", "model")
    summary = json.loads(prosknn("evaluate", "model", "--json", "--out", name).out)
    shares, wider = (KNeighborsClassifier(k, weights="distance").fit(X, Y[:300]).predict_proba(None) for k in (7, 21))
    right = shares.argmax(1) == Y[:300]
    worst = sorted(range(300), key=lambda row: (shares[row, Y[row]], wider[row, Y[row]], -shares[row].max()))[:9]
    assert summary["accuracy"][0]["top_1"] == pytest.approx(right.mean())
    assert {row["label"]: row["accuracy"] for row in summary["classes"]} == pytest.approx(
        {label: right[Y[:300] == label].mean() for label in range(8)}
    )
    assert [row["row_number"] for row in summary["contradicted"]] == worst
    prosknn("remove", "model", "--ids", name)
    assert left() == sorted(set(range(300)) - set(worst))
    assert "Leave-one-out on 291 reference rows" in prosknn("evaluate", "model").out


def test_accuracy_for_several_k_is_that_of_the_softmax_protocol(prosknn):
    write("train.csv", X, Y[:300])
    truth = np.r_[Y[300:-2], 99, 99]  # a class that the model lacks
    write("queries.csv", Q, truth)
    prosknn("fit", "train.csv", "--metric", "cosine", "--weights", "softmax", "--temperature", 0.5, "--out", "model")
    rows = json.loads(prosknn("evaluate", "model", "queries.csv", "-k", "10,100", "-k", 2, "--json").out)["accuracy"]
    for row, k in zip(rows, (2, 10, 100), strict=True):
        shares = naive.vote_shares(X, Y[:300], Q, k, "softmax", 0.5, metric="cosine")
        five = [[label for label in np.argsort(-share)[:5] if share[label]] for share in shares]
        balanced = np.mean([np.mean(shares.argmax(1)[truth == label] == label) for label in set(truth)])
        top_5 = np.mean([label in labels for label, labels in zip(truth, five, strict=True)])
        assert row == pytest.approx(
            {"k": k, "top_1": np.mean(shares.argmax(1) == truth), "top_5": top_5, "balanced": balanced}
        )
    assert f"{rows[1]['top_5']:.2%}" in prosknn("evaluate", "model", "queries.csv", "-k", 10).out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("evaluate", "model", "-k", "10;20"), "-k takes whole numbers"),
        (("evaluate", "model", "-k", 300), "k is 300, but there are only 299"),
        (("evaluate", "model", "--risk", 0.1), "need a file of queries"),
        (("evaluate", "model", "queries.csv", "--out", "x.csv"), "Leave out the queries"),
        (("evaluate", "model", "queries.csv", "-k", 3, "--label-column", "none"), "have no labels"),
        (("evaluate", "model", "--out", "model/x.csv"), "an input of this command"),
        (("fit", "train.csv", "--temperature", 1, "--out", "other"), "Add --weights softmax"),
        (("remove", "model", "--ids", "absent.txt"), "absent.txt: No such file"),
    ],
)
def test_options_that_cannot_work_are_refused(fitted, arguments, message):
    assert message in fitted(*arguments, fails=True).code


def test_swapped_labels_are_among_the_most_contradicted(prosknn, real_data):
    with np.load(real_data / "intents_train.npz") as train:
        rows, (classes, labels) = train["X"], np.unique(train["y"], return_inverse=True)
    rng = np.random.default_rng(0)
    swapped = rng.choice(len(rows), len(rows) // 50, replace=False)
    labels[swapped] = (labels[swapped] + rng.integers(1, len(classes), len(swapped))) % len(classes)
    np.savez("train.npz", X=rows, y=labels)
    prosknn("fit", "train.npz", "-k", 10, "--metric", "cosine", "--out", "model")
    listed = [int(row["row_number"]) for row in prosknn("evaluate", "model", "--out", "-").rows]
    assert len(listed) == 0.03 * len(rows)
    assert np.isin(swapped, listed).mean() >= 0.8
