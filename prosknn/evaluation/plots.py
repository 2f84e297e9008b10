"""The report's plots. They hold no text of the user's, and are small enough to read on a phone."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator, PercentFormatter

from prosknn.evaluation.example import CONFIDENCE, Example, Snapshot
from prosknn.evaluation.tradeoff import Evaluation

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_BLUE, _ORANGE, _GREEN, _GREY, _INK = "#0072b2", "#d55e00", "#009e73", "#9aa3ad", "#1f2933"
_SIZE, _SNAPSHOT_SIZE = (4.8, 3.4), (3.2, 1.5)  # inches
_MOST_POINTS = 2000  # of a series
_MOST_BARS = 12


def tradeoff(evaluation: Evaluation) -> Figure:
    """Speed against agreement, a point for each risk."""
    figure, axes = _axes("Speed, as a multiple of exact k-NN's", "Agreement with exact k-NN")
    axes.plot(1, 1, "s", color=_INK, label="exact", zorder=3)
    for rule, colour, marker, offset in (("stored", _BLUE, "o", (5, 4)), ("certified", _ORANGE, "D", (-6, -9))):
        levels = [level for level in evaluation.levels if level.rule == rule and level.basis != "exact"]
        points = [(evaluation.exact.seconds / level.seconds, level.agreement) for level in levels]
        if points:
            axes.plot(*zip(*points, strict=True), marker=marker, ms=5, color=colour, label=f"{rule} rule")
        span, last = 1 - min((level.agreement for level in evaluation.levels), default=1), np.inf
        for level, point in zip(levels, points, strict=True):
            if abs(last - level.agreement) > span / 12:  # or the labels would overlap
                where = {"xytext": offset, "textcoords": "offset points", "ha": "left" if offset[0] > 0 else "right"}
                axes.annotate(f"{level.risk:g}", point, fontsize=8, color=colour, **where)
                last = level.agreement
    speeds = [1, *(evaluation.exact.seconds / level.seconds for level in evaluation.levels)]
    axes.set_xscale("log")
    axes.set_xlim(min(speeds) / 1.3, max(*speeds, 2) * 1.4)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(FuncFormatter(lambda speed, _: f"{speed:g}\N{MULTIPLICATION SIGN}"))
    _percentages(axes, min(level.agreement for level in evaluation.levels))
    _legend(figure)
    return figure


def reliability(evaluation: Evaluation) -> Figure:
    figure, axes = _axes("Estimated probability", "Observed agreement")
    sizes, estimated, observed = np.array(evaluation.reliability).T
    # Wilson's 95% interval, which stays honest for small bins and for shares near 1.
    centre = (observed * sizes + 1.92) / (sizes + 3.84)
    margin = 1.96 * np.sqrt(sizes * observed * (1 - observed) + 0.96) / (sizes + 3.84)
    lowest = max(0, min(estimated.min(), observed.min()) - 0.05)
    axes.plot([lowest, 1], [lowest, 1], "--", color=_GREY, label="perfect")
    axes.vlines(estimated, centre - margin, centre + margin, color=_BLUE, alpha=0.5, label="95% interval")
    axes.scatter(estimated, observed, 15 + 110 * sizes / sizes.max(), _BLUE, zorder=3, label="queries")
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(FuncFormatter(_percent))
    _percentages(axes, lowest)
    _legend(figure)
    return figure


def stops(evaluation: Evaluation) -> Figure:
    """The share of queries by leaves visited, in bins that double, beside exact k-NN's."""
    figure, axes = _axes("Leaves visited, up to", "Share of queries")
    both = (evaluation.leaves_visited, evaluation.exact_leaves_visited)
    count = int(max(leaves.max() for leaves in both) - 1).bit_length() + 1
    edges = 2 ** np.arange(count)
    names = (f"risk {evaluation.focus.risk:g}", "exact k-NN")
    for leaves, shift, colour, name in zip(both, (-0.2, 0.2), (_BLUE, _GREY), names, strict=True):
        shares = np.bincount(np.searchsorted(edges, leaves), minlength=count) / len(leaves)
        axes.bar(np.arange(count) + shift, shares, 0.4, color=colour, label=name)
    axes.set_xticks(np.arange(count), map(str, edges), rotation=45 if count > _MOST_BARS - 2 else 0)
    axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
    _legend(figure)
    return figure


def shrinking_interval(example: Example) -> Figure:
    steps = example.steps
    figure, axes = _axes("Leaves visited", f"Distance to neighbour {len(steps[0].distances)}")
    leaves = [step.leaves_visited for step in steps]
    expected, low, high = np.array([step.estimate for step in steps]).T
    axes.fill_between(leaves, low, high, color=_ORANGE, alpha=0.15, lw=0)
    axes.vlines(leaves, low, high, color=_ORANGE, label=f"{CONFIDENCE:.0%} interval")
    axes.plot(leaves, expected, "o", ms=3, color=_ORANGE)
    axes.plot(leaves, high, color=_INK, marker="_", lw=1.5, label="so far")
    axes.axhline(high[-1], color=_GREEN, ls="--", lw=1, label="true")
    _leaf_axis(axes, leaves[-1])
    _legend(figure)
    return figure


def rising_probability(example: Example) -> Figure:
    figure, axes = _axes("Leaves visited", "Probability of the exact neighbours")
    steps = example.steps
    leaves = [step.leaves_visited for step in steps]
    axes.plot(leaves, [step.probability for step in steps], "o-", ms=4, color=_BLUE, label="estimate")
    axes.axvline(example.snapshots[-1].step.leaves_visited, color=_GREEN, ls="--", lw=1, label="found")
    axes.axvline(steps[0].leaves_needed, color=_ORANGE, ls=":", label="time bound")
    _leaf_axis(axes, max(leaves[-1], steps[0].leaves_needed))
    _percentages(axes, 0)
    _legend(figure)
    return figure


def series_and_neighbour(example: Example, snapshot: Snapshot) -> Figure:
    figure = Figure(figsize=_SNAPSHOT_SIZE, layout="constrained")
    axes, every = figure.add_subplot(), -(-len(example.series) // _MOST_POINTS)
    width = 1.2 if len(example.series) <= 300 else 0.5
    axes.plot(example.series[::every], color=_INK, lw=width)
    axes.plot(snapshot.neighbour[::every], color=_ORANGE, lw=width, alpha=0.85)
    axes.set_axis_off()
    return figure


def _axes(across: str, up: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=_SIZE, layout="constrained")
    axes = figure.add_subplot(xlabel=across, ylabel=up, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6e9ed")
    return figure, axes


def _legend(figure: Figure) -> None:
    figure.legend(loc="outside upper center", ncols=3, frameon=False, columnspacing=1.2)


def _percentages(axes: Axes, lowest: float) -> None:
    """A vertical axis from `lowest` to 100%."""
    margin = max(1 - lowest, 0.01) * 0.08
    axes.set_ylim(min(lowest, 0.99) - margin, 1 + margin)
    ticks = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(*axes.get_ylim())
    axes.set_yticks([tick for tick in ticks if max(axes.get_ylim()[0], 0) <= tick <= 1 + 1e-9])
    axes.yaxis.set_major_formatter(FuncFormatter(_percent))


def _percent(share: float, _place: int) -> str:
    return f"{100 * share:.4g}%"


def _leaf_axis(axes: Axes, last: int) -> None:
    axes.set_xscale("log")
    axes.set_xlim(0.85, max(last, 2) * 1.2)
    axes.xaxis.set_major_locator(LogLocator(2 if last <= 128 else 4))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda leaves, _: f"{leaves:g}"))
    axes.xaxis.set_minor_locator(NullLocator())
