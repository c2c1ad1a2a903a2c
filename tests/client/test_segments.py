import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reknit._core import segments
from reknit._core.segments import Segment
from reknit_cluster.errors import Corrupt, TooLarge
from reknit_cluster.model.authorship import Author
from reknit_cluster.model.labels import Label
from reknit_cluster.runtime import Runtime
from reknit_coding.algebra import kernel, linear
from tests.support.forgery import impostor, payload_of, rows

SPECS = ["shamir:n=5,need=3", "ramp:n=5,need=3,hide=1", "ramp:n=5,need=4,hide=1"]
LABEL = Label("key", bytes(16), "g", SPECS[0], 513)
OVERHEAD_BYTES = {512: 70, 513: 182}  # By block width: formats 1 and 2.


def author_of(**changes):
    return Author(LABEL._replace(**changes), os.urandom)


@pytest.fixture(params=OVERHEAD_BYTES, ids=["format 1", "format 2"])
def author(request):
    return author_of(block_width=request.param)


async def cut(pieces, limit=10**9):
    async def source():
        for piece in pieces:
            yield piece

    return [segment async for segment in segments.cut(source(), LABEL, limit)]


@pytest.mark.parametrize("spec", SPECS)
@pytest.mark.parametrize("width", OVERHEAD_BYTES)
def test_every_length_comes_back_and_only_its_multiple_of_256_shows(spec, width):
    author, sizes = author_of(spec=spec, block_width=width), {}
    for length in range(segments.capacity(author.label) + 1):
        payload = payload_of(author, Segment(0, True, data := os.urandom(length)))
        assert segments.open_payload(author.label, 0, True, payload) == data
        paddings = (length + OVERHEAD_BYTES[width] - 1) // 256
        assert sizes.setdefault(paddings, len(payload)) == len(payload)
    assert len(sizes) == 2 * author.label.scheme.message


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


def test_the_tag_covers_every_byte_of_the_payload_padding_included(author):
    payload = payload_of(author, Segment(0, True, b"value"))
    for position in range(len(payload)):
        changed = bytearray(payload)
        changed[position] ^= 1
        assert segments.open_payload(author.label, 0, True, bytes(changed)) is None
    for resized in (payload[:-1], payload + b"\0", payload[:10]):
        assert segments.open_payload(author.label, 0, True, resized) is None


def retagged(label, number, last, payload):
    """Anyone who has read a payload can give it a good tag for any content and any place."""
    tag = segments._begin_tag(payload[:32], label, number, last).update(payload[64:])
    return payload[:32] + tag.digest() + payload[64:]


def test_a_segment_cannot_be_moved_or_made_the_last(author):
    own = author.label
    payload = payload_of(author, Segment(1, False, bytes(segments.capacity(own))))
    assert segments.open_payload(own, 1, False, payload) is not None
    for place in [
        (own, 1, True),
        (own, 2, False),
        (own._replace(name="other"), 1, False),
        (own._replace(version_id=b"\1" * 16), 1, False),
    ]:
        assert segments.open_payload(*place, payload) is None
        is_taken = segments.open_payload(*place, retagged(*place, payload)) is not None
        assert is_taken != own.is_signed


def test_rule_14_a_reader_cannot_change_one_byte_of_a_signed_payload():
    author = author_of()
    payload = payload_of(author, Segment(0, True, b"value"))
    assert retagged(author.label, 0, True, payload) == payload
    for position in (*range(32), *range(64, len(payload))):
        changed = bytearray(payload)
        changed[position] ^= 1
        forged = retagged(author.label, 0, True, bytes(changed))
        assert segments.open_payload(author.label, 0, True, forged) is None


def test_rule_14_a_signature_can_be_neither_replaced_nor_left_out():
    label, segment = author_of().label, Segment(0, True, b"forged")
    for claimed in (label, label._replace(block_width=512)):
        forged = payload_of(impostor(claimed), segment)
        assert retagged(label, 0, True, forged) == forged  # The forgery's tag is good.
        assert segments.open_payload(label, 0, True, forged) is None


@pytest.mark.parametrize("width", OVERHEAD_BYTES)
def test_rule_14_two_ramp_shares_do_not_give_a_password_away_by_its_padding(width):
    author, password = author_of(spec=SPECS[1], block_width=width), os.urandom(29).hex().encode()
    unknown = author.label.scheme.rows(1, 2)[:, [0, 2]]  # As if the second row were all zeros.
    solve = linear.solve(unknown, linear.identity(2)[:1])
    guesses = []
    for _ in range(20):
        held = rows(*segments.encode(author, Segment(0, True, password), os.urandom)[:2])
        guesses.append(linear.product(solve, held)[0, 70:128])
    assert (np.array(guesses) == rows(password)).mean() < 0.05  # Chance gives 1 in 256.


def test_a_short_segment_in_the_middle_is_an_error(author):
    payload = payload_of(author, Segment(0, False, b"short"))
    with pytest.raises(Corrupt, match="false length"):
        segments.open_payload(author.label, 0, False, payload)


def test_rule_5_each_segment_has_fresh_uniform_keys():
    author, random = author_of(block_width=(1 << 20) + 1), Runtime().random
    solve = linear.solve(LABEL.scheme.rows(1, 2, 3), linear.identity(3))
    drawn = []
    for _ in range(4):
        blocks = segments.encode(author, Segment(0, True, bytes(1_000_000)), random)[:3]
        drawn.append(kernel.multiply(solve, blocks, len(blocks[0]), [1, 1, 1]))
    assert len({row[:32] for three in drawn for row in three}) == 12  # The tag keys too.
    keys = np.frombuffer(b"".join(key for three in drawn for key in three[1:]), np.uint8)
    counts = np.bincount(keys, minlength=256)
    assert abs(counts / counts.mean() - 1).max() < 0.06  # Ten standard deviations.


def test_rule_14_the_credential_is_no_known_part_of_a_payload():
    author = author_of()
    payload = payload_of(author, Segment(0, True, b"password"))
    assert author.credential[:16] not in payload
    assert author.credential[16:] not in payload
    assert segments.open_payload(author.label, 0, True, payload) == b"password"
