"""Tokens' ids, and the dated form from which anyone can tell that an id's token has expired.

An id is 24 hex digits. A named token's id is the hash of its *dated id*, which has 8 more digits
for its expiry. So whoever supplies a dated id cannot lie about the expiry, and a revocation that is
kept in that form can be dropped once the token is dead.
"""

import hashlib
import re
from math import ceil

from reknit_cluster.limits import DAY_S

TOKEN_ID = re.compile("[0-9a-f]{24}")
EITHER_FORM = re.compile("[0-9a-f]{24}(?:[0-9a-f]{8})?")
_MINUTES_MAX = 0xFFFFFFFF  # Past the year 9999, where dates end.


def dated(digest: str, expires_at: float) -> str:
    return f"{digest[:24]}{ceil(min(expires_at / 60, _MINUTES_MAX)):08x}"


def plain(either: str) -> str:
    """Return the id that an id or a dated id stands for."""
    if len(either) != 32:
        return either
    return hashlib.sha256(b"reknit 2 token id\0" + either.encode()).hexdigest()[:24]


def is_long_expired(either: str, now: float) -> bool:
    """Say whether an id is dated, and a day past its date. The day allows for wrong clocks."""
    return len(either) > 24 and now > int(either[24:], 16) * 60 + DAY_S
