"""The ids of revoked tokens. They are kept with a service's credentials, so a wipe keeps them."""

import hashlib
import re
import threading
from collections.abc import Iterable
from pathlib import Path

from reknit_cluster.errors import BadRequest, SetupError, Unavailable
from reknit_cluster.files import read_file, write_file

_HEADER = "reknit revoked tokens 1"
_ID = re.compile("[0-9a-f]{24}")


class Revocations:
    def __init__(self, path: Path) -> None:
        self._path, self._adding = path, threading.Lock()
        ids: list[str] = []
        if path.exists():
            text = read_file(path, "the revoked tokens").decode("utf-8-sig", errors="replace")
            header, *ids = [line.strip() for line in text.strip().splitlines()] or [""]
            if header != _HEADER or not all(map(_ID.fullmatch, ids)):
                raise SetupError(
                    f"{path} is damaged, or needs a newer reknit; copy it from another service"
                )
        self._keep(frozenset(ids))

    def __contains__(self, token_id: object) -> bool:
        return token_id in self.ids

    def add(self, ids: Iterable[str]) -> None:
        """Takes effect at once, and is durable when it returns. This blocks."""
        new = frozenset(ids)
        if not all(map(_ID.fullmatch, new)):
            raise BadRequest("a token's id is 24 hex digits")
        with self._adding:
            self.ids |= new
            if self._stored != self.ids:
                try:
                    write_file(self._path, "\n".join([_HEADER, *sorted(self.ids), ""]).encode())
                except OSError as error:
                    raise Unavailable(f"a revocation cannot be kept: {error.strerror}") from None
                self._keep(self.ids)

    def _keep(self, ids: frozenset[str]) -> None:
        self.ids = self._stored = ids
        self.digest = hashlib.sha256("".join(sorted(ids)).encode()).hexdigest()[:32]
