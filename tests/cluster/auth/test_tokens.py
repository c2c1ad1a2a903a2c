import base64
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import product
from urllib.parse import quote

import pytest
from biscuit_auth import AuthorizationError, AuthorizerBuilder, Biscuit, BlockBuilder, KeyPair
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from hypothesis import given, settings
from hypothesis import strategies as st

from reknit_cluster.auth import tokens
from reknit_cluster.auth.access import ALL_RIGHTS, Operation
from reknit_cluster.auth.revocations import Revocations
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.errors import Forbidden, Unauthenticated, Unavailable
from reknit_cluster.model.clocks import time_text
from reknit_cluster.model.identity import Identity, Role
from tests.support.access import with_token_key

KEYS = KeyPair()
CLUSTER = with_token_key(KEYS.public_key)
ADMIN = tokens.issue(KEYS.private_key, ALL_RIGHTS)
GATEWAY = Identity("c", Role.CLIENT, "gateway")


def authorize(appended):
    token = Biscuit.from_base64(ADMIN, KEYS.public_key).append(BlockBuilder(appended)).to_base64()
    Tokens(CLUSTER, time.time).authorize(token, GATEWAY, Operation.READ, "key")


@pytest.mark.parametrize(
    "block",
    [
        "f(0); f(1); g(1) <- f($a), f($b), $a + $b < 0;",
        "check if right($a, $b), right($c, $d);",
        'check if audience("client.c.reknit"); f(0);',
        'right("admin", "");',
        "check if time($a), $b < 2999-01-01T00:00:00Z, time($b);",
    ],
)
def test_a_token_cannot_bring_work_of_its_own_for_a_service_to_do(block):
    with pytest.raises(Unauthenticated, match="in a way that Reknit does not accept"):
        authorize(block)


def test_a_holder_may_give_a_token_an_expiry():
    authorize("check if time($time), $time <= 2999-01-01T00:00:00Z;")
    with pytest.raises(Unauthenticated, match="expired"):
        authorize("check if time($time), $time <= 2001-01-01T00:00:00Z;")


def test_rule_8_what_a_token_was_allowed_before_widens_nothing_and_outlasts_nothing(tmp_path):
    now, revoked = [1_000_000.0], Revocations(tmp_path)
    checker = Tokens(CLUSTER, lambda: now[0], revoked)
    node, other = (Identity("c", Role.NODE, name) for name in ("node-1", "node-2"))
    wide = checker.derive(ADMIN, [(Operation.READ, "a"), (Operation.WRITE, "w/")], now[0] + 100)
    rights = [(Operation.READ, "a/é"), (Operation.READ, "b"), (Operation.WRITE, "")]
    token = checker.narrow(checker.derive(wide, rights, now[0] + 200), node)
    for _ in range(2):
        checker.authorize(token, node, Operation.READ, "a/é/key")
        checker.authorize(token, node, Operation.WRITE, "w/key")
        for operation, names in (
            (Operation.READ, ("", "a", "a/e", "b", "w/key")),
            (Operation.WRITE, ("", "w", "a/é/key")),
            (Operation.ADMIN, ("", "a/é/key")),
        ):
            for name in names:
                with pytest.raises(Forbidden):
                    checker.authorize(token, node, operation, name)
        with pytest.raises(Unauthenticated, match="another service"):
            checker.authorize(token, other, Operation.READ, "a/é/key")
    now[0] += 100
    with pytest.raises(Unauthenticated, match="expired"):
        checker.authorize(token, node, Operation.READ, "a/é/key")
    now[0] -= 1
    revoked.add([checker.authorize(wide, GATEWAY, Operation.READ, "a").id])
    with pytest.raises(Unauthenticated, match="revoked"):
        checker.authorize(token, node, Operation.READ, "a/é/key")


@pytest.mark.parametrize("ttl_s", [120, 86_400])
def test_a_service_whose_clock_is_far_ahead_refuses_a_token_and_blames_the_clock(ttl_s):
    now, node = 1_000_000.0, Identity("c", Role.NODE, "node-3")
    client = Tokens(CLUSTER, lambda: now)
    token = client.narrow(client.derive(ADMIN, [(Operation.READ, "")], now + ttl_s), node)
    with pytest.raises(Unavailable, match="the clock of node-3 is about 10 minutes ahead"):
        Tokens(CLUSTER, lambda: now + 600).authorize(token, node, Operation.READ, "a")


def test_a_token_that_has_expired_says_when():
    now, node = 1_000_000.0, Identity("c", Role.NODE, "node-3")
    checker = Tokens(CLUSTER, lambda: now)
    token = checker.narrow(checker.derive(ADMIN, [(Operation.READ, "")], 900_000), node)
    for ahead_s in (0, 600):
        late = Tokens(CLUSTER, lambda ahead_s=ahead_s: now + ahead_s)
        with pytest.raises(Unauthenticated, match="expired at 1970-01-11 10:00:00 UTC"):
            late.authorize(token, node, Operation.READ, "a")


def test_tokens_are_issued_without_padding_and_accepted_with_it():
    checker = Tokens(CLUSTER, time.time)
    issued = [checker.derive(ADMIN, [(Operation.READ, "a" * n)], 2**32) for n in (1, 2, 3)]
    assert {len(token) % 4 for token in issued} == {0, 2, 3}
    for token in (ADMIN, *issued):
        assert "=" not in token
        padded = token + "=" * (-len(token) % 4)
        assert checker.principal_of(padded).lineage == checker.principal_of(token).lineage


_PREFIXES = st.text("a/%é", max_size=2).map(quote) | st.just("%C")
_OPERATIONS = st.sampled_from([*Operation, "other"])
_ALTERNATIVES = st.one_of(
    _OPERATIONS.map('operation("{}")'.format),
    st.builds(
        'operation("{}"), name($name), $name.starts_with("{}")'.format, _OPERATIONS, _PREFIXES
    ),
)
_CHECKS = st.one_of(
    *[st.lists(_ALTERNATIVES, min_size=2, max_size=8).map(" or ".join)] * 3,
    st.builds(
        "time($t), $t {} 1970-01-01T00:00:{}Z".format,
        st.sampled_from(["<", "<="]),
        st.sampled_from([10, 11, 59]),
    ),
    st.sampled_from(
        [f'audience("{GATEWAY.audience}")', 'audience("x")', 'move("m")', 'revoke("r")']
    ),
)
_POLICY = """
audience({audience}); time({now}); operation({operation}); name({name});
allow if operation($operation), name($name), right($operation, $prefix), $name.starts_with($prefix);
allow if operation("status");
"""


def library_allows(biscuit, now, operation, name, move):
    facts = {"audience": GATEWAY.audience, "operation": operation.value, "name": quote(name)}
    builder = AuthorizerBuilder(_POLICY, facts | {"now": datetime.fromtimestamp(now, UTC)})
    if move:
        builder.add_code("move({terms});", {"terms": move})
    budget = builder.limits()
    budget.max_time = timedelta(minutes=1)
    builder.set_limits(budget)
    with suppress(AuthorizationError):
        builder.build(biscuit).authorize()
        return True
    return False


# A root token's right `grant` follows from its right `admin`, which no Datalog says.
_IN_DATALOG = [operation for operation in Operation if operation is not Operation.GRANT]


@settings(max_examples=300)
@given(
    st.lists(
        st.tuples(st.sampled_from(list(Operation)[:3]), st.text("a/é", max_size=1)), max_size=4
    ),
    st.lists(st.lists(_CHECKS, min_size=1, max_size=2), max_size=3),
    st.sampled_from([9.5, 10, 10.5, 11]),
)
def test_rule_8_a_principal_may_do_just_what_the_librarys_authorizer_allows(rights, blocks, now):
    biscuit = Biscuit.from_base64(tokens.issue(KEYS.private_key, rights), KEYS.public_key)
    for checks in blocks:
        biscuit = biscuit.append(BlockBuilder("".join(f"check if {c};" for c in checks)))
    checker, token = Tokens(CLUSTER, lambda: now), biscuit.to_base64()
    for move in ("", "m") if 'move("m")' in str(blocks) else ("",):
        principal = None
        with suppress(Unauthenticated, Unavailable):
            principal = checker.authenticate(token, GATEWAY, move=move)
        for operation, name in product(_IN_DATALOG, ("", "a", "a/", "/é", "é", "%a", "b")):
            may = bool(principal and principal.may(operation, name))
            assert may == library_allows(biscuit, now, operation, name, move)


def test_the_last_possible_expiry_can_be_shown():
    block = BlockBuilder("check if time($t), $t <= 9999-12-31T23:59:59Z;")
    token = Biscuit.from_base64(ADMIN, KEYS.public_key).append(block).to_base64()
    expires_at = Tokens(CLUSTER, time.time).principal_of(token).expires_at
    assert time_text(expires_at) == "9999-12-31 23:59:59 UTC"


def test_a_block_that_is_signed_but_cannot_be_read_makes_a_token_malformed():
    """Any node can append one, and another error would stop a peer's pull of revocations."""

    def field(number, content):
        return bytes([number << 3 | 2, len(content)]) + content

    token, next_key = bytes(Biscuit.from_base64(ADMIN, KEYS.public_key).to_bytes()), bytes(32)
    public_key = Ed25519PrivateKey.from_private_bytes(next_key).public_key().public_bytes_raw()
    block = b"\x18\x63"  # Datalog version 99.
    # A Biscuit ends with the private key that signs its next block.
    signature = Ed25519PrivateKey.from_private_bytes(token[-32:]).sign(
        block + bytes(4) + public_key
    )
    signed = field(1, block) + field(2, b"\x08\x00" + field(2, public_key)) + field(3, signature)
    text = base64.urlsafe_b64encode(token[:-36] + field(3, signed) + field(4, field(1, next_key)))
    assert Biscuit.from_base64(text.decode(), KEYS.public_key).block_count() == 2
    with pytest.raises(Unauthenticated, match="malformed"):
        Tokens(CLUSTER, time.time).principal_of(text.decode())
