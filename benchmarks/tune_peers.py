"""Search for the fastest peers of each data set, and write the race's shortlist, best_peers.json.

It starts from the shortlist and from one index of each kind, then varies the leaders in one respect at a time.
Everything runs on one thread and is compared by CPU time, so other work on the machine matters little.
"""

import argparse
import math
import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.faiss_peer import Search, faiss
from benchmarks.peer_settings import LEVELS, Layout, Setting, Shortlist, first_layouts, read_shortlist, write_shortlist
from benchmarks.peers import Curve, Peers
from benchmarks.race_sets import SETS, K, RaceSet

_RERANKS, _LONGEST_RERANK = (10, 4, 2, 0), 30
_CLOSE = 1.4  # times the leader's time. Within it a setting stays in the running, as single timings are noisy
_TOLERANCE = 1.45  # of the probes
_FINALISTS, _SHORTLISTED = 5, 4


class Yardstick:
    """A small fixed search. A shared core changes speed by half within seconds, and CPU time changes with it."""

    def __init__(self) -> None:
        self._rows = np.random.default_rng(0).random((4000, 32), np.float32)
        self._index = faiss.index_factory(32, "IVF32,Flat")
        self._index.train(self._rows)
        self._index.add(self._rows)
        self._usual = min(self._seconds() for _ in range(20))

    def slowness(self) -> float:
        return min(self._seconds(), self._seconds()) / self._usual

    def _seconds(self) -> float:
        start = time.process_time()
        self._index.search(self._rows[:400], K)
        return time.process_time() - start


class Tuning:
    def __init__(self, data: RaceSet, queries: int, highest: float, without: list[str]) -> None:
        self._levels = [level for level in LEVELS if level <= highest]
        self._peers, self._queries, self._without = Peers(data), data.queries[:queries], without
        self._yardstick, self._tried = Yardstick(), set()
        self._curves: dict[Setting, Curve] = {}
        self._probes: dict[float, dict[Setting, int]] = {level: {} for level in self._levels}
        self._seconds: dict[float, dict[Setting, float]] = {level: {} for level in self._levels}

    def run(self, minutes: float) -> None:
        data, deadline = self._peers.data, time.process_time() + 60 * minutes
        print(f"{data.name + ': microseconds a query at':36}", *(f"{level:7}" for level in self._levels), flush=True)
        known = [setting.layout for best in read_shortlist(data.name).values() for setting, _ in best]
        first = [*known, *first_layouts(*data.X.shape)]
        while (layout := next(filter(self._is_open, first), None) or self._next_variation()) and (
            time.process_time() < deadline
        ):
            self._try_layout(layout)
        left = "Stopped for time" if layout else "No variation of a leader is left"
        shortlist = self._final()
        write_shortlist(data.name, shortlist)
        for layout in self._tried - {setting.layout for best in shortlist.values() for setting, _ in best}:
            self._peers.delete(layout)
        print(f"{left}, after {len(self._tried)} indexes and {len(self._curves)} settings.\n", flush=True)

    def _is_open(self, layout: Layout) -> bool:
        return layout not in self._tried and layout.family not in self._without

    def _try_layout(self, layout: Layout) -> None:
        self._tried.add(layout)
        start = time.process_time()
        if layout.codes in ("Flat", "SQ8") and not layout.axes:
            self._try_setting(Setting(layout))
        else:
            self._try_reranks(layout)
        settings = [setting for setting in self._curves if setting.layout == layout]
        best = min(settings, key=self._lag)
        if best.rerank and layout.family != "LoRANN" and self._lag(best) <= _CLOSE:
            settings.append(best._replace(refiner="SQ8"))
            self._try_setting(settings[-1], self._curves[best].highest_agreement)
        self._peers.unload()
        times = (min(self._seconds[level].get(setting, math.inf) for setting in settings) for level in self._levels)
        micros = "".join(f"{1e6 * seconds / len(self._queries):8.1f}" for seconds in times).replace("inf", "  -")
        print(f"{layout.name(self._peers.width):36}{micros}   ({time.process_time() - start:.0f} s)", flush=True)

    def _try_reranks(self, layout: Layout) -> None:
        ceiling = 1.0
        for rerank in _RERANKS:  # none agrees more than a longer one
            ceiling = self._try_setting(Setting(layout, rerank), ceiling)
        if self._might_gain(Setting(layout, _RERANKS[0])):
            self._try_setting(Setting(layout, _LONGEST_RERANK))

    def _might_gain(self, setting: Setting) -> bool:
        """Whether it is close to a leader, or missed a level with time to spare."""
        slowest = max(trial.seconds for trial in self._curves[setting].trials.values())
        missed = (level for level in self._levels if setting not in self._probes[level])
        return self._lag(setting) <= _CLOSE or any(slowest < self._leading(level) for level in missed)

    def _try_setting(self, setting: Setting, ceiling: float = 1) -> float:
        """Try it at the levels up to `ceiling`, and return the highest agreement seen."""
        curve = self._curves[setting] = Curve(self._peers, setting, self._measure)
        for level in (level for level in self._levels if level <= ceiling):
            if probes := curve.fewest_probes(level, _CLOSE * self._leading(level), _TOLERANCE):
                self._probes[level][setting], self._seconds[level][setting] = probes, curve.trials[probes].seconds
        return curve.highest_agreement

    def _measure(self, searcher: Search) -> tuple[np.ndarray, float]:
        before, start = self._yardstick.slowness(), time.process_time()
        neighbours, seconds = searcher(self._queries, 1), time.process_time() - start
        return neighbours, 2 * seconds / (before + self._yardstick.slowness())

    def _leading(self, level: float) -> float:
        return min(self._seconds[level].values(), default=math.inf)

    def _lag(self, setting: Setting) -> float:
        """Its time as a multiple of the leader's, at the level where it does best."""
        lags = (times[setting] / self._leading(level) for level, times in self._seconds.items() if setting in times)
        return min(lags, default=math.inf)

    def _next_variation(self) -> Layout | None:
        """A variation of the closest contender. Of several leaders, that of the one that has been varied least."""
        choices = []
        for setting in self._curves:
            variations = setting.layout.variations(*self._peers.data.X.shape)
            untried = [layout for layout in variations if self._is_open(layout)]
            if untried and self._lag(setting) <= _CLOSE:
                choices.append((self._lag(setting), len(variations) - len(untried), untried[0]))
        return min(choices)[-1] if choices else None

    def _final(self) -> Shortlist:
        """Time each level's contenders again, in turn, so that they meet the same noise."""
        shortlist: Shortlist = {}
        for level, times in self._seconds.items():
            probes, limit = self._probes[level], _CLOSE**2 * self._leading(level)
            finalists = [setting for setting in sorted(times, key=times.get)[:_FINALISTS] if times[setting] <= limit]
            rounds = [[self._curves[setting].run(probes[setting]).seconds for setting in finalists] for _ in range(2)]
            ranked = sorted(zip(np.min(rounds, axis=0), finalists, strict=True))[:_SHORTLISTED]
            shortlist[level] = [(s, probes[s]) for seconds, s in ranked if seconds <= _CLOSE * ranked[0][0]]
            names = (f"{s.name(self._peers.width)} {1e6 * seconds / len(self._queries):.1f}" for seconds, s in ranked)
            print(f"{level}: {'; '.join(names)}")
            self._peers.unload()
        return shortlist


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--queries", type=int, default=5000, help="compare on the first so many")
    parser.add_argument(
        "--minutes", type=float, default=10, help="of CPU time for a set, after which no index is begun"
    )
    parser.add_argument("--highest", type=float, default=LEVELS[-1], help="agreement, as the last are slow to reach")
    parser.add_argument("--without", nargs="+", choices=("IVF", "HNSW", "LoRANN"), default=[])
    options = parser.parse_args()
    for name in options.sets:
        data = RaceSet.load(name)
        with threadpool_limits(1):
            Tuning(data, options.queries, options.highest, options.without).run(options.minutes)


if __name__ == "__main__":
    main()
