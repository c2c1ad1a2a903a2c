"""The speed of each GF(256) kernel that runs on this machine."""

import os
import timeit
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.figure import Figure
from reknit_cli.service_process import reuse_large_buffers
from reknit_cluster.limits import MIB
from reknit_coding.kernel import kernels
from reknit_coding.schemes import parse_spec


def multiply(_: Path) -> Iterator[Figure]:
    """A 1 MiB segment into five shares, 3-of-5; bytes of secret per second, best of 30"""
    reuse_large_buffers()
    generator = parse_spec("shamir:n=5,need=3").generator
    blocks = (os.urandom(MIB), os.urandom(2 * MIB))
    for name, kernel in kernels().items():
        work = partial(kernel, generator, blocks, MIB, (1,) * 5)
        yield Figure(name, MIB / min(timeit.repeat(work, number=1, repeat=30)) / 1e6, "MB/s")
