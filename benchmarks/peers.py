"""The peers of one data set: built once into the cache, and given the fewest probes that reach an agreement."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.cache import FOLDER, cached_file
from benchmarks.faiss_peer import Faiss, Search
from benchmarks.lorann_peer import Lorann
from benchmarks.peer_settings import Layout, Setting
from benchmarks.race_sets import K, RaceSet

_MOST_GRAPH_PROBES = 2048
_STALLED = 0.85  # of the differing labels left by four times the probes: the codes are the limit, not the probes


class Peers:
    def __init__(self, data: RaceSet) -> None:
        self.data, self.width = data, data.X.shape[1]
        self.faiss, self._lorann = Faiss(data.X, K), Lorann(data.X, K)
        self._loaded: dict[Layout, Any] = {}

    def searcher(self, setting: Setting, probes: int) -> Search:
        layout = setting.layout
        library = self._lorann if layout.family == "LoRANN" else self.faiss
        if layout not in self._loaded:
            path = cached_file(self._file(layout), lambda path: library.build(layout, path))
            self._loaded[layout] = library.load(path)
        return library.searcher(self._loaded[layout], setting, probes)

    def unload(self) -> None:
        self._loaded.clear()

    def delete(self, layout: Layout) -> None:
        (FOLDER / self._file(layout)).unlink(missing_ok=True)

    def notes_path(self, setting: Setting) -> Path:
        """For what is known of this very index: one that is built again may rank a little differently."""
        self.searcher(setting, 1)
        built = (FOLDER / self._file(setting.layout)).stat().st_mtime_ns
        return FOLDER / self.data.name / "agreements" / f"{setting.name(self.width)} {built}.json"

    def _file(self, layout: Layout) -> str:
        return f"{self.data.name}/{layout.name(self.width)}.index"


class Trial(NamedTuple):
    agreement: float
    seconds: float = 0.0  # 0 when it is not known


@dataclass
class Curve:
    """A setting's agreement and time at each number of probes that has been tried."""

    peers: Peers
    setting: Setting
    measure: Callable[[Search], tuple[np.ndarray, float]]  # runs a searcher on the queries: neighbours and seconds
    trials: dict[int, Trial] = field(default_factory=dict)

    @property
    def highest_agreement(self) -> float:
        return max((trial.agreement for trial in self.trials.values()), default=0)

    def run(self, probes: int) -> Trial:
        neighbours, seconds = self.measure(self.peers.searcher(self.setting, probes))
        self.trials[probes] = Trial(self.peers.data.agreement(neighbours), seconds)
        return self.trials[probes]

    def fewest_probes(self, target: float, limit: float, tolerance: float, guess: int = 1) -> int | None:
        """To within the ratio `tolerance`. None if the setting cannot reach `target` in `limit` seconds."""
        layout = self.setting.layout
        most = _MOST_GRAPH_PROBES if layout.family == "HNSW" else layout.size
        if not self.trials:
            self.run(guess)
        while True:
            passing = min((probes for probes, trial in self.trials.items() if trial.agreement >= target), default=None)
            failing = max((probes for probes in self.trials if probes < (passing or math.inf)), default=0)
            if passing and passing <= max(failing + 1, failing * tolerance):
                return passing
            if failing and self.trials[failing].seconds > limit:
                return None
            if passing:
                self.run(max(failing + 1, int(math.sqrt(failing * passing)), passing // 2))
            elif failing == most or self._has_stalled(failing):
                return None
            else:
                self.run(min(2 * failing, most))

    def _has_stalled(self, probes: int) -> bool:
        earlier = max((fewer for fewer in self.trials if 4 * fewer <= probes), default=0)
        # A graph hardly uses fewer probes than it returns rows.
        if earlier < (K if self.setting.layout.family == "HNSW" else 1):
            return False
        return 1 - self.trials[probes].agreement > _STALLED * (1 - self.trials[earlier].agreement)
