"""Read plans: what each node sends to a client, and the matrix that decodes it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from reknit_coding.algebra import kernel, linear
from reknit_coding.algebra.kernel import Block, Matrix
from reknit_coding.schemes.scheme import Projections, Scheme, Slots


@dataclass(frozen=True, eq=False)
class ReadPlan:
    """What each node sends to a reading client, and the matrix that turns that into the message."""

    projections: Projections
    decoder: Matrix

    @property
    def download(self) -> int:
        """Symbols fetched per stripe."""
        return sum(len(projection) for projection in self.projections.values())

    def decode(self, blocks: Sequence[Block], width: int) -> bytes:
        """Decode the message from all readers' blocks, given in the order of `projections`."""
        return kernel.multiply(self.decoder, blocks, width, [len(self.decoder)])[0]


@lru_cache(maxsize=256)
def read_plan(scheme: Scheme, readers: Slots, *, cheap: bool = False) -> ReadPlan:
    """Plan a read of whole shares. Raises Unsolvable for too few `readers`.

    With `cheap`, plan the scheme's cheap read, in which each node sends only a part of its share.
    """
    projections = cheap_projections(scheme, readers) if cheap else scheme.whole_shares(readers)
    message = linear.identity(scheme.message + scheme.keys)[: scheme.message]
    return ReadPlan(projections, linear.solve(scheme.projected_rows(projections), message))


@lru_cache(maxsize=256)
def cheap_projections(scheme: Scheme, readers: Slots) -> Projections:
    """Return what each node sends in a cheap read. Raises ValueError for the wrong `readers`."""
    if len(readers) != scheme.cheap_readers or len(set(readers) & set(scheme.slots)) != len(
        readers
    ):
        raise ValueError(f"the scheme's cheap read is from {scheme.cheap_readers} different slots")
    return scheme.reader_projections(readers)


@lru_cache(maxsize=64)
def has_cheap_read(scheme: Scheme) -> bool:
    projections = cheap_projections(scheme, scheme.slots[: scheme.cheap_readers])
    return sum(map(len, projections.values())) < scheme.need * scheme.alpha
