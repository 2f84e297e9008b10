"""The indexes that prosknn is raced against, by name, and the shortlist of the best for each data set."""

import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

LEVELS = (0.9, 0.95, 0.97, 0.99, 0.995)  # the agreements at which peers are shortlisted
_SHORTLISTS = Path(__file__).with_name("best_peers.json")
_AXES = {"IVF": (32, 64, 192), "HNSW": (32, 64, 192), "LoRANN": (32, 64, 128, 192, 256)}
_GRAPH_DEGREES = (8, 16, 32)
# PQn is 4-bit fast-scan with n columns to a code, and PQnr codes the residuals. LoRANN's are its rank and bits.
_CODES = {
    "IVF": ("Flat", "SQ8", "PQ1", "PQ2", "PQ4", "PQ1r", "PQ2r"),
    "HNSW": ("Flat", "SQ8"),
    "LoRANN": ("32x8", "32x4", "16x8", "64x4"),
}


class Layout(NamedTuple):
    """What has to be built."""

    family: str  # IVF, HNSW or LoRANN
    axes: int  # principal axes kept; 0 keeps the columns as they are
    size: int  # lists, or the graph's degree
    codes: str

    def name(self, width: int) -> str:
        """For faiss, the string of its index factory."""
        if self.family == "LoRANN":
            rank, bits = self.codes.split("x")
            return f"LoRANN{self.size},dim{self.axes or width},rank{rank},{bits}bit"
        codes = self.codes
        if self._columns_per_code:
            codes = f"PQ{(self.axes or width) // self._columns_per_code}x4fs{codes[3:]}"
        return f"PCAR{self.axes}," * bool(self.axes) + f"{self.family}{self.size},{codes}"

    def suits(self, width: int) -> bool:
        if self.axes >= width:
            return False
        if self.family == "LoRANN":
            return width >= 64 and int(self.codes.split("x")[0]) < (self.axes or width) <= _AXES["LoRANN"][-1]
        return (self.axes or width) % (self._columns_per_code or 1) == 0

    def variations(self, rows: int, width: int) -> list["Layout"]:
        """The layouts that differ in one respect: the next size, the next number of axes, or the codes."""
        sizes = _GRAPH_DEGREES if self.family == "HNSW" else [math.isqrt(rows) * 2**n // 2 for n in range(5)]
        axes = [*(count for count in _AXES[self.family] if count < width), 0]
        others = [
            *(self._replace(size=size) for size in _beside(self.size, sizes)),
            *(self._replace(axes=count) for count in _beside(self.axes, axes)),
            *(self._replace(codes=codes) for codes in _CODES[self.family] if codes != self.codes),
        ]
        return [layout for layout in others if layout.suits(width)]

    @property
    def _columns_per_code(self) -> int:
        return int(self.codes[2]) if self.codes.startswith("PQ") else 0


class Setting(NamedTuple):
    """A layout and how it is searched, but for the number of probes."""

    layout: Layout
    rerank: int = 0  # candidates ranked again on all columns, as a multiple of k
    refiner: str = "Flat"  # the codes that they are ranked on

    def name(self, width: int) -> str:
        refiner = "RFlat" if self.refiner == "Flat" else f"Refine({self.refiner})"
        return self.layout.name(width) + f",{refiner} x{self.rerank}" * bool(self.rerank)


Shortlist = dict[float, list[tuple[Setting, int]]]  # at each level: settings with their probes, fastest first


def first_layouts(rows: int, width: int) -> Iterator[Layout]:
    """Where a search starts: each kind of peer at each number of axes."""
    lists = math.isqrt(rows)
    layouts = [Layout("LoRANN", 128 if width > 128 else 0, lists, "32x8")]
    for axes in (0, *_AXES["IVF"][::-1]):
        codes = "PQ1" if (axes or width) <= 128 else "PQ2" if (axes or width) <= 256 else "PQ4"
        layouts += [Layout("IVF", axes, lists, codes), Layout("IVF", axes, lists, "Flat")]
    layouts += [Layout("HNSW", 64, 16, "Flat"), Layout("HNSW", 0, 16, "Flat")]
    return (layout for layout in layouts if layout.suits(width))


def read_shortlist(name: str) -> Shortlist:
    shortlist: Shortlist = {}
    for of_set, level, *layout, rerank, refiner, probes in json.loads(_SHORTLISTS.read_text()):
        if of_set == name:
            shortlist.setdefault(level, []).append((Setting(Layout(*layout), rerank, refiner), probes))
    return shortlist


def write_shortlist(name: str, shortlist: Shortlist) -> None:
    lines = [line for line in json.loads(_SHORTLISTS.read_text()) if line[0] != name]
    for level, best in shortlist.items():
        lines += [[name, level, *setting.layout, setting.rerank, setting.refiner, probes] for setting, probes in best]
    lines.sort(key=lambda line: line[:2])
    _SHORTLISTS.write_text("[\n" + ",\n".join(map(json.dumps, lines)) + "\n]\n")


def _beside(value: int, choices: Sequence[int]) -> list[int]:
    place = choices.index(value)
    return [*choices[place + 1 : place + 2], *choices[max(place - 1, 0) : place]]
