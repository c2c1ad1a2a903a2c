import time

import pytest
from biscuit_auth import Biscuit, BlockBuilder, KeyPair

from reknit_cluster import tokens
from reknit_cluster.errors import Forbidden, Unauthenticated
from reknit_cluster.identity import Identity, Role
from reknit_cluster.tokens import Operation, Tokens

KEYS = KeyPair()
ADMIN = tokens.issue(KEYS.private_key, tokens.ALL_RIGHTS)
GATEWAY = Identity("c", Role.CLIENT, "gateway")


def authorize(appended):
    token = Biscuit.from_base64(ADMIN, KEYS.public_key).append(BlockBuilder(appended)).to_base64()
    Tokens(str(KEYS.public_key), time.time).authorize(token, GATEWAY, Operation.READ, "key")


@pytest.mark.parametrize(
    "block",
    [
        "f(0); f(1); g(1) <- f($a), f($b), $a + $b < 0;",
        "check if right($a, $b), right($c, $d);",
        'check if audience("client.c.reknit"); f(0);',
    ],
)
def test_a_token_cannot_bring_work_of_its_own_for_a_service_to_do(block):
    with pytest.raises(Unauthenticated, match="in a way that Reknit does not accept"):
        authorize(block)


def test_a_holder_may_give_a_token_an_expiry():
    authorize("check if time($time), $time <= 2999-01-01T00:00:00Z;")
    with pytest.raises(Unauthenticated, match="expired"):
        authorize("check if time($time), $time <= 2001-01-01T00:00:00Z;")


def test_rule_8_what_a_token_was_allowed_before_widens_nothing_and_outlasts_nothing():
    now, revoked = [1_000_000.0], set()
    checker = Tokens(str(KEYS.public_key), lambda: now[0], revoked)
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
    revoked.add(checker.authorize(wide, GATEWAY, Operation.READ, "a"))
    with pytest.raises(Unauthenticated, match="revoked"):
        checker.authorize(token, node, Operation.READ, "a/é/key")
