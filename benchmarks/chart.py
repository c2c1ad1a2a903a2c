"""Draws each comparison that has a target: how many times as fast as the other we are."""

from collections.abc import Sequence
from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure

from benchmarks.figure import Comparison, number


def draw(comparisons: Sequence[Comparison], path: Path) -> None:
    figure = Figure((8.5, 1.2 + 0.36 * len(comparisons)), layout="constrained")
    axes = figure.subplots()
    for row, one in enumerate(comparisons):
        power = -1 if one.is_time else 1
        speed, required = one.ratio**power, (one.required or 1) ** power
        axes.plot(
            [1, speed],
            [row, row],
            color="#b3261e" if one.missed else "#14703c",
            linewidth=11,
            solid_capstyle="butt",
        )
        axes.plot(required, row, "k|", markersize=17, label="" if row else "the target")
        axes.annotate(
            f" {number(speed)}", (1, row), xycoords=("axes fraction", "data"), va="center"
        )
    axes.axvline(1, color="grey", linewidth=1)
    axes.set_yticks(range(len(comparisons)), [f"{one.what} ({one.peer})" for one in comparisons])
    axes.set(xscale="log", xlabel="Reknit's speed, as a multiple of the other's")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.invert_yaxis()
    axes.legend(loc="upper right", frameon=False)
    with mpl.rc_context({"svg.hashsalt": "reknit", "svg.fonttype": "none"}):
        figure.savefig(path, metadata={"Date": None, "Creator": None})
