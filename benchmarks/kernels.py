"""The GF(256) kernels beside ISA-L's, and the splitting of a whole file beside gfsplit."""

import ctypes
import ctypes.util
import os
import subprocess
import timeit
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from benchmarks.figure import Comparison, MissingPeer, in_turns
from benchmarks.measuring import timed
from benchmarks.peers.programs import program
from reknit._core import segments
from reknit_cli.local.service_process import reuse_large_buffers
from reknit_cluster.limits import KIB, MIB
from reknit_cluster.model.authorship import Author
from reknit_cluster.model.labels import Label
from reknit_cluster.model.manifest import SIGNED_FORMAT
from reknit_cluster.runtime import Runtime
from reknit_coding.algebra.kernel import Matrix, kernels
from reknit_coding.schemes import parse_spec

_SCHEME = parse_spec("shamir:n=5,need=3")
_ROW_BYTES = 256 * KIB
_FILE_BYTES = 32 * MIB


def multiply(_: Path) -> Iterator[Comparison]:
    """The 5 by 3 matrix of the default scheme on rows of 256 KiB, in bytes of input"""
    reuse_large_buffers()
    matrix, rows = _SCHEME.generator, tuple(os.urandom(_ROW_BYTES) for _ in range(3))
    theirs, results = _isal(matrix, rows)
    for place, (name, kernel) in enumerate(kernels().items()):
        ours = partial(kernel, matrix, rows, _ROW_BYTES, (1,) * len(matrix))
        speeds = in_turns(31, partial(_gb_per_s, ours), partial(_gb_per_s, theirs))
        if ours() != [bytes(row) for row in results]:
            raise RuntimeError(f"the kernel {name} and ISA-L disagree")
        yield Comparison(f"kernel: {name}", *speeds, "GB/s", "ISA-L", None if place else 1.0)


def split_a_file(root: Path) -> Iterator[Comparison]:
    """A file of 32 MiB into five share files, 3-of-5; ours has tags too"""
    command, source = program("gfsplit", "install Debian's libgfshare-bin"), root / "source"
    root.mkdir()
    source.write_bytes(os.urandom(_FILE_BYTES))
    reuse_large_buffers()
    theirs = partial(subprocess.run, [command, "-n", "3", "-m", "5", str(source)], check=True)
    seconds = in_turns(3, partial(timed, partial(_split, source)), partial(timed, theirs))
    ours_mb, theirs_mb = (_FILE_BYTES / taken / 1e6 for taken in seconds)
    yield Comparison("split a file", ours_mb, theirs_mb, "MB/s", "gfsplit")


def _split(source: Path) -> None:
    width, random = segments.block_width(_SCHEME, SIGNED_FORMAT), Runtime().random
    label = (author := Author(Label("file", b"", "group", _SCHEME.spec, width), random)).label
    with source.open("rb") as file, ExitStack() as stack:
        shares = [stack.enter_context(source.with_name(f"{s}").open("wb")) for s in _SCHEME.slots]
        for number, data in enumerate(iter(partial(file.read, segments.capacity(label)), b"")):
            segment = segments.Segment(number, file.tell() == _FILE_BYTES, data)
            for share, block in zip(shares, segments.encode(author, segment, random), strict=True):
                share.write(block)


def _gb_per_s(work: Callable[[], object]) -> float:
    return 3 * _ROW_BYTES * 10 / timeit.timeit(work, number=10) / 1e9


def _isal(matrix: Matrix, rows: tuple[bytes, ...]) -> tuple[Callable[[], object], list[memoryview]]:
    """Return a call of ISA-L, and its outputs. Its buffers are aligned and reused, as it likes."""
    if not (library := ctypes.util.find_library("isal")):
        raise MissingPeer("ISA-L is missing: install Debian's libisal-dev")
    isal, (height, count) = ctypes.CDLL(library), matrix.shape
    tables = ctypes.create_string_buffer(32 * matrix.size)
    isal.ec_init_tables(count, height, matrix.tobytes(), tables)
    memory = ctypes.create_string_buffer((count + height) * _ROW_BYTES + 64)
    start = -ctypes.addressof(memory) % 64
    offsets = range(start, start + (count + height) * _ROW_BYTES, _ROW_BYTES)
    views = [memoryview(memory).cast("B")[offset : offset + _ROW_BYTES] for offset in offsets]
    for view, row in zip(views, rows, strict=False):
        view[:] = row
    inputs, outputs = (
        (ctypes.c_void_p * len(part))(*(ctypes.addressof(memory) + offset for offset in part))
        for part in (offsets[:count], offsets[count:])
    )
    call = partial(isal.ec_encode_data, _ROW_BYTES, count, height, tables, inputs, outputs)
    return call, views[count:]
