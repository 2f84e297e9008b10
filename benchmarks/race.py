"""Race prosknn against the best of faiss and LoRANN, with k = 10, through its public interface alone.

A certified batch runs against the fastest peer that reaches the promised agreement with exact k-NN. The stored rule
runs against the fastest that agrees as often as the rule did, and exact search against faiss Flat and scikit-learn.
Data, exact labels and the peers' indexes are kept in PROSKNN_BENCH_CACHE (default ~/.cache/prosknn-bench).
"""

import argparse
import copy
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from sklearn.neighbors import KNeighborsClassifier

from benchmarks import cache, faiss_peer, lorann_peer
from benchmarks.best_peer import Rival, best_peer
from benchmarks.harness import MOST_TURNS, THREADS, Runner, folder_bytes, machine, take_turns
from benchmarks.peers import Peers
from benchmarks.race_report import CERTIFIED, EXACT, RISKS, STORED, Case, Fit, Results, Saving
from benchmarks.race_sets import SETS, K, RaceSet
from prosknn import ProgressiveKNNClassifier

_SMALL_BATCHES = {"fashion": 1000}
# Exact searches of a large set get a part of the queries: so many multiply-adds by brute force, and the fewest queries.
_OUR_PART, _FLAT_PART, _SCIKIT_PART = (8e11, 4000), (5e10, 1000), (2e10, 200)


class Race:
    def __init__(self, data: RaceSet, device: str, seconds: float, results: Results) -> None:
        self._data, self._source, self._seconds, self._results = data, SETS[data.name], seconds, results
        self._peers = Peers(data)
        self._wrapped = np.vstack([data.queries, data.queries[:MOST_TURNS]])
        ours = ProgressiveKNNClassifier(K, device=device, random_state=0).fit(data.X[:5000], data.y[:5000])  # compile
        start = time.perf_counter()
        ours.fit(data.X, data.y)
        self._fit_seconds = time.perf_counter() - start
        self._ours = {risk: copy.copy(ours).set_params(risk=risk) for risk in (0, *RISKS)}

    def exact(self) -> None:
        data, ours = self._data, self._ours[0]
        flat, scikit = self._peers.faiss.flat(), KNeighborsClassifier(K, algorithm="brute").fit(data.X, data.y)
        faiss_peer.faiss.omp_set_num_threads(THREADS)
        runners = us, them, _ = [
            self._on_part(lambda queries: ours.kneighbors(queries)[1], *_OUR_PART),
            self._on_part(lambda queries: flat.search(queries, K)[1], *_FLAT_PART),
            self._on_part(scikit.predict, *_SCIKIT_PART),
        ]
        take_turns(runners, self._seconds / 2)
        agreements = data.agreement(us.results[0]), data.agreement(them.results[0])
        self._results.cases.append(
            Case(self._source, EXACT, 0, *agreements, us.rate, them.rate, us.against(them), "Flat")
        )
        with tempfile.TemporaryDirectory(dir=cache.FOLDER) as folder:
            ours.save(Path(folder, "model"))
            size = folder_bytes(Path(folder)) / data.X.nbytes
        fit = Fit(self._source, data.X.shape, self._fit_seconds, size, runners[2].rate, us.against(runners[2]))
        self._results.fits.append(fit)

    def early(self) -> None:
        """Both ways of stopping early at each risk, their peers, and `risk=0`."""
        size, duels = len(self._data.queries), {}
        for risk in RISKS:
            certified, stored = self._classifying(risk, size), self._classifying(risk, size, certify=False)
            duels[CERTIFIED, risk] = certified, *self._rival(1 - risk)
            duels[STORED, risk] = stored, *self._rival(self._agreement(stored.run(0).labels, 0))
        proving = self._classifying(0, size)
        duels[CERTIFIED, RISKS[0]][0].run(0)  # compile
        take_turns([proving, *(runner for us, them, _ in duels.values() for runner in (us, them))], self._seconds)
        for (mode, risk), (us, them, rival) in duels.items():
            agreements, rates = (self._lowest_agreement(us), rival.agreement), (us.rate, them.rate)
            self._results.cases.append(
                Case(self._source, mode, risk, *agreements, *rates, us.against(them), rival.name)
            )
        self._add_saving(proving, [duels[CERTIFIED, risk][0] for risk in RISKS])

    def small_batch(self, size: int) -> None:
        proving, *certified = runners = [self._classifying(risk, size) for risk in (0, *RISKS)]
        take_turns(runners, self._seconds)
        self._add_saving(proving, certified)

    def _add_saving(self, proving: Runner, certified: list[Runner]) -> None:
        if self._lowest_agreement(proving) < 1:
            raise SystemExit(f"On {self._source.title}, risk=0 does not give the exact labels in {cache.FOLDER}.")
        ratios = [runner.against(proving) for runner in certified]
        self._results.savings.append(Saving(self._source, int(proving.work), proving.rate, ratios))

    def _classifying(self, risk: float, size: int, **options: bool) -> Runner:
        """Each turn starts the batch one row later, so that certifying it draws another sample."""
        ours = self._ours[risk]
        ours.classify(self._wrapped[:100], **options)
        return Runner(lambda turn: ours.classify(self._wrapped[turn : turn + size], **options), size)

    def _rival(self, agreement: float) -> tuple[Runner, Rival]:
        rival, queries = best_peer(self._peers, agreement), self._data.queries
        return Runner(lambda _: rival.search(queries), len(queries)), rival

    def _on_part(self, search: Callable[[np.ndarray], np.ndarray], work: float, fewest: int) -> Runner:
        part = self._data.queries[: max(fewest, int(work / self._data.X.size))]
        search(part[:20])
        return Runner(lambda _: search(part), len(part))

    def _agreement(self, labels: np.ndarray, turn: int) -> float:
        return float((labels == np.roll(self._data.exact, -turn)[: len(labels)]).mean())

    def _lowest_agreement(self, runner: Runner) -> float:
        return min(self._agreement(result.labels, turn) for turn, result in enumerate(runner.results))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--seconds", type=float, default=4, help="after which a side of a case is not run again")
    parser.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N; the peers stay on the CPU")
    parser.add_argument("--plot", type=Path, help="write a PNG of the ratios")
    options = parser.parse_args()
    print(f"{machine()}, {faiss_peer.version()}, {lorann_peer.version()}, device {options.device}", flush=True)
    results = Results()
    for name in options.sets:
        start = time.perf_counter()
        race = Race(RaceSet.load(name), options.device, options.seconds, results)
        race.early()
        if name in _SMALL_BATCHES:
            race.small_batch(_SMALL_BATCHES[name])
        race.exact()
        del race  # before the next set takes as much memory again
        print(f"{results.summary(SETS[name])} ({time.perf_counter() - start:.0f} s)", file=sys.stderr, flush=True)
    results.print_tables()
    if options.plot:
        results.plot(options.plot)


if __name__ == "__main__":
    main()
