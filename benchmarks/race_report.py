"""The race's figures, as the tables and the plot of docs/performance.md. Real and generated sets stay apart."""

import statistics
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from benchmarks.harness import Ratio, print_table
from benchmarks.race_sets import Source

RISKS = (0.05, 0.01)
CERTIFIED, STORED, EXACT = MODES = ("Certified", "Stored rule", "Exact search")
_KINDS = ("real", "generated")
_COLOURS = ("#0072b2", "#56b4e9", "#d55e00", "#e69f00", "#777777")


class Case(NamedTuple):
    source: Source
    mode: str
    risk: float
    agreement: float
    peer_agreement: float
    rate: float  # queries a second
    peer_rate: float
    ratio: Ratio
    peer: str

    @property
    def label(self) -> str:
        return self.mode + f", risk {self.risk}" * bool(self.risk)


class Saving(NamedTuple):
    """What certifying a batch saves over proving every label."""

    source: Source
    queries: int
    proving_rate: float
    ratios: list[Ratio]  # at each risk


class Fit(NamedTuple):
    source: Source
    shape: tuple[int, ...]
    seconds: float
    size: float  # as a multiple of the data's
    scikit_rate: float
    against_scikit: Ratio


@dataclass
class Results:
    cases: list[Case] = field(default_factory=list)
    savings: list[Saving] = field(default_factory=list)
    fits: list[Fit] = field(default_factory=list)

    def summary(self, source: Source) -> str:
        ratios = (" / ".join(f"{c.ratio.median:.2f}" for c in self._of(mode) if c.source == source) for mode in MODES)
        return f"{source.title}: " + ", ".join(f"{m.lower()} {text}" for m, text in zip(MODES, ratios, strict=True))

    def print_tables(self) -> None:
        header = ["Geometric mean (lowest case)", "Real data", "Generated data", "All"]
        _section(
            "Against the best peer", header, [[m, *(self._mean(m, kind) for kind in (*_KINDS, ""))] for m in MODES]
        )
        header = ["Data", "Risk", "Agreement", "Peer's", "prosknn q/s", "Peer q/s", "Ratio (range)", "Best peer"]
        for mode in MODES:
            _section(mode, header, _by_kind([(case.source, _case_cells(case)) for case in self._of(mode)]))
        header = ["Data", "Queries", "`risk=0` q/s", *(f"Certified at {risk}, times as fast" for risk in RISKS)]
        rows = [(s.source, [f"{s.queries:,}", f"{s.proving_rate:,.0f}", *s.ratios]) for s in self.savings]
        _section("Certified against risk=0", header, _by_kind(rows))
        header = ["Data", "Rows", "Queries", "Fit", "Model / data", "scikit-learn q/s", "Exact search / scikit-learn"]
        _section("Fitting, size and scikit-learn", header, _by_kind([(f.source, _fit_cells(f)) for f in self.fits]))

    def plot(self, path: Path) -> None:
        sources = dict.fromkeys(case.source for case in self.cases)
        kinds = {kind: titles for kind in _KINDS if (titles := [s.title for s in sources if s.kind == kind])}
        figure = Figure(figsize=(10, 3.6), layout="constrained")
        panels = figure.subplots(1, len(kinds), sharey=True, squeeze=False, width_ratios=list(map(len, kinds.values())))
        labels = dict.fromkeys(case.label for mode in MODES for case in self._of(mode))
        for axes, (kind, titles) in zip(panels[0], kinds.items(), strict=True):
            for place, (label, colour) in enumerate(zip(labels, _COLOURS, strict=True)):
                ratios = np.array([c.ratio.median for c in self.cases if c.label == label and c.source.kind == kind])
                # Bars start at 1, so a loss points down.
                positions = np.arange(len(titles)) + (place - 2) * 0.17
                bars = axes.bar(positions, ratios - 1, 0.16, bottom=1, label=label, color=colour)
                axes.bar_label(bars, [f"{ratio:.{int(ratio < 9.95)}f}" for ratio in ratios], fontsize=7)
            axes.set(yscale="log", title=f"{kind.capitalize()} data", xticks=range(len(titles)), xticklabels=titles)
            axes.axhline(1, color="black", linewidth=0.8)
            axes.spines[["top", "right"]].set_visible(False)
        ratios = [1, *(case.ratio.median for case in self.cases)]
        first = panels[0, 0]
        first.set(ylabel="times as fast as the best peer", ylim=(min(ratios) / 1.4, max(ratios) * 1.4))
        first.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        first.yaxis.set_major_formatter("{x:g}")
        first.yaxis.set_minor_formatter("")
        figure.legend(
            *first.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False, fontsize=9
        )
        figure.savefig(path, dpi=110)

    def _of(self, mode: str) -> list[Case]:
        return [case for case in self.cases if case.mode == mode]

    def _mean(self, mode: str, kind: str) -> str:
        ratios = [case.ratio.median for case in self._of(mode) if kind in ("", case.source.kind)]
        return f"**{statistics.geometric_mean(ratios):.2f}** ({min(ratios):.2f})" if ratios else ""


def _case_cells(case: Case) -> list[object]:
    agreements, rates = (case.agreement, case.peer_agreement), (case.rate, case.peer_rate)
    return [case.risk, *map("{:.2%}".format, agreements), *map("{:,.0f}".format, rates), case.ratio, case.peer]


def _fit_cells(fit: Fit) -> list[object]:
    sizes = "{:,} x {:,}".format(*fit.shape), f"{fit.source.queries:,}"
    return [*sizes, f"{fit.seconds:.1f} s", f"{fit.size:.2f}", f"{fit.scikit_rate:,.0f}", fit.against_scikit]


def _by_kind(rows: list[tuple[Source, list[object]]]) -> list[list[object]]:
    table: list[list[object]] = []
    for kind in _KINDS:
        if chosen := [[source.title, *cells] for source, cells in rows if source.kind == kind]:
            table += [[f"*{kind.capitalize()}*", *[""] * len(rows[0][1])], *chosen]
    return table


def _section(title: str, header: list[str], rows: list[list[object]]) -> None:
    print(f"\n## {title}\n")
    print_table(header, rows)
