"""Race prosknn against scikit-learn, faiss Flat and the best faiss IVF, with k = 10.

Exact search runs against Flat. The stored rule at each risk runs against the fastest IVF variant that agrees with
exact k-NN as often as the rule did. faiss is timed without the vote; we are timed through the public estimator.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.neighbors import KNeighborsClassifier

from benchmarks import faiss_peer
from benchmarks.harness import Dataset, load_dataset, machine, print_table
from benchmarks.peak import spin
from prosknn import ProgressiveKNNClassifier
from prosknn.evaluation.generators import cbf
from prosknn.settings import Runtime

K = 10
RISKS = (0.05, 0.01)
SETS = {"crop": "Crop", "intents": "intents", "ecg": "ECG", "fashion": "Fashion", "cbf3": "CBF3", "cbf1": "CBF1"}
_FEWER_QUERIES = {"cbf1": 2000}  # tuning faiss for 99% on more would take most of an hour
_CERTIFIED_QUERIES = 100_000
_MOST_RUNS = 9
_SETTLE_SECONDS = 0.1  # OpenMP and BLAS threads spin for a while after their work


class Case(NamedTuple):
    data: str
    mode: str
    agreement: float
    scanned: float
    ours: float  # queries a second
    theirs: float
    ratio: float  # the median over alternating runs
    lowest: float
    highest: float
    peer: str


def duel(ours: Callable[[], Any], theirs: Callable[[], Any], queries: int, budget: float = 8.0) -> list[float]:
    """Rates and ratios over alternating runs, so that both sides meet the same noise. Both must be warm."""
    times: list[list[float]] = []
    while len(times) < _MOST_RUNS and sum(map(sum, times)) < budget:
        times.append([_seconds(ours), _seconds(theirs)])
    ratios = [slow / fast for fast, slow in times]
    rates = [queries / statistics.median(side) for side in zip(*times, strict=True)]
    return [*rates, statistics.median(ratios), min(ratios), max(ratios)]


def _seconds(run: Callable[[], Any]) -> float:
    time.sleep(_SETTLE_SECONDS)
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


class Race:
    def __init__(self, name: str, data: Dataset, device: str, calibration: np.ndarray | None) -> None:
        self.name, self.data, self.queries = name, data, data.queries
        self.ours = ProgressiveKNNClassifier(K, device=device, random_state=0)
        self.ours.fit(data.X[:2000], data.y[:2000]).kneighbors(self.queries[:9])  # compile
        self.fit_seconds = _seconds(lambda: self.ours.fit(data.X, data.y))
        if calibration is not None:
            self.ours.calibrate(calibration)
        self.variants, self.faiss_fit_seconds = faiss_peer.ivf_variants(data.X)
        self.codes = np.searchsorted(self.ours.classes_, data.y)
        self.exact = self.ours.classify(self.queries, risk=0).labels

    def disagreements(self, neighbours: np.ndarray, first: int) -> int:
        votes = np.zeros((len(neighbours), len(self.ours.classes_)))
        np.add.at(votes, (np.arange(len(neighbours))[:, None], self.codes[neighbours]), neighbours >= 0)
        return int((self.ours.classes_[votes.argmax(1)] != self.exact[first : first + len(votes)]).sum())

    def cases(self) -> Iterator[Case]:
        flat, queries = faiss_peer.flat(self.data.X), self.queries
        flat.search(queries[:100], K)
        # The neighbours themselves, as Flat finds them: proving only the vote would be less work.
        scanned = self.ours._model.label(
            queries, self.ours._model.plan(queries, Runtime(), risk=0), Runtime(), shares=True
        )
        figures = duel(lambda: self.ours.kneighbors(queries), lambda: flat.search(queries, K), len(queries))
        yield Case(self.name, "exact", 1.0, self._share(scanned), *figures, "Flat")
        for risk in RISKS:
            yield self._stored_rule(risk)

    def _stored_rule(self, risk: float) -> Case:
        queries = self.queries
        result = self.ours.set_params(risk=risk).classify(queries, certify=False)
        agreement = float((result.labels == self.exact).mean())
        tuned = faiss_peer.fastest(self.variants, queries, K, self.disagreements, agreement)
        figures = duel(
            lambda: self.ours.predict(queries), lambda: tuned.variant.search(queries, K, tuned.nprobe), len(queries)
        )
        peer = f"{tuned.variant.name}, nprobe {tuned.nprobe}"
        return Case(self.name, f"risk {risk}", agreement, self._share(result), *figures, peer)

    def certified(self, queries: np.ndarray) -> Case:
        """A large batch with its sample, against faiss at the bare 95%.

        The work depends on the sample drawn, so each run turns the batch, which draws another. The agreement is the
        lowest of all runs, on the rows whose exact labels are known.
        """
        queries = np.vstack([self.queries, queries])
        turned, results = [np.roll(queries, turn, axis=0) for turn in range(_MOST_RUNS)], []
        tuned = faiss_peer.fastest(self.variants, self.queries, K, self.disagreements, 1 - RISKS[0])
        self.ours.classify(queries, risk=RISKS[0])
        figures = duel(
            lambda: results.append(self.ours.classify(turned[len(results)], risk=RISKS[0])),
            lambda: tuned.variant.search(queries, K, tuned.nprobe),
            len(queries),
            budget=60,
        )
        agreement = min((r.labels[turn:][: len(self.exact)] == self.exact).mean() for turn, r in enumerate(results))
        scanned = statistics.median(map(self._share, results))
        peer = f"{tuned.variant.name}, nprobe {tuned.nprobe}"
        return Case(self.name, f"{len(queries):,} certified", float(agreement), scanned, *figures, peer)

    def share_of_peak(self, scanned: float) -> str:
        queries, threads = self.queries[:2000], Runtime().threads
        ours, theirs = len(queries) * scanned * self.data.X.size, spin(threads)
        runs, _, *ratios = duel(lambda: self.ours.kneighbors(queries), lambda: spin(threads), 1, budget=20)
        share, lowest, highest = (ratio * ours / theirs for ratio in ratios)
        return (
            f"Exact search of {self.name}: {ours * runs / 1e9:.0f} G multiply-adds a second, "
            f"{share:.0%} ({lowest:.0%}-{highest:.0%}) of the instruction's peak."
        )

    def fit_row(self, exact_rate: float) -> list[str]:
        X, y = self.data.X, self.data.y
        few = self.queries[: max(200, int(4e10 / X.size))]
        scikit = KNeighborsClassifier(K, algorithm="brute").fit(X, y)
        scikit.predict(few[:10])
        rate = len(few) / _seconds(lambda: scikit.predict(few))
        fit = [f"{self.fit_seconds:.1f} s", f"{self.faiss_fit_seconds:.1f} s"]
        size = self.ours._model.describe()["bytes"] / X.nbytes
        shape = f"{len(X):,} x {X.shape[1]:,}"
        return [
            self.name,
            shape,
            f"{len(self.queries):,}",
            *fit,
            f"{size:.2f}",
            f"{rate:,.0f}",
            f"{exact_rate / rate:.0f}",
        ]

    def _share(self, result: Any) -> float:
        return float(result.rows_scanned.mean() / len(self.data.X))


def print_cases(cases: list[Case]) -> None:
    header = ["Data", "Mode", "Agreement", "Scanned", "prosknn q/s", "faiss q/s", "Ratio (range)", "Best faiss"]
    rates = [
        [f"{c.ours:,.0f}", f"{c.theirs:,.0f}", f"**{c.ratio:.1f}** ({c.lowest:.1f}-{c.highest:.1f})"] for c in cases
    ]
    rows = [
        [c.data, c.mode, f"{c.agreement:.1%}", f"{c.scanned:.1%}", *r, c.peer]
        for c, r in zip(cases, rates, strict=True)
    ]
    print_table(header, rows)


def plot(cases: list[Case], path: Path) -> None:
    from matplotlib.figure import Figure

    names, modes = (list(dict.fromkeys(column)) for column in list(zip(*cases, strict=True))[:2])
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    axes = figure.subplots()
    for place, (mode, colour) in enumerate(zip(modes, ("#444444", "#0072b2", "#56b4e9"), strict=True)):
        ratios = [case.ratio for case in cases if case.mode == mode]
        bars = axes.bar(np.arange(len(names)) + (place - 1) * 0.28, ratios, 0.26, label=mode, color=colour)
        axes.bar_label(bars, fmt="%.1f", fontsize=8)
    axes.set(yscale="log", ylim=(1, None), ylabel="times as fast as faiss", xticks=range(len(names)), xticklabels=names)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper left")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--rows", type=int, default=1_000_000, help="of the generated sets")
    parser.add_argument("--queries", type=int, default=10_000)
    parser.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N; the peers stay on the CPU")
    parser.add_argument("--plot", type=Path, help="write a PNG of the ratios")
    options = parser.parse_args()
    print(f"{machine()}, {faiss_peer.version()}, device {options.device}\n")
    cases, extras, fits, notes = [], [], [], []
    for name in options.sets:
        data = load_dataset(name, options.rows, min(options.queries, _FEWER_QUERIES.get(name, options.queries)))
        # ECG's queries are new patients, on whom a rule calibrated on the reference rows fails. Use their other beats.
        others = load_dataset(name, queries=20_000).queries[10_000:] if name == "ecg" else None
        race = Race(SETS[name], data, options.device, others)
        exact, *early = race.cases()
        cases += [exact, *early]
        fits.append(race.fit_row(exact.ours))
        if name == "cbf3":
            extras.append(race.certified(cbf(options.queries * (_CERTIFIED_QUERIES // 10_000 - 1), seed=2)[0]))
            if options.device == "cpu":
                notes.append(race.share_of_peak(exact.scanned))
        print(exact, *early, fits[-1], *extras, *notes, sep="\n", file=sys.stderr, flush=True)  # a run is long
    print()
    print_cases(cases + extras)
    mean = statistics.geometric_mean(case.ratio for case in cases)
    print(f"\nGeometric mean of the {len(cases)} exact and stored-rule ratios: {mean:.1f}", *notes, "", sep="\n")
    header = [
        "Data",
        "Rows",
        "Queries",
        "Fit",
        "IVF-Flat build",
        "Model / data",
        "scikit-learn q/s",
        "Exact / scikit-learn",
    ]
    print_table(header, fits)
    if options.plot:
        plot(cases, options.plot)


if __name__ == "__main__":
    main()
