"""Choosing the fastest shortlisted peer for an agreement, with hindsight: on the very queries that are timed."""

import json
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from benchmarks.cache import replace_file
from benchmarks.faiss_peer import Search
from benchmarks.harness import THREADS, timed
from benchmarks.peer_settings import Setting, read_shortlist
from benchmarks.peers import Curve, Peers, Trial

_TOLERANCE = 1.05  # of the probes
_LEEWAY = 1.15  # for noise in the single timing on which a contender is dropped
_HOPELESS = 1.6  # times the leader's time: no other way of sharing out the work makes up for it
_EXTRA_SECONDS = 1.5
_BLOCK_QUERIES = 2500
_GLANCE_SECONDS = 0.3  # slower peers are compared on a part of the queries


class Rival(NamedTuple):
    name: str
    agreement: float
    search: Callable[[np.ndarray], np.ndarray]
    seconds: float


def best_peer(peers: Peers, target: float) -> Rival:
    queries, best, part = peers.data.queries, None, None
    for setting, guess in _contenders(peers.data.name, target):
        curve = Curve(peers, setting, partial(_measure, queries))
        probes = _fewest_probes(curve, target, _LEEWAY * best.seconds if best else math.inf, guess)
        if probes is None:
            continue
        searcher, name = peers.searcher(setting, probes), f"{setting.name(peers.width)}, probes {probes}"
        if part is None:
            seconds_a_query = timed(partial(_whole, searcher, queries[:200]), repeats=1).seconds / 200
            part = queries[: max(1000, int(_GLANCE_SECONDS / seconds_a_query))]
        for split in (_whole, _in_blocks):
            seconds = timed(partial(split, searcher, part), 3, _GLANCE_SECONDS).seconds * len(queries) / len(part)
            if best is None or seconds < best.seconds:
                best = Rival(name, curve.trials[probes].agreement, partial(split, searcher), seconds)
            elif seconds > _HOPELESS * best.seconds:
                break
    if best is None:
        raise SystemExit(f"No shortlisted peer of {peers.data.name} agrees {target:.2%}: add a level, and tune again.")
    return best


def _contenders(name: str, target: float) -> Iterator[tuple[Setting, int]]:
    """Settings with a guess of their probes: all of the nearest level, then the next levels' for a little while."""
    shortlist = read_shortlist(name)
    if not shortlist:
        raise SystemExit(f"{name} has no shortlist: run `python -m benchmarks.tune_peers --sets {name}`.")
    nearest, *others = sorted(shortlist, key=lambda level: abs(math.log((1 - level) / max(1 - target, 1e-9))))
    seen = dict(shortlist[nearest])
    yield from seen.items()
    deadline = time.perf_counter() + _EXTRA_SECONDS
    for setting, probes in chain.from_iterable(shortlist[level] for level in others[:2]):
        if setting not in seen and time.perf_counter() < deadline:
            seen[setting] = probes
            yield setting, probes


def _fewest_probes(curve: Curve, target: float, limit: float, guess: int) -> int | None:
    """An index's agreements do not change from run to run, so they are kept."""
    notes = curve.peers.notes_path(curve.setting)
    if notes.exists():
        curve.trials |= {probes: Trial(agreement) for probes, agreement in json.loads(notes.read_text())}
    probes = curve.fewest_probes(target, limit, _TOLERANCE, guess)
    agreements = [(probes, trial.agreement) for probes, trial in curve.trials.items()]
    replace_file(notes, lambda path: path.write_text(json.dumps(agreements)))
    return probes


def _measure(queries: np.ndarray, searcher: Search) -> tuple[np.ndarray, float]:
    start = time.perf_counter()
    return _whole(searcher, queries), time.perf_counter() - start


def _whole(searcher: Search, queries: np.ndarray) -> np.ndarray:
    return searcher(queries, THREADS)


def _in_blocks(searcher: Search, queries: np.ndarray) -> np.ndarray:
    """As prosknn shares out its work, so that no step of the search is left to one thread."""
    blocks = np.array_split(queries, THREADS * math.ceil(len(queries) / (THREADS * _BLOCK_QUERIES)))
    with ThreadPoolExecutor(THREADS) as pool:
        return np.vstack(list(pool.map(lambda block: searcher(block, 1), blocks)))
