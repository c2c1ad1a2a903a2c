"""Lists the schemes that fit a cluster, and marks those that another scheme beats on every cost."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

from reknit_coding.analysis.figures import Figures, figures
from reknit_coding.schemes import FAMILIES, parse_spec, spec_of
from reknit_coding.schemes.scheme import BadSpec, Scheme, require, require_threshold

NODES_MAX = 20
_NEEDS_MAX = 3  # A lower `need` stores and reads more, so only the highest few are compared.


@dataclass(frozen=True)
class Option:
    """One scheme that fits the cluster, with its costs."""

    figures: Figures
    costs: tuple[Fraction, Fraction, Fraction]
    """Storage, repair traffic and read traffic, each per byte of secret."""
    dominated_by: Scheme | None
    """A scheme that is no worse in any cost, and better in one."""


def advise(nodes: int, survive: int, hide: int) -> list[Option]:
    """Return the schemes that survive `survive` lost nodes and hide from `hide`, smallest first."""
    require(nodes <= NODES_MAX, f"advice is for up to {NODES_MAX} nodes")
    require(survive >= 1, "survive must be at least 1, or nothing could be repaired")
    require(survive + hide < nodes, f"survive + hide must be less than the {nodes} nodes")
    require_threshold(nodes, max(2, nodes - survive), hide)
    found = map(figures, dict.fromkeys(_fitting(nodes, nodes - survive, hide)))
    costed = sorted(
        (
            ((f.storage_per_byte, f.repair_per_byte or Fraction(), f.read_per_byte), f)
            for f in found
        ),
        key=lambda pair: pair[0],
    )
    options = []
    for costs, candidate in costed:
        better = (
            f.scheme
            for other, f in costed
            if other != costs and all(map(Fraction.__le__, other, costs))
        )
        options.append(Option(candidate, costs, next(better, None)))
    return options


def _fitting(n: int, need_max: int, hide: int) -> Iterator[Scheme]:
    for need in range(need_max, hide, -1)[:_NEEDS_MAX]:
        for family in FAMILIES.values():
            for settings in family.candidates(n, need, hide):
                with suppress(BadSpec):
                    scheme = parse_spec(spec_of(family, settings))
                    if scheme.n == n and scheme.need <= need_max and scheme.hide >= hide:
                        yield scheme
