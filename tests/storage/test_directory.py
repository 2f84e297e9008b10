import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from prosknn import ProgressiveKNNClassifier, ProsknnError, load
from prosknn.classifier.model import Model
from prosknn.evaluation.generators import cbf
from prosknn.storage import directory

X, Y = cbf(1200)
Q, _ = cbf(200, seed=1)


@pytest.fixture(scope="module")
def fitted():
    return ProgressiveKNNClassifier(3, risk=0.1, znorm=True, leaf_size=64, random_state=0).fit(X, Y)


@pytest.fixture
def saved(fitted, tmp_path):
    fitted.save(tmp_path / "model")
    return tmp_path / "model"


def test_a_loaded_model_is_the_saved_one(fitted, saved):
    loaded = load(str(saved))
    assert loaded.get_params() == fitted.get_params()
    ours, theirs = loaded.classify(Q, certify=False), fitted.classify(Q, certify=False)
    np.testing.assert_array_equal(ours.probability, theirs.probability)
    assert ours.certificate == theirs.certificate


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux's list of mappings")
def test_the_rows_are_memory_mapped(saved):
    loaded = load(saved)
    assert str(saved / "values.npy") in Path("/proc/self/maps").read_text()
    assert loaded.n_samples_fit_ == len(X)


@pytest.mark.parametrize(
    "labels",
    [np.array(["é", "007", "NA"]), np.array(["b", "a", ""], object), np.int8([-1, -5, 0]), [True, False, True]],
)
def test_labels_come_back_as_given(labels, tmp_path):
    ProgressiveKNNClassifier(1).fit(X[:3], labels).save(tmp_path / "model")
    predicted = load(tmp_path / "model").predict(X[:3])
    assert (predicted.tolist(), predicted.dtype) == (list(labels), np.asarray(labels).dtype)


def test_feature_names_are_saved(tmp_path):
    ProgressiveKNNClassifier(1).fit(pd.DataFrame(X[:9, :2], columns=["b", "a"]), Y[:9]).save(tmp_path / "model")
    assert load(tmp_path / "model").feature_names_in_.tolist() == ["b", "a"]


def test_a_model_can_be_saved_over_the_files_it_is_using(saved):
    loaded = load(saved)
    expected = loaded.predict(Q)
    loaded.save(saved)
    assert (loaded.predict(Q) == expected).all()
    assert (load(saved).predict(Q) == expected).all()
    assert list(saved.parent.iterdir()) == [saved]


def test_saving_never_replaces_what_is_not_a_model(fitted, saved):
    (saved / "notes.txt").write_text("mine")
    for target in (saved, saved / "notes.txt", saved.parent):
        with pytest.raises(ProsknnError, match="left alone"):
            fitted.save(target)
    assert (saved / "notes.txt").read_text() == "mine"


def test_an_interrupted_save_leaves_the_old_model_whole(fitted, saved, monkeypatch):
    before, write_array = directory.fingerprint(saved), directory._write_array

    def interrupted(path, array):
        if path.name == "values.npy":
            raise KeyboardInterrupt
        return write_array(path, array)

    monkeypatch.setattr(directory, "_write_array", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ProgressiveKNNClassifier(1).fit(X[:5], Y[:5]).save(saved)
    assert directory.fingerprint(saved) == before
    assert Model.load(saved, verify=True).n_rows == len(X)
    assert list(saved.parent.iterdir()) == [saved]


DAMAGE = {
    "missing": lambda path: path.unlink(),
    "empty": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "last byte": lambda path: path.write_bytes(path.read_bytes()[:-1] + b"\xa7"),
    "header": lambda path: path.write_bytes(path.read_bytes().replace(b"{", b"(", 1)),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_to_any_file_is_refused(saved, damage):
    for path in sorted(saved.iterdir()):
        whole = path.read_bytes()
        DAMAGE[damage](path)
        with pytest.raises(ProsknnError, match=path.name):
            load(saved)
        path.write_bytes(whole)


def test_verifying_finds_damage_in_arrays_too_large_to_check_at_every_load(saved, monkeypatch):
    monkeypatch.setattr(directory, "_ALWAYS_VERIFIED_BYTES", 1000)
    DAMAGE["last byte"](saved / "values.npy")
    Model.load(saved)
    with pytest.raises(ProsknnError, match=r"values\.npy does not match its checksum"):
        Model.load(saved, verify=True)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("leaf_starts", lambda starts: starts * 2),
        ("leaf_starts", lambda starts: starts[::-1]),
        ("ids", lambda ids: ids + 1),
        ("ids", lambda ids: ids // 2),
        ("labels", lambda labels: labels - 1),
        ("labels", lambda labels: labels + 1),
        ("tiles", lambda tiles: tiles[:-1]),
        ("values", lambda values: values[:, 1:]),
        ("origins", lambda origins: origins.astype(float)),
        ("index_centre", lambda centres: centres[1:]),
        ("index_spread", lambda spreads: spreads[1:]),
        ("rule_precisions", lambda precisions: precisions * 0),
        ("rule_moments", lambda moments: moments * 2),
        ("rule_intercepts", lambda intercepts: intercepts[:, 1:]),
    ],
)
def test_sizes_and_offsets_are_checked_even_when_the_checksums_agree(fitted, tmp_path, name, change):
    stored = fitted._model.stored()
    stored.arrays[name] = change(stored.arrays[name])
    directory.write(tmp_path / "model", stored)
    with pytest.raises(ProsknnError, match="is damaged"):
        load(tmp_path / "model")


def test_a_pickled_array_is_never_opened(saved):
    np.save(saved / "classes.npy", np.array([{}, {}, {}]), allow_pickle=True)
    with pytest.raises(ProsknnError, match=r"classes\.npy"):
        load(saved)


def test_a_newer_format_asks_for_an_upgrade(saved):
    manifest = json.loads((saved / "manifest.json").read_text())
    (saved / "manifest.json").write_text(json.dumps(manifest | {"format_version": directory.FORMAT_VERSION + 1}))
    with pytest.raises(ProsknnError, match=r"newer release.*Upgrade"):
        load(saved)


def test_a_missing_model_is_named(saved):
    shutil.rmtree(saved)
    with pytest.raises(ProsknnError, match="no model at"):
        load(saved)
