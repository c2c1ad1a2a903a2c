"""The catalog's list of tokens. It notes what each token is for, and never holds a token.

Nothing is allowed or refused by this list: a token that is missing from it works all the same.
"""

from collections.abc import AsyncGenerator, Iterable
from functools import partial
from math import inf
from urllib.parse import quote

import sqlalchemy as sa
from google.protobuf import json_format

from reknit_cluster import limits
from reknit_cluster.auth.standing import is_cut_off, lease_end
from reknit_cluster.governance.grants import RIGHTS, Grant
from reknit_cluster.runtime import Runtime, monotonic
from reknit_cluster.signin.login_grants import ORPHAN
from reknit_cluster.signin.statements import Kind
from reknit_coordinator.api.proposal_calls import ProposalCalls
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.nodes.roster import Roster
from reknit_coordinator.storage.tables import tokens
from reknit_protos.coordinator_pb2 import TokenInfo


class TokenList:
    """Notes tokens, and finds them again. A row's `expires_at` is when to look at it next."""

    def __init__(
        self, database: Database, roster: Roster, proposals: ProposalCalls, runtime: Runtime
    ) -> None:
        self._database, self._roster, self._runtime = database, roster, runtime
        self._proposals, self._revoked = proposals, roster.credentials.revoked
        self._held, self._tidied_at = roster.credentials.statements, -inf

    async def note(self, info: TokenInfo) -> None:
        text = json_format.MessageToJson(info, indent=None)
        row = {"id": info.id, "expires_at": self._end_of(info), "info": text}

        def note(db: sa.Connection) -> None:
            if not db.execute(sa.select(tokens.c.id).where(tokens.c.id == info.id)).first():
                db.execute(sa.insert(tokens), row)

        await self._database.write(note)
        if monotonic() > self._tidied_at + limits.TIDY_TOKENS_S and self._held.is_current:
            self._tidied_at = monotonic()
            await self._tidy()

    async def find(self, ids: Iterable[str]) -> dict[str, TokenInfo]:
        """Return those of the tokens that are listed and have not expired, by id."""
        wanted = sorted(set(ids))
        found = [info for info in await self._grants() if info.id in wanted]
        for start in range(0, len(wanted), limits.PAGE_ROWS):
            found += await self._rows(tokens.c.id.in_(wanted[start : start + limits.PAGE_ROWS]))
        return {info.id: info for info in found if self._is_live(info)}

    async def pages(self, after: str, holding: str = "") -> AsyncGenerator[list[TokenInfo], None]:
        """Yield the unexpired tokens in the order of their ids, a scan at a time.

        `holding` spares the parsing of rows whose JSON lacks that text.
        """
        grants = [info for info in await self._grants() if info.id > after]
        while True:
            has_text = tokens.c.info.contains(holding, autoescape=True)
            rows = await self._rows(tokens.c.id > after, has_text)
            is_last = len(rows) < limits.PAGE_ROWS
            last = "g" if is_last else rows[-1].id  # Ids are hex, and so sort before "g".
            page = {info.id: info for info in (*rows, *grants) if after < info.id <= last}
            yield [page[key] for key in sorted(page) if self._is_live(page[key])]
            if is_last:
                return
            after = last

    async def mark_revoked(self, infos: list[TokenInfo], but: str = "") -> None:
        """Set each token's `revoked` and `lease_ends_at`, leaving aside a revocation of `but`."""
        noted = await self.find(each for info in infos for each in info.issued_by)
        for info in infos:
            line = [(each, noted.get(each)) for each in info.issued_by] + [(info.id, info)]
            info.revoked = self._is_logged_out(info) or any(
                self._revoked.covers(token_id, prefixes_of(known) if known else [""])
                or not lease_end(self._held, token_id, 1)
                for token_id, known in line
                if token_id != but
            )
            if info.lease_s:
                info.lease_ends_at = self._end_of(info)

    def _is_logged_out(self, info: TokenInfo) -> bool:
        if not (mount := info.login.partition("/")[0]):
            return False
        method = self._held.live(Kind.METHOD, mount)
        is_disabled = mount != ORPHAN and not (method and method.since == info.method_since)
        return is_disabled or is_cut_off(self._held, info.subject, info.login_at)

    def _is_live(self, info: TokenInfo) -> bool:
        now = self._runtime.now()
        is_issued = info.is_governed or self._roster.manifest.takes_old_keys(now)
        return is_issued and now < self._end_of(info)

    def _end_of(self, info: TokenInfo) -> float:
        """Return when a token ends if nobody renews it. A revocation does not change that."""
        if not info.lease_s:
            return info.expires_at
        first_end = info.created_at + info.lease_s
        return min(info.expires_at, lease_end(self._held, info.id, first_end) or first_end)

    async def _tidy(self) -> None:
        """Remove the rows of expired tokens, and put off those of tokens that were renewed."""

        def settle(ends: dict[str, float], db: sa.Connection) -> None:
            db.execute(
                sa.delete(tokens).where(tokens.c.id.in_([i for i in ends if ends[i] <= now]))
            )
            for token_id in (each for each in ends if ends[each] > now):
                renewed = sa.update(tokens).where(tokens.c.id == token_id)
                db.execute(renewed.values(expires_at=ends[token_id]))

        now, after = self._runtime.now(), ""
        while due := await self._rows(tokens.c.expires_at <= now, tokens.c.id > after):
            await self._database.write(partial(settle, {i.id: self._end_of(i) for i in due}))
            after = due[-1].id

    async def _rows(self, *conditions: sa.ColumnElement[bool]) -> list[TokenInfo]:
        query = sa.select(tokens.c.info).where(*conditions).order_by(tokens.c.id)

        def read(db: sa.Connection) -> list[TokenInfo]:
            texts = db.execute(query.limit(limits.PAGE_ROWS)).scalars()
            return [json_format.Parse(t, TokenInfo(), ignore_unknown_fields=True) for t in texts]

        return await self._database.scan(read)

    async def _grants(self) -> list[TokenInfo]:
        return list(map(_info_of_grant, await self._proposals.grants()))


def prefixes_of(info: TokenInfo) -> list[str]:
    """Return a token's prefixes, percent-encoded as they are inside the token."""
    return [quote(prefix) for right in RIGHTS for prefix in getattr(info, right)]


def _info_of_grant(grant: Grant) -> TokenInfo:
    info = TokenInfo(id=grant.id, subject=grant.subject, is_governed=True)
    info.created_at, info.expires_at = grant.starts_at, grant.expires_at
    for right in RIGHTS:
        getattr(info, right).extend(grant.rights.get(right, ()))
    return info
