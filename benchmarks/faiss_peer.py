"""faiss as an expert would tune it, with hindsight: every setting is chosen on the very queries that are timed."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

try:
    import faiss
    from faiss.contrib.ivf_tools import add_preassigned
except ModuleNotFoundError:
    raise SystemExit("The race needs faiss: run `make peers`.") from None

_REFINEMENTS = (10, 4, 2)  # fast-scan candidates re-ranked, as a multiple of k
_NPROBE_TOLERANCE = 1.03
_GLANCE_SECONDS = 0.1  # of the leader's time, to compare speeds on
_LEEWAY = 1.15  # for noise in those short timings
_PARTS = 4

Disagreements = Callable[[np.ndarray, int], int]  # of the neighbours of the queries from this one on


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
    passed: bool


def version() -> str:
    """With the instruction sets in use, which `FAISS_SIMD_LEVEL` can lower."""
    return f"faiss {faiss.__version__} ({faiss.get_compile_options().strip()})"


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
    exact = flat(X)
    return [*_on_lists_of(fine, X, exact), *_on_lists_of(coarse, X, exact)], build_seconds


def _on_lists_of(trained: Any, X: np.ndarray, exact: Any) -> Iterator[Variant]:
    """The most accurate fast-scan variant comes first: it sets the time that the others have to beat."""
    width, lists, quantizer = X.shape[1], trained.nlist, trained.quantizer
    assigned = quantizer.assign(X, 1).ravel()

    def filled(index: Any) -> Any:
        index.train(X)
        add_preassigned(index, X, assigned)
        return index

    for parts in (width // 2, width // 4) if width >= 256 else (width, width // 2):
        codes = faiss.IndexIVFPQ(quantizer, width, lists, parts, 4)
        codes.by_residual = False  # as IndexIVFPQFastScan has it by default
        refined = faiss.IndexRefine(faiss.IndexIVFPQFastScan(filled(codes)), exact)
        refined.referenced_objects.append(codes)  # the copy points into it
        for factor in _REFINEMENTS:
            yield Variant(f"IVF{lists},PQ{parts}x4fs,RFlat x{factor}", refined, lists, factor)
    narrow = faiss.IndexIVFScalarQuantizer(quantizer, width, lists, faiss.ScalarQuantizer.QT_8bit)
    yield Variant(f"IVF{lists},SQ8", filled(narrow), lists)
    yield Variant(f"IVF{lists},Flat", trained if trained.ntotal else filled(trained), lists)


def fastest(variants: list[Variant], queries: np.ndarray, k: int, disagreements: Disagreements, target: float) -> Tuned:
    """The fastest variant at its smallest nprobe (to 3%) whose neighbours reach the target agreement."""
    best: Tuned | None = None
    allowed = round((1 - target) * len(queries))
    for variant in variants:
        # A challenger gets the largest nprobe that could still win. If it misses the target there, it is out.
        nprobe = _affordable(variant, best, queries, k) if best else 1
        failing, passing = 0, None
        while nprobe:
            trial = _trial(variant, nprobe, queries, k, disagreements, allowed)
            if trial.passed:
                passing = trial
            elif not passing and (best or nprobe == variant.lists):
                break
            elif best and trial.seconds > _LEEWAY * best.seconds:  # and it needs more still
                passing = None
                break
            else:
                failing = nprobe
            if passing and passing.nprobe <= max(failing + 1, failing * _NPROBE_TOLERANCE):
                break
            nprobe = (failing + passing.nprobe) // 2 if passing else min(2 * nprobe, variant.lists)
        if passing and (best is None or _is_faster(passing, best, queries, k)):
            best = passing
    if best is None:
        raise SystemExit(f"no faiss variant reaches an agreement of {target:.2%}")
    return best


def _trial(
    variant: Variant, nprobe: int, queries: np.ndarray, k: int, disagreements: Disagreements, allowed: int
) -> Tuned:
    """In parts, to give up as soon as too many labels differ. The time is then extrapolated."""
    seconds, size = 0.0, -(-len(queries) // _PARTS)
    for first in range(0, len(queries), size):
        start = time.perf_counter()
        found = variant.search(queries[first : first + size], k, nprobe)
        seconds += time.perf_counter() - start
        if (allowed := allowed - disagreements(found, first)) < 0:
            break
    return Tuned(variant, nprobe, seconds * len(queries) / (first + len(found)), allowed >= 0)


def _affordable(variant: Variant, leader: Tuned, queries: np.ndarray, k: int) -> int:
    """About the largest nprobe at which the variant keeps up with the leader, erring high; 0 if there is none."""
    few = queries[: max(100, int(len(queries) * _GLANCE_SECONDS / leader.seconds))]
    allowed = _LEEWAY * _seconds(leader.variant, leader.nprobe, few, k)
    nprobe = max(1, leader.nprobe * variant.lists // (4 * leader.variant.lists))
    fits, too_slow = 0, variant.lists + 1
    while too_slow > max(fits + 1, fits * _LEEWAY):
        fits, too_slow = (nprobe, too_slow) if _seconds(variant, nprobe, few, k) <= allowed else (fits, nprobe)
        nprobe = min(2 * nprobe, (fits + too_slow) // 2)
    return too_slow - 1


def _is_faster(challenger: Tuned, leader: Tuned, queries: np.ndarray, k: int) -> bool:
    if leader.seconds > 1:
        return challenger.seconds < leader.seconds
    times = [[_seconds(side.variant, side.nprobe, queries, k) for side in (challenger, leader)] for _ in range(3)]
    return bool(np.argmin(np.median(times, axis=0)) == 0)


def _seconds(variant: Variant, nprobe: int, queries: np.ndarray, k: int) -> float:
    start = time.perf_counter()
    variant.search(queries, k, nprobe)
    return time.perf_counter() - start
