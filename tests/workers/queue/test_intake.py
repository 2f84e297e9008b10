"""Submitting by a plain JSON message, as a program in another language would."""

import json
import shutil
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from prosknn import __version__
from prosknn.errors import InputError
from prosknn.storage.directory import fingerprint
from prosknn.workers.queue.messages import MAX_MESSAGE_BYTES, key_in, parse_submission
from prosknn.workers.steps.intake import record_message
from prosknn.workers.steps.places import Places, parse_prefixes
from prosknn.workers.store.models import Models
from prosknn.workers.store.root import Store
from tests.workers.cluster import CHUNK_ROWS, PATIENCE, SEED, body, fill_inbox
from tests.workers.rabbit import wait_until


def admit(folder, message):
    store = Store(folder)
    places = Places(store, parse_prefixes([str(folder.with_name("allowed")), "s3://fields/open"]))
    return record_message(store, Models(store), places, parse_submission(message), None)


def test_a_message_makes_one_job_however_often_it_is_sent_and_its_end_is_announced(cluster):
    cluster.scale(1)
    cluster.fill_inbox()
    message = body("sent twice", seed=SEED, chunk_size=CHUNK_ROWS)
    with cluster.events() as next_event:
        cluster.send(message)
        event = next_event("sent twice")
        (cluster.store / "inbox" / "queries.npy").unlink()
        cluster.send(message, content_type="application/json", content_encoding="utf-8")
        assert next_event("sent twice") == event
    cluster.assert_finishes_undisturbed(event.pop("job"))
    assert event.pop("submitted").endswith("Z")
    provenance = event.pop("provenance")
    assert provenance.pop("started") <= provenance.pop("ended")
    assert provenance == {"model": fingerprint(cluster.batch.model), "prosknn": __version__, "seed": SEED}
    assert event == {
        "version": 1,
        "out": None,
        "key": "sent twice",
        "state": "done",
        "rows_done": 11_700,
        "rows_total": 11_700,
        "certificate": json.loads(json.dumps(vars(cluster.batch.undisturbed.certificate))),
        "error": None,
    }
    assert len(cluster.faults.visits("sent twice", 0)) == 1


def test_a_message_says_how_to_read_its_file(cluster):
    cluster.scale(1)
    cluster.fill_inbox()
    rows = [",".join([f"row {n}", "note", *map(str, row)]) for n, row in enumerate(cluster.batch.X[:3])]
    (cluster.store / "inbox" / "named.csv").write_text("\n".join(rows))
    reading = {"id_column": "0", "ignore_columns": ["1"], "label_column": "none", "header": False}
    with cluster.events() as next_event:
        cluster.send(body("named", queries="inbox/named.csv", read=reading, neighbours=True, risk=0))
        event = next_event("named")
    assert event["state"] == "done", event
    found = cluster.client.results(event["job"], timeout=PATIENCE)
    assert found.ids.tolist() == ["row 0", "row 1", "row 2"]
    assert found.neighbours[:, 0].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("message", "properties", "key", "reason"),
    [
        (b"not JSON", {"content_type": "application/json"}, None, "Invalid JSON"),
        (b"", {}, None, "Invalid JSON"),
        (b"\x80\x04K\x01.", {"content_type": "application/x-python-serialize"}, None, "Invalid JSON"),
        (zlib.compress(body()), {"application_headers": {"compression": "application/x-gzip"}}, None, "Invalid JSON"),
        (b"[" + b"0," * 2_000_000 + b"0]", {}, None, "has 4,000,003 bytes and the limit is 65,536"),
        (body("newer", version=2), {}, "newer", '"version": 1'),
        (body("missing", model="inbox/absent"), {}, "missing", "no model at"),
        (body("outside", queries="../queries.npy"), {}, "outside", "outside the store"),
    ],
    ids=["text", "empty", "pickle", "compressed", "oversized", "newer", "missing model", "outside"],
)
def test_an_invalid_message_is_dead_lettered_with_its_reason(cluster, message, properties, key, reason):
    cluster.scale(1)
    cluster.fill_inbox()
    with cluster.events() as next_event, cluster.channel() as channel:
        channel.queue_purge("prosknn.rejected")
        cluster.send(message, **properties)
        event = next_event(key)
        channel.auto_decode = False
        letter = wait_until(lambda: channel.basic_get("prosknn.rejected", no_ack=True), "the dead letter")
    assert reason in letter.headers["reason"]
    assert (letter.body or b"") == message[:MAX_MESSAGE_BYTES]
    assert event == {"version": 1, "state": "rejected", "key": key, "error": letter.headers["reason"]}


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"queries": "inbox/../../outside/queries.npy"}, "outside the store"),
        ({"model": "../outside/cbf.model"}, "outside the store"),
        ({"queries": "ABSOLUTE"}, "outside the store"),
        ({"queries": "inbox/link.npy"}, "outside the store"),
        ({"queries": "inbox/linked/queries.npy"}, "outside the store"),
        ({"model": "inbox/linked/cbf.model"}, "outside the store"),
        ({"model": "inbox/hollow.model"}, "outside the store"),
        ({"model": "."}, "outside the store"),
        ({"queries": "inbox/a\0b"}, "not a usable path"),
        ({"queries": "inbox/absent.npy"}, "there is no file"),
        ({"queries": "inbox"}, "outside the store"),
        ({"queries": "inbox/*.npy"}, "outside the store"),
        ({"out": "map.tif"}, "only rasters give a map"),
        ({"read": {"labels": "../outside/queries.npy"}}, "'read.labels': Extra inputs"),
        ({"queries": "s3://fields/opened/queries.npy"}, "not under a prefix"),
        ({"model": "gs://fields/open/cbf.model"}, "not under a prefix"),
        ({"queries": "s3://fields/open/../queries.npy"}, "an address must read"),
        ({"queries": "s3://fields/open/queries.npy?endpoint_override=127.0.0.1"}, "an address must read"),
        ({"out": "s3://other/labels.csv"}, "not under a prefix"),
        ({"out": "../outside/labels.csv"}, "outside the store"),
        ({"out": "inbox/linked/labels.csv"}, "outside the store"),
        ({"out": "store.json"}, "the store's own files"),
        ({"out": "inbox/../jobs/labels.csv"}, "the store's own files"),
        ({"out": "inbox/queries.npy"}, "an input"),
        ({"out": "inbox/cbf.model/labels.csv"}, "an input"),
        ({"out": "inbox"}, "is a folder"),
        ({"out": "s3://fields/open/labels.xlsx"}, "s3://fields/open/labels.xlsx: results are written as"),
        ({"risk": 1.5}, "risk must be"),
        ({"risk": "0.1"}, "'risk': Input should be a valid number"),
        ({"chunk_size": 0}, "chunk size must be"),
        ({"seed": -1}, "seed must be"),
        ({"key": "two\nlines"}, "printable"),
        ({"colour": "red"}, "'colour': Extra inputs"),
    ],
)
def test_a_message_with_a_bad_field_or_a_path_out_of_the_store_records_nothing(batch, store, tmp_path, fields, reason):
    outside = tmp_path / "outside"
    shutil.copytree(batch.model.parent, outside)
    fill_inbox(store, batch)
    (store / "inbox" / "link.npy").symlink_to(outside / "queries.npy")
    (store / "inbox" / "linked").symlink_to(outside)
    (store / "inbox" / "hollow.model").mkdir()
    for path in (outside / "cbf.model").iterdir():
        (store / "inbox" / "hollow.model" / path.name).symlink_to(path)
    Store(store).create()
    message = body(**fields).replace(b"ABSOLUTE", bytes(outside / "queries.npy"))
    with pytest.raises(InputError, match=reason):
        admit(store, message)
    assert not [*(store / "jobs").iterdir(), *(store / "models").iterdir()]


def test_a_key_that_looks_like_a_path_is_only_a_key(batch, store):
    fill_inbox(store, batch)
    Store(store).create()
    job = admit(store, body("../../up"))
    assert job.folder.parent == store / "jobs"
    assert job.request.key == "../../up"


_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
)
_FIELDS = st.dictionaries(st.sampled_from(["version", "key", "model", "risk", "seed", "read"]), _JSON, max_size=2)


@given(st.binary() | _JSON.map(lambda value: json.dumps(value).encode()) | _FIELDS.map(lambda fields: body(**fields)))
def test_any_body_gives_a_submission_or_our_own_error(message):
    try:
        key = parse_submission(message).key
    except InputError:
        assert isinstance(key_in(message), str | None)
    else:
        assert key_in(message) == key


def test_deep_nesting_is_an_invalid_message():
    with pytest.raises(InputError, match="not valid"):
        parse_submission(b"[" * 60_000)
    assert key_in(b"[" * 60_000) is None
