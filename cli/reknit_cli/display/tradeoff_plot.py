"""Plots `reknit codes advise`: each scheme's repair and read traffic against its storage."""

from collections import defaultdict
from functools import partial
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from reknit_cluster.errors import BadRequest
from reknit_coding.analysis.reports import Document
from reknit_coding.schemes import FAMILIES

_MARKERS = "osD^v<>Ph"
_BOUND = "0.45"
"""The shade of grey in which the theoretical bounds are drawn."""


def draw(advice: Document, path: Path) -> None:
    kind = path.suffix.lower().removeprefix(".")
    if kind not in ("svg", "png", "pdf"):
        raise BadRequest(f"the plot's name must end in .svg, .png or .pdf, unlike {path.name!r}")
    figure = Figure(figsize=(11, 5.2), layout="constrained")
    repair, read = figure.subplots(1, 2, sharex=True)
    bounds, schemes = advice["bounds"], advice["schemes"]
    for axes, cost in ((repair, "repair"), (read, "read")):
        _scatter(axes, schemes, cost)
        axes.axvline(bounds["storage"], color=_BOUND, linestyle=":")
        axes.set(xlabel="storage", ylabel=f"{cost} traffic")
    read.axhline(bounds["read"], color=_BOUND, linestyle=":")
    corners = [(corner["storage"], corner["repair"]) for corner in bounds["one_round_repair"]]
    corners.append(
        (max(corners[-1][0], *(s["per_byte"]["storage"] for s in schemes)), corners[-1][1])
    )
    repair.plot(*zip(*corners, strict=True), color=_BOUND, linestyle="--", zorder=1)

    present = {scheme["spec"].split(":")[0] for scheme in schemes}
    keys = [
        Line2D([], [], label=name, **_style(name, False)) for name in FAMILIES if name in present
    ]
    grey_key = partial(Line2D, [], [], color=_BOUND)
    keys += [
        grey_key(label="hollow: dominated", marker="o", fillstyle="none", linestyle=""),
        grey_key(label="least storage and read", linestyle=":"),
        grey_key(label="cut-set bound for one node", linestyle="--"),
    ]
    figure.legend(handles=keys, loc="outside right center", frameon=False)
    figure.suptitle(
        f"Bytes per byte of secret: {advice['nodes']} nodes, survive {advice['survive']}, "
        f"hide from {advice['hide']}. Numbers are rows of the adviser's table."
    )
    unstamped = {"svg": {"Date": None, "Creator": None}, "png": {"Software": None}}
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "reknit"}):
        figure.savefig(path, format=kind, metadata=unstamped.get(kind))


def _scatter(axes: Axes, schemes: list[Document], cost: str) -> None:
    labels = defaultdict(list)
    for number, scheme in reversed(list(enumerate(schemes, 1))):
        point = (scheme["per_byte"]["storage"], scheme["per_byte"][cost])
        axes.plot(*point, **_style(scheme["spec"].split(":")[0], scheme["dominated"]))
        labels[point].append(str(number))
    for point, numbers in labels.items():
        text = ", ".join(reversed(numbers))
        axes.annotate(text, point, xytext=(6, 4), textcoords="offset points", fontsize=8)
    axes.set(xscale="log", yscale="log")
    axes.margins(0.1)
    axes.grid(alpha=0.25)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 4, 5, 7)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())


def _style(family: str, dominated: bool) -> Document:
    index = list(FAMILIES).index(family)
    return {
        "color": f"C{index}",
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 8,
        "fillstyle": "none" if dominated else "full",
        "linestyle": "",
    }
