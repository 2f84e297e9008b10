"""`prosknn search` and `prosknn evaluate`."""

import contextlib
import io
import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from prosknn import ProgressiveKNNClassifier, ProsknnError
from prosknn.cli import search
from prosknn.cli.app import app
from prosknn.estimators import certification
from prosknn.evaluation.measures import class_agreement, reliability
from tests.support import ROOT

MARKUP = "<b>[red]&\x1b[2J"


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, classifier, index, data):
    folder = tmp_path_factory.mktemp("commands")
    classifier.save(folder / "model")
    index.save(folder / "index")
    np.savez(folder / "queries.npz", X=data[2], y=data[3])
    np.save(folder / "few.npy", data[2][:20])
    marked = np.where(data[1] == "bell", MARKUP, data[1])
    ProgressiveKNNClassifier(3, leaf_size=48, random_state=0).fit(data[0][:600], marked[:600]).save(
        folder / "<i>marked"
    )
    return folder


@pytest.mark.parametrize(("saved", "k"), [("model", 5), ("index", 10)])
def test_search_lists_the_exact_neighbours_for_the_saved_k(folder, data, truth, saved, k):
    table = pd.read_csv(io.StringIO(run("search", folder / saved, folder / "few.npy").stdout))
    assert table["neighbour"].tolist() == truth[1][:20, :k].ravel().tolist()
    np.testing.assert_allclose(table["distance"], truth[0][:20, :k].ravel())
    assert table[["id", "rank"]].values.tolist() == [[row, rank + 1] for row in range(20) for rank in range(k)]
    if saved == "model":
        assert table["label"].tolist() == data[1][table["neighbour"]].tolist()
    else:
        assert "label" not in table


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--risk", 0.1], "10% of these queries miss"),
        (["--stop", "time", "--no-certify"], "5% of queries miss"),
        (["--epsilon", 0.01], "over 1% farther"),
    ],
)
def test_search_stops_early_on_a_classifier_whatever_the_chunks(folder, truth, monkeypatch, options, words):
    monkeypatch.setattr(certification, "FIT_COST", 0)
    command = ("search", folder / "model", folder / "queries.npz", "-k", 2, *options)
    whole = run(*command)
    rows = pd.read_csv(io.StringIO(whole.stdout))["neighbour"].to_numpy().reshape(-1, 2)
    assert 0.85 < (rows == truth[1][:, :2]).all(1).mean() < 1
    assert words in whole.stderr
    monkeypatch.setattr(search, "_MOST_RESULT_ROWS", 1400)
    assert run(*command).stdout == whole.stdout


def test_watch_prints_plain_lines_when_there_is_no_terminal(folder, truth):
    result = run("search", folder / "model", folder / "queries.npz", "--watch", "--row", 7)
    assert pd.read_csv(io.StringIO(result.stdout))["neighbour"].tolist() == truth[1][7, :5].tolist()
    assert "on 2,999 other queries" in result.stderr
    assert len(re.findall(r"\d to \d.*%\n", result.stderr)) > 5
    assert "Proven exact" in result.stderr
    assert "\x1b" not in result.stderr


def test_watch_draws_on_a_terminal_and_keeps_labels_as_text(folder):
    pty = pytest.importorskip("pty")
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "prosknn", "search", folder / "<i>marked", folder / "few.npy", "--watch"]
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "TERM": "xterm", "COLUMNS": "80", "LINES": "30"}
    options = ["--pause", "0", "-k", "40"]
    with subprocess.Popen(command + options, stdout=subprocess.DEVNULL, stderr=theirs, env=environment) as process:
        os.close(theirs)
        shown = b""
        with (
            os.fdopen(ours, "rb", 0) as terminal,
            contextlib.suppress(OSError),
        ):  # how Linux says that the other end closed
            while more := terminal.read(4096):
                shown += more
    assert process.returncode == 0, shown[-2000:].decode()
    assert shown.count(b"time bound") > 3
    assert rb"<b>[red]&\x1b[2J" in shown
    assert b"\x1b[2J" not in shown


@pytest.mark.parametrize(
    ("command", "saved", "options", "words"),
    [
        ("search", "model", ["-k", 5000], "only 4000 reference rows"),
        ("search", "model", ["--risk", 5], "risk must be"),
        ("search", "model", ["--stop", "time", "--epsilon", 0.1], "belongs to --stop error"),
        ("search", "model", ["--row", 1], "Add --watch"),
        ("search", "model", ["--watch", "--row", 20], "has 20 rows"),
        ("search", "model", ["--watch", "--pause", "nan"], "--pause must be"),
        ("evaluate", "index", [], "without labels"),
        ("evaluate", "model", ["--risk", 0], "above 0"),
        ("evaluate", "model", ["--report", "report.csv"], "such as report.html"),
        ("evaluate", "model", ["--report", "missing/report.html"], "does not exist"),
    ],
)
def test_bad_options_are_refused_in_plain_words(folder, command, saved, options, words):
    with pytest.raises(ProsknnError, match=words):
        run(command, folder / saved, folder / "few.npy", *options)


def test_evaluate_reports_what_the_classifier_does(folder, classifier, data, truth):
    facts = json.loads(run("evaluate", folder / "model", folder / "queries.npz", "--json", "--risk", 0.03).stdout)
    exact = classifier.classes_[(data[1][truth[1][:, :5], None] == classifier.classes_).sum(1).argmax(1)]
    assert facts["exact"]["accuracy"] == np.mean(exact == data[3])
    levels = {(level["rule"], level["risk"]): level for level in facts["levels"]}
    assert len(levels) == 14
    for (rule, risk), level in levels.items():
        result = classifier.classify(data[2], risk, certify=rule == "certified")
        assert level["agreement"] == np.mean(result.labels == exact)
        assert level["accuracy_ratio"] == pytest.approx(np.mean(result.labels == data[3]) / np.mean(exact == data[3]))
        assert level["share_scanned"] == pytest.approx(result.rows_scanned.mean() / 4000)
    assert facts["focus"]["risk"] == 0.03
    assert {row["label"]: row["queries"] for row in facts["classes"]} == dict(pd.Series(exact).value_counts())
    assert sum(row["queries"] for row in facts["stopped"]) == 3000
    assert facts["warnings"] == []


def test_evaluate_warns_when_the_stored_rule_fails_on_these_queries(tmp_path):
    rng = np.random.default_rng(0)
    # Each reference row has a twin of its class, which left-out rows find at once. Real queries have none.
    X, y = np.repeat(rng.normal(size=(500, 32)), 2, axis=0), np.repeat(rng.integers(5, size=500), 2)
    X += rng.normal(0, 0.1, X.shape)
    ProgressiveKNNClassifier(1, leaf_size=32, random_state=0).fit(X, y).save(tmp_path / "m")
    np.save(tmp_path / "queries.npy", rng.normal(size=(900, 32)))
    result = run("evaluate", tmp_path / "m", tmp_path / "queries.npy", "--sample", 500)
    assert "unlike those it was calibrated on" in result.stderr
    assert result.stdout.startswith("500 queries")
    assert "Accuracy" not in result.stdout


def test_evaluate_shows_what_protecting_a_class_that_fares_worse_costs(tmp_path):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(7000, 12)), np.where(rng.random(7000) < 0.03, "rare one", "common")
    ProgressiveKNNClassifier(1, leaf_size=32, random_state=0).fit(X[:4000], y[:4000]).save(tmp_path / "m")
    np.save(tmp_path / "queries.npy", X[4000:])
    result = run("evaluate", tmp_path / "m", tmp_path / "queries.npy", "--json")
    summary = json.loads(result.stdout)
    focus = next(level for level in summary["levels"] if summary["focus"].items() <= level.items())
    assert summary["protected"]["share_scanned"] > focus["share_scanned"]
    assert f"With it protected, this run scans {summary['protected']['share_scanned']:.2%}" in result.stderr
    assert "class 'rare one'" in result.stderr


def test_the_report_stands_alone_and_keeps_names_as_text(folder, tmp_path):
    done = run("evaluate", folder / "<i>marked", folder / "few.npy", "--report", tmp_path / "report.html")
    assert "\x1b" not in done.stdout
    page = (tmp_path / "report.html").read_text()
    assert "&lt;b&gt;[red]&amp;" in page
    assert "&lt;i&gt;marked" in page
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(sources) >= 6
    assert all(source.startswith("data:image/svg+xml") for source in sources)
    assert "<script" not in page


def test_a_report_can_be_made_of_one_query_and_one_leaf(tmp_path):
    ProgressiveKNNClassifier(1).fit([[0.0], [3.0]], ["a", "b"]).save(tmp_path / "model")
    np.savez(tmp_path / "query.npz", X=[[1.0]], y=["b"])
    run("evaluate", tmp_path / "model", tmp_path / "query.npz", "--report", tmp_path / "report.html")
    assert "Every label was proven exact" in (tmp_path / "report.html").read_text()


def test_a_rare_class_is_flagged_only_when_chance_cannot_explain_it():
    sizes, misses = {"common": 5000, "rare": 60, "tiny": 3}, {"common": 100, "rare": 20, "tiny": 1}
    labels = np.repeat(list(sizes), list(sizes.values()))
    agrees = np.concatenate([np.arange(sizes[name]) >= misses[name] for name in sizes])
    rows = class_agreement(labels, agrees, 0.05)
    assert [(row.label, row.fares_worse) for row in rows] == [("rare", True), ("tiny", False), ("common", False)]
    assert rows[0].agreement == pytest.approx(2 / 3)


def test_reliability_sets_estimates_beside_outcomes():
    bins = reliability(np.array([0.6, 0.62, 0.99, 0.99]), np.array([True, False, True, True]))
    np.testing.assert_allclose(bins, [[2, 0.61, 0.5], [2, 0.99, 1]])
