"""The tokens that `reknit login` saves: one private file for each address."""

import hashlib
import json
import os
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from reknit_cluster import limits
from reknit_cluster.disk.files import read_file, write_file
from reknit_cluster.errors import SetupError


@dataclass(frozen=True)
class Lease:
    """A token, with times by this machine's clock."""

    token: str = field(repr=False)
    ends_at: float
    refresh_at: float
    """When to renew the token, or to replace one that is not renewable."""
    is_renewable: bool

    @classmethod
    def lasting(cls, token: str, left_s: float, *, is_renewable: bool) -> "Lease":
        # The nodes count in whole seconds, so a lease may end up to a second sooner than they say.
        left_s, now = max(left_s - 1, limits.RENEW_PAUSE_MIN_S), time.time()
        return cls(token, now + left_s, now + left_s / 2, is_renewable)


@dataclass(frozen=True)
class SavedLogin:
    """The file for one gateway's address, or for a direct client's list of coordinators."""

    address: str
    path: Path

    @classmethod
    def at(cls, address: str) -> "SavedLogin":
        # Unlike `Path.home`, this does not raise for a user who has no home, as in a container.
        state = os.environ.get("XDG_STATE_HOME", "")
        state = state if Path(state).is_absolute() else os.path.expanduser("~/.local/state")  # noqa: PTH111
        name = hashlib.sha256(address.encode(errors="replace")).hexdigest()[:32]
        return cls(address, Path(state, "reknit", "logins", f"{name}.json"))

    def exists(self) -> bool:
        return self.path.is_absolute() and os.path.lexists(self.path)

    def read(self) -> Lease:
        content = read_file(self.path, "the saved login")
        if self.path.stat().st_mode & 0o077:
            raise SetupError(
                f"{self.path} is not private, so its token was not used",
                hint=f"run `chmod 600 {self.path}`, and `reknit logout` if others may have read it",
            )
        with suppress(ValueError, TypeError, KeyError):
            found = json.loads(content)
            times = float(found["ends_at"]), float(found["refresh_at"])
            token = found["token"]
            is_token = isinstance(token, str) and token.isascii() and token.isprintable()
            if found["address"] == self.address and is_token:
                return Lease(token, *times, bool(found["is_renewable"]))
        raise SetupError(f"the saved login at {self.path} is damaged", hint="run `reknit login`")

    def write(self, lease: Lease) -> None:
        if not self.path.is_absolute():
            raise SetupError("there is no home folder for the token", hint="set XDG_STATE_HOME")
        write_file(self.path, json.dumps({"address": self.address} | asdict(lease)).encode())

    def note_renewal(self, lease: Lease) -> None:
        """Save a renewed token's times, unless a logout or another login has come since."""
        with suppress(SetupError, OSError):  # The renewal holds whether or not it is saved.
            if self.read().token == lease.token:
                self.write(lease)

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)
