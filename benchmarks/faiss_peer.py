"""faiss as an expert would tune it, with hindsight: every setting is chosen on the very queries that are timed."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import faiss
import numpy as np

_REFINEMENTS = (2, 4, 10)  # fast-scan candidates re-ranked, as a multiple of k
_NPROBE_TOLERANCE = 1.02


@dataclass
class Variant:
    name: str
    index: Any
    lists: int
    refinement: int = 0

    def search(self, queries: np.ndarray, k: int, nprobe: int) -> np.ndarray:
        faiss.extract_index_ivf(self.index).nprobe = nprobe
        if self.refinement:
            self.index.k_factor = self.refinement
        return self.index.search(queries, k)[1]


class Tuned(NamedTuple):
    variant: Variant
    nprobe: int
    seconds: float
    agreement: float


def flat(X: np.ndarray) -> Any:
    index = faiss.IndexFlatL2(X.shape[1])
    index.add(X)
    return index


def ivf_variants(X: np.ndarray) -> tuple[list[Variant], float]:
    """Every variant at about sqrt(n) and 4 sqrt(n) lists, and the seconds that IVF-Flat took to train and add."""
    rows, width = X.shape
    start = time.perf_counter()
    coarse = faiss.IndexIVFFlat(faiss.IndexFlatL2(width), width, math.isqrt(rows))
    coarse.train(X)
    coarse.add(X)
    build_seconds = time.perf_counter() - start
    fine = faiss.IndexIVFFlat(faiss.IndexFlatL2(width), width, 4 * math.isqrt(rows))
    fine.cp.min_points_per_centroid, fine.cp.max_points_per_centroid = 1, 64
    fine.train(X)
    fine.add(X)
    return [*_on_lists_of(coarse, X), *_on_lists_of(fine, X)], build_seconds


def _on_lists_of(plain: Any, X: np.ndarray) -> Iterator[Variant]:
    width, lists, quantizer = X.shape[1], plain.nlist, plain.quantizer
    for parts in (width // 2, width // 4) if width >= 256 else (width // 2,):
        refined = faiss.IndexRefineFlat(faiss.IndexIVFPQFastScan(quantizer, width, lists, parts, 4))
        refined.train(X)
        refined.add(X)
        for factor in _REFINEMENTS:
            yield Variant(f"IVF{lists},PQ{parts}x4fs,RFlat x{factor}", refined, lists, factor)
    narrow = faiss.IndexIVFScalarQuantizer(quantizer, width, lists, faiss.ScalarQuantizer.QT_8bit)
    narrow.train(X)
    narrow.add(X)
    yield Variant(f"IVF{lists},SQ8", narrow, lists)
    yield Variant(f"IVF{lists},Flat", plain, lists)


def fastest(
    variants: list[Variant], queries: np.ndarray, k: int, agreement: Callable[[np.ndarray], float], target: float
) -> Tuned:
    """The fastest variant at its smallest nprobe (to 2%) whose neighbours reach the target agreement."""
    best: Tuned | None = None
    for variant in sorted(variants, key=lambda variant: -variant.refinement):  # a likely winner first
        # Start from half the leader's share of the lists: a slow variant that fails there is out at once.
        nprobe = max(1, best.nprobe * variant.lists // (2 * best.variant.lists)) if best else 1
        failing, passing = 0, None
        while True:
            start = time.perf_counter()
            found = variant.search(queries, k, nprobe)
            trial = Tuned(variant, nprobe, time.perf_counter() - start, agreement(found))
            if trial.agreement >= target:
                passing = trial
            elif nprobe == variant.lists or (best and trial.seconds > 1.1 * best.seconds):
                break
            else:
                failing = nprobe
            if passing and passing.nprobe <= max(failing + 1, failing * _NPROBE_TOLERANCE):
                break
            nprobe = (failing + passing.nprobe) // 2 if passing else min(2 * nprobe, variant.lists)
        if passing and passing.seconds < 0.5:  # short runs are noisy
            passing = passing._replace(seconds=min(_seconds(passing, queries, k) for _ in range(3)))
        if passing and (best is None or passing.seconds < best.seconds):
            best = passing
    if best is None:
        raise SystemExit(f"no faiss variant reaches an agreement of {target:.2%}")
    return best


def _seconds(tuned: Tuned, queries: np.ndarray, k: int) -> float:
    start = time.perf_counter()
    tuned.variant.search(queries, k, tuned.nprobe)
    return time.perf_counter() - start
