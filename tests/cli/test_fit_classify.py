"""`fit`, `add`, `classify` and `info`, driven as a user drives them."""

import json
import os
import pty
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from prosknn import ProgressiveIndex, ProgressiveKNNClassifier
from prosknn.classifier.model import Model
from prosknn.cli import classify
from prosknn.evaluation.generators import cbf
from prosknn.formats import spool
from prosknn.index import building
from prosknn.settings import INDEXES
from tests import naive
from tests.cli.disk import files_limited_to, snapshot
from tests.formats.samples import NAMES, UCR, WORDS, X, Y, every_format, rows_of, save, text
from tests.support import ROOT, run_python


def blobs(rows, seed):
    rng = np.random.default_rng(seed)
    labels = rng.integers(3, size=rows)
    return (rng.normal(size=(rows, 6)) + 2 * np.eye(6)[labels]).astype(np.float32), labels


@pytest.fixture
def fitted(prosknn):
    """`model`, fitted on `train.npz`, and `queries.npz`."""
    train, queries = blobs(1500, 0), blobs(300, 1)
    np.savez("train.npz", X=train[0], y=train[1])
    np.savez("queries.npz", X=queries[0], y=queries[1])
    prosknn("fit", "train.npz", "--out", "model", "--leaf-size", 64, "--seed", 0)
    return SimpleNamespace(X=train[0], y=train[1], Q=queries[0], truth=queries[1])


def labels_of(result):
    return [row["label"] for row in result.rows]


def exact_labels(X, y, Q, k=5, **options):
    return list(map(str, naive.predict(X, y, Q, k, **options)))


def test_every_format_gives_the_same_model(prosknn, tmp_path):
    models = set()
    for path, options in every_format(tmp_path).items():
        prosknn("fit", path, "--out", "model", "--seed", 0, *(f"--{name}={value}" for name, value in options.items()))
        arrays = json.loads((tmp_path / "model/manifest.json").read_text())["model"]["arrays"]
        models.add(json.dumps(arrays))
    assert len(models) == 1


def test_exact_labels_and_the_summary(prosknn, fitted):
    result = prosknn("classify", "model", "queries.npz", "--risk", 0)
    assert result.out.startswith("id,label,probability,exact,leaves_visited\n0,")
    assert labels_of(result) == exact_labels(fitted.X, fitted.y, fitted.Q)
    right = sum(np.array(labels_of(result), int) == fitted.truth)
    for fact in ("Classified 300 rows in", "% of the model's rows", "exact k-NN label", f"({right} of 300)"):
        assert fact in result.err


def test_the_stored_rule_is_an_estimate_until_it_is_calibrated_on_queries(prosknn, fitted):
    command = ("classify", "model", "queries.npz", "--risk", 0.1, "--confidence", 0.9, "--no-certify")
    said = prosknn(*command).err
    assert "An estimate, not a bound: at most 10%" in said
    assert "That bounds" not in said
    prosknn("calibrate", "model", "queries.npz")
    result = prosknn(*command)
    assert "With 90% confidence, at most 10%" in result.err
    assert "not accuracy" in result.err
    assert "Run prosknn calibrate again" in prosknn("add", "model", "queries.npz").err
    assert "False" in {row["exact"] for row in result.rows}


def test_a_rare_class_is_warned_about_unless_it_is_protected(prosknn, fitted):
    np.savez("rare.npz", X=fitted.X, y=np.where(fitted.X[:, 5] > 2, 9, fitted.y))
    for options, said in (([], "Warning: class 9"), (["--protect", 9], "No label of class 9")):
        prosknn("fit", "rare.npz", "--out", "model", "--leaf-size", 64, "--seed", 0, *options)
        assert said in prosknn("classify", "model", "queries.npz", "--no-certify").err


def test_settings_reach_the_model(prosknn, fitted):
    options = ["-k", 3, "--metric", "cosine", "--znorm", "--weights", "distance", "--risk", 0, "--confidence", 0.9]
    prosknn("fit", "train.npz", "--out", "model", *options, "--threads", 1, "--device", "cpu")
    facts = json.loads(prosknn("info", "model", "--json").out)
    wanted = {"rows": 1500, "k": 3, "metric": "cosine", "znorm": True, "weights": "distance", "confidence": 0.9}
    assert wanted.items() <= facts.items()
    exact = exact_labels(fitted.X, fitted.y, fitted.Q, 3, metric="cosine", normalise=True, weights="distance")
    assert labels_of(prosknn("classify", "model", "queries.npz")) == exact


@pytest.mark.parametrize(("window", "radius"), [("1", 1), ("+1", 1), ("1.0", 4), ("0.3", 2)])
def test_a_whole_window_is_steps_and_a_decimal_is_a_share(prosknn, tmp_path, window, radius):
    prosknn("fit", save(tmp_path, "a.tsv", UCR), "--out", "model", "--metric", "dtw", "--window", window)
    assert json.loads(prosknn("info", "model", "--json").out)["radius"] == radius


def test_shares_and_neighbours_are_those_behind_each_label(prosknn, fitted):
    prosknn("classify", "model", "queries.npz", "--risk", 0, "--shares", "--neighbours", "--out", "a.parquet")
    found = pd.read_parquet("a.parquet")
    distances, neighbours = naive.kneighbors(fitted.X, fitted.Q, 5)
    assert_array_equal(found.filter(like="neighbour_"), neighbours)
    assert_allclose(found.filter(like="distance_"), distances)
    assert_allclose(found["share_2"], (fitted.y[neighbours] == 2).mean(1))


def test_a_certified_batch_does_not_depend_on_its_chunks(prosknn, monkeypatch):
    rows, labels = cbf(30_000, 3.0, seed=0)
    np.savez("train.npz", X=rows[:20_000], y=labels[:20_000])
    np.save("many.npy", rows[20_000:])
    prosknn("fit", "train.npz", "--out", "model", "--seed", 0)
    whole = prosknn("classify", "model", "many.npy", "--seed", 1, "--risk", 0.1)
    assert "of this batch" in whole.err
    monkeypatch.setattr(classify, "ROWS_PER_THREAD", 3777)
    assert prosknn("classify", "model", "many.npy", "--seed", 1, "--risk", 0.1, "--threads", 1).rows == whole.rows


@pytest.mark.parametrize("index", INDEXES[1:])
def test_a_spooled_fit_gives_the_model_of_a_fit_in_memory(prosknn, fitted, monkeypatch, index):
    def fingerprint():
        prosknn("fit", "train.npz", "--out", "model", "--index", index, "--leaf-size", 64, "--seed", 0)
        return json.loads(prosknn("info", "model", "--json").out)["fingerprint"]

    in_memory = fingerprint()
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 100)
    monkeypatch.setattr(building, "_PRIVATE_BYTES", 100)
    assert fingerprint() == in_memory


def test_names_ids_and_text_survive_from_file_to_file(prosknn, tmp_path):
    labels = np.array(["=1+1", "-1", "007"])[Y - 1]
    train = save(tmp_path, "a.csv", text([[*NAMES, "kind"], *rows_of(X, labels)]))
    assert "labels from column 'kind'" in prosknn("fit", train, "-k", 1, "-o", "model", "--label-column", "kind").err
    queries = [["ID", *NAMES[::-1], "kind"], *rows_of(["@a", "<b>", "01"], X[:3, ::-1], labels[:3])]
    result = prosknn("classify", "model", save(tmp_path, "q.csv", text(queries)))
    assert [(row["id"], row["label"]) for row in result.rows] == [("'@a", "'=1+1"), ("<b>", "-1"), ("01", "007")]
    assert "100.00% (3 of 3)" in result.err


def test_labels_spelled_differently_in_two_files_are_one_class(prosknn, tmp_path):
    every_format(tmp_path)
    prosknn("fit", "ucr.txt", "-k", 1, "--out", "model")
    assert "100.00%" in prosknn("classify", "model", "ucr.tsv").err
    bare = prosknn("classify", "model", save(tmp_path, "bare.tsv", text(X.tolist(), "\t")))
    assert labels_of(bare) == list(map(str, Y))
    assert "Accuracy" not in bare.err


def test_the_model_remembers_gap_filling_and_resampling(prosknn, tmp_path):
    train = save(tmp_path, "a.tsv", "1\t0.5\tNaN\t2.5\n2\t2.5\t0.5\n")
    prosknn("fit", train, "-k", 1, "--out", "model", "--missing", "interpolate", "--resample", 4)
    assert "--missing interpolate --resample 4" in prosknn("info", "model").out
    result = prosknn("classify", "model", save(tmp_path, "q.csv", "2.5,?,?,?,0.5\n0.5,2.5\n"), "--neighbours")
    assert labels_of(result) == ["2", "1"]
    assert max(float(row["distance_1"]) for row in result.rows) < 1e-12


def test_the_model_remembers_how_its_file_was_read(prosknn, tmp_path):
    path = save(tmp_path, "a.csv", text(rows_of(np.arange(24) * 37 % 101, X, Y)))
    prosknn("fit", path, "-k", 1, "--out", "model", "--label-column", "last", "--id-column", "first")
    prosknn("add", "model", path)
    result = prosknn("classify", "model", path)
    assert "100.00% (24 of 24)" in result.err
    assert result.rows[1]["id"] == "37"


def test_crop_gives_the_published_error_rate(prosknn, real_data):
    prosknn("fit", real_data / "ucr/Crop_TRAIN.tsv", "-k", 1, "--znorm", "--out", "model")
    assert "71.17%" in prosknn("classify", "model", real_data / "ucr/Crop_TEST.tsv", "--risk", 0, "-o", "a.csv").err


def test_added_rows_and_classes_vote(prosknn, fitted, tmp_path):
    more, labels = blobs(400, 3)
    save(tmp_path, "more.tsv", text(rows_of((labels * 2).astype(float), more.astype(float)), "\t"))
    before = snapshot(tmp_path / "model")
    prosknn("add", "model", "more.tsv", "--out", "copy")
    assert snapshot(tmp_path / "model") == before
    assert "Added 400 rows and 1 new class." in prosknn("add", "model", "more.tsv").err
    exact = exact_labels(np.vstack([fitted.X, more]), np.r_[fitted.y, labels * 2], fitted.Q)
    for model in ("model", "copy"):
        assert labels_of(prosknn("classify", model, "queries.npz", "--risk", 0)) == exact


def test_a_text_class_can_join_numeric_ones(prosknn, tmp_path):
    prosknn("fit", save(tmp_path, "a.tsv", text(rows_of(Y * 5, X), "\t")), "-k", 1, "--out", "model")
    prosknn("add", "model", save(tmp_path, "b.csv", text(rows_of(["5.0", "other"], -X[:2]), "\t")), "--label-column", 0)
    queries = save(tmp_path, "q.csv", text([*X[:3].tolist(), *(-X[:2]).tolist()]))
    assert labels_of(prosknn("classify", "model", queries)) == ["5", "10", "15", "5", "other"]


def test_an_add_does_not_undo_a_change_made_meanwhile(prosknn, fitted, tmp_path, monkeypatch):
    prosknn("fit", "queries.npz", "--out", "other")
    grown = Model.grown

    def overtaken(*arguments, **options):
        Model.load("other").save("model")
        return grown(*arguments, **options)

    monkeypatch.setattr(Model, "grown", overtaken)
    assert "changed by another command" in prosknn("add", "model", "queries.npz", fails=True).code
    assert json.loads(prosknn("info", "model", "--json").out)["rows"] == 300


def test_info_describes_an_index_without_labels(prosknn):
    ProgressiveIndex().fit(X).save("index")
    facts = json.loads(prosknn("info", "index", "--json").out)
    assert facts["rows"] == 24
    assert "class_names" not in facts
    assert "5 values" in prosknn("info", "index").out


def test_classes_that_were_fitted_as_bytes_are_written_as_text(prosknn, tmp_path):
    ProgressiveKNNClassifier(1).fit(X, Y).save("model")
    replace(Model.load("model"), classes=np.array([b"a", b"b", b"c"])).save("model")
    result = prosknn("classify", "model", save(tmp_path, "q.csv", text(rows_of(["a", "b"], X[:2]))))
    assert labels_of(result) == ["a", "b"]
    assert "(2 of 2)" in result.err


def test_info_prints_users_text_without_escapes(prosknn, tmp_path):
    prosknn("fit", save(tmp_path, "a.csv", text(rows_of(np.char.add("\x1b[31m", WORDS), X))), "--out", "model")
    shown = prosknn("info", "model", "--verify").out
    assert r"'\x1b[31mCafé'" in shown
    assert "all match" in shown


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("fit empty.csv --out model", "empty.csv: the file is empty"),
        ("fit train.npz --out model -k 1501", "k is 1501"),
        ("fit train.npz --out model -k 1000000", "limit"),
        ("fit train.npz --out model --window wide", "--window"),
        ("fit train.npz --out model --metric taxi", "'euclidean'"),
        ("fit train.npz --out labels.csv", "left alone"),
        ("fit train.npz --out nowhere/model", "does not exist"),
        ("add model late.csv", "late.csv: there is no telling"),
        ("add model narrow.tsv", "narrow.tsv: "),
        ("add nothing train.npz", "no model at nothing"),
        ("classify model late.csv --out labels.csv", "late.csv: line 301 has 2 cells"),
        ("classify model late.csv", "late.csv: line 301 has 2 cells"),
        ("classify model narrow.tsv --out labels.csv", "narrow.tsv: "),
        ("classify model queries.npz --out labels.csv --risk 1", "risk"),
        ("classify model queries.npz --out labels.csv --device tpu", "device"),
        ("classify model late.csv --out late.csv", "input"),
        ("classify train.npz queries.npz --out labels.csv", "not a prosknn model"),
    ],
)
def test_bad_input_gives_one_line_and_changes_nothing(prosknn, tmp_path, command, cause):
    rows, labels = blobs(1500, 0)
    np.savez("train.npz", X=rows, y=labels)
    np.savez("queries.npz", X=rows[:50], y=labels[:50])
    prosknn("fit", "queries.npz", "--out", "model")
    late, narrow = text(rows[:300].tolist()) + "1,2\n", text(rows_of(Y - 1, X), "\t")
    for name, content in {"empty.csv": "", "late.csv": late, "narrow.tsv": narrow, "labels.csv": "earlier"}.items():
        save(tmp_path, name, content)
    before = snapshot(tmp_path)
    result = prosknn(*command.split(), fails=True)
    assert cause in result.code
    assert "\n" not in result.code
    assert (result.out, snapshot(tmp_path)) == ("", before)


def test_a_damaged_or_newer_model_is_never_searched(prosknn, fitted, tmp_path):
    def flip(content):
        return content[:-1] + bytes([content[-1] ^ 1])

    def from_the_future(content):
        return json.dumps(json.loads(content) | {"format_version": 99}).encode()

    cases = [(path.name, lambda content: content[:-3], "damaged") for path in (tmp_path / "model").iterdir()]
    for name, damage, cause in [*cases, ("values.npy", flip, "checksum"), ("manifest.json", from_the_future, "newer")]:
        shutil.copytree("model", "broken", dirs_exist_ok=True)
        save(tmp_path / "broken", name, damage((tmp_path / "model" / name).read_bytes()))
        others = ["add broken queries.npz", "info broken --verify"] if name in ("values.npy", "manifest.json") else []
        for command in ("classify broken queries.npz --out a.csv", *others):
            message = prosknn(*command.split(), fails=True).code
            assert cause in message
            assert "broken" in message
    assert not (tmp_path / "a.csv").exists()


WRITING_COMMANDS = ["fit queries.npz --out model", "add model queries.npz", "classify model queries.npz --out a.csv"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("command", WRITING_COMMANDS)
def test_a_signal_leaves_earlier_files_whole_and_no_draft(prosknn, fitted, tmp_path, monkeypatch, command, number):
    def interrupt(_descriptor):
        assert any(path.name.endswith(".tmp") for path in tmp_path.iterdir())
        assert signal.getsignal(number) != signal.SIG_DFL  # which would end the test run
        signal.raise_signal(number)

    save(tmp_path, "a.csv", "earlier")
    before = snapshot(tmp_path)
    monkeypatch.setattr(os, "fsync", interrupt)
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    try:
        assert prosknn(*command.split(), fails=True).code == 128 + number
    finally:
        signal.signal(signal.SIGINT, inherited)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("command", [*WRITING_COMMANDS, "classify model queries.npz --out a.parquet"])
def test_a_full_disk_leaves_earlier_files_whole_and_no_draft(prosknn, fitted, tmp_path, monkeypatch, command):
    prosknn(*command.split())
    before = snapshot(tmp_path)
    for spooled in (False, True):
        if spooled:
            monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 100)
        with files_limited_to(2000):
            message = prosknn(*command.split(), fails=True).code
        assert "File too large" in message
        assert ("temporary file" in message) == spooled
        assert snapshot(tmp_path) == before


def test_a_crash_during_add_leaves_the_old_model(prosknn, fitted, tmp_path):
    before = snapshot(tmp_path / "model")
    crash = "import os; from prosknn.cli import main; os.fsync = lambda _: os.kill(os.getpid(), 9); main()"
    assert run_python("-c", crash, "add", "model", "queries.npz", cwd=tmp_path).returncode == -9
    assert snapshot(tmp_path / "model") == before


def test_classify_draws_a_bar_on_a_terminal_and_imports_nothing_slow(prosknn, fitted, tmp_path):
    save(tmp_path, "q.csv", text(fitted.Q.tolist()))
    script = "import atexit, sys; from prosknn.cli import main; atexit.register(lambda: print(*sys.modules)); main()"
    screen, terminal = pty.openpty()
    with (
        (tmp_path / "modules").open("w") as modules,
        subprocess.Popen(
            [sys.executable, "-c", script, "classify", "model", "q.csv", "--out", "a.parquet"],
            env={**os.environ, "PYTHONPATH": str(ROOT), "TERM": "xterm"},
            stdout=modules,
            stderr=terminal,
        ) as process,
    ):
        os.close(terminal)
        shown = b""
        with (
            suppress(OSError),
            os.fdopen(screen, "rb", buffering=0) as file,
        ):  # Linux reports a closed terminal as an error
            while block := file.read(4096):
                shown += block
    assert process.returncode == 0, shown
    assert b"Classifying" in shown
    assert not {"pandas", "sklearn", "statsmodels", "matplotlib"} & set((tmp_path / "modules").read_text().split())
