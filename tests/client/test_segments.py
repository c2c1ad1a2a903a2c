import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reknit._direct import segments
from reknit._direct.segments import Segment
from reknit_cluster.errors import Corrupt, TooLarge
from reknit_cluster.labels import Label
from reknit_cluster.runtime import Runtime
from reknit_coding import kernel, linear
from reknit_coding.read import read_plan

SPECS = ["shamir:n=5,need=3", "ramp:n=5,need=3,hide=1", "ramp:n=5,need=4,hide=1"]
LABEL = Label("key", bytes(16), "g", SPECS[0], 512)


def payload_of(label, segment):
    need = label.scheme.need
    blocks = segments.encode(label, segment, os.urandom)[:need]
    return read_plan(label.scheme, label.scheme.slots[:need]).decode(blocks, len(blocks[0]))


async def cut(pieces, limit=10**9):
    async def source():
        for piece in pieces:
            yield piece

    return [segment async for segment in segments.cut(source(), LABEL, limit)]


@pytest.mark.parametrize("spec", SPECS)
def test_every_length_comes_back_and_only_its_multiple_of_256_shows(spec):
    label, sizes = LABEL._replace(spec=spec), {}
    for length in range(segments.capacity(label) + 1):
        payload = payload_of(label, Segment(0, True, data := os.urandom(length)))
        assert segments.open_payload(label, 0, True, payload) == data
        assert sizes.setdefault((length + 69) // 256, len(payload)) == len(payload)


@given(st.lists(st.binary(max_size=1000), max_size=6))
async def test_however_a_value_arrives_it_is_cut_the_same_way(pieces):
    value, capacity = b"".join(pieces), segments.capacity(LABEL)
    found = await cut(pieces)
    assert [s.data for s in found] == [
        value[i : i + capacity] for i in range(0, len(value) or 1, capacity)
    ]
    assert [(s.number, s.last) for s in found] == [
        (i, i == len(found) - 1) for i in range(len(found))
    ]


async def test_the_size_limit_is_exact():
    assert await cut([bytes(600), bytes(400)], limit=1000)
    with pytest.raises(TooLarge, match="1,000 bytes"):
        await cut([bytes(600), bytes(401)], limit=1000)


def test_the_tag_covers_every_byte_of_the_payload_padding_included():
    payload = payload_of(LABEL, Segment(0, True, b"value"))
    for position in range(len(payload)):
        changed = bytearray(payload)
        changed[position] ^= 1
        assert segments.open_payload(LABEL, 0, True, bytes(changed)) is None
    for resized in (payload[:-1], payload + b"\0", payload[:10]):
        assert segments.open_payload(LABEL, 0, True, resized) is None


def test_a_segment_cannot_be_moved_or_made_the_last():
    payload = payload_of(LABEL, Segment(1, False, bytes(segments.capacity(LABEL))))
    assert segments.open_payload(LABEL, 1, False, payload) is not None
    for label, number, last in [
        (LABEL, 1, True),
        (LABEL, 2, False),
        (LABEL._replace(name="other"), 1, False),
        (LABEL._replace(version_id=b"\1" * 16), 1, False),
    ]:
        assert segments.open_payload(label, number, last, payload) is None


def test_a_short_segment_in_the_middle_is_an_error():
    with pytest.raises(Corrupt, match="false length"):
        segments.open_payload(LABEL, 0, False, payload_of(LABEL, Segment(0, False, b"short")))


def test_rule_5_each_segment_has_fresh_uniform_keys():
    label, random = LABEL._replace(block_width=1 << 20), Runtime().random
    solve = linear.solve(label.scheme.rows(1, 2, 3), linear.identity(3))
    rows = []
    for _ in range(4):
        blocks = segments.encode(label, Segment(0, True, bytes(1_000_000)), random)[:3]
        rows.append(kernel.multiply(solve, blocks, len(blocks[0]), [1, 1, 1]))
    assert len({row[:32] for three in rows for row in three}) == 12  # The tag keys too.
    keys = np.frombuffer(b"".join(key for three in rows for key in three[1:]), np.uint8)
    counts = np.bincount(keys, minlength=256)
    assert abs(counts / counts.mean() - 1).max() < 0.06  # Ten standard deviations.
