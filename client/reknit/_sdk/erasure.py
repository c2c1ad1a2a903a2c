"""Confirms with the nodes themselves that shares are gone, since a coordinator could fake it.

A share's id changes with each refresh. So a destroy or a refresh has worked if no node lists, after
it, an id that some node listed before it. A node that lies can still keep its own shares.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial

from reknit._sdk.backend import Backend, Document
from reknit._sdk.retries import Patience
from reknit_cluster import limits
from reknit_cluster.errors import BadRequest, ReknitError, Unavailable
from reknit_cluster.model.names import LOST_AND_FOUND

_TOO_OLD = "nothing can be confirmed until the gateway and most nodes are upgraded"


@dataclass(frozen=True)
class Verdict:
    """What the nodes themselves said. It is confirmed if there are no `problems`."""

    confirmed_by: list[str]
    """The nodes that answered, and hold nothing that they should not."""
    problems: list[str]
    warnings: list[str]
    """What could not be checked, or may have an innocent cause."""


@dataclass(frozen=True)
class Survey:
    """The shares that the nodes held of a name or a prefix, before a destroy or a refresh."""

    prefix: str
    is_name: bool
    groups: dict[str, list[str]]
    is_recorded: dict[str, bool] = field(default_factory=dict, repr=False)
    """By share id, whether some node knew then that the share's put had committed."""
    holders: set[str] = field(default_factory=set)
    unheard: dict[str, ReknitError] = field(default_factory=dict)


def is_for_old_services(problem: str) -> bool:
    """Say whether a verdict's problem is only that the cluster is not yet upgraded."""
    return problem.startswith(_TOO_OLD)


_Judge = Callable[[Document], tuple[bool, str] | None]
"""Says of a share whether it is a problem or a warning, and what kind of share. None if neither."""


class Inquiry:
    def __init__(self, backend: Backend, patience: Callable[[], Patience]) -> None:
        self._backend, self._patience = backend, patience

    async def survey(self, prefix: str, *, is_name: bool) -> Survey:
        survey = await self._blank_survey(prefix, is_name=is_name)

        def note(node: str, share: Document) -> None:
            known = survey.is_recorded.get(share["id"], False)
            survey.is_recorded[share["id"]] = known or share["version"] is not None
            survey.holders.add(node)

        for node in _nodes(survey):
            try:
                await self._list(survey, node, partial(note, node), fates=False)
            except ReknitError as error:
                survey.unheard[node] = error
        return survey

    async def confirm_erased(self, before: Survey, version: int) -> Verdict:
        judge = partial(_after_destroy, before, version) if before.is_name else None
        return await self._verdict(before, judge or partial(_after_refresh, before), fates=False)

    async def verify(self, prefix: str) -> Verdict:
        return await self._verdict(await self._blank_survey(prefix), _by_the_catalog, fates=True)

    async def _blank_survey(self, prefix: str, *, is_name: bool = False) -> Survey:
        groups = await self._patience().read(self._backend.groups)
        return Survey(prefix, is_name, {group["name"]: group["nodes"] for group in groups})

    async def _verdict(self, survey: Survey, judge: _Judge, *, fates: bool) -> Verdict:
        """A share counts against a node only if it is still there after a moment."""
        unheard, verdict = dict(survey.unheard), Verdict([], [], [])
        suspects: dict[str, dict[str, Document]] = {}

        async def look(node: str, among: dict[str, Document] | None) -> list[str]:
            def note(share: Document) -> None:
                if (among is None or share["id"] in among) and judge(share):
                    found[share["id"]] = share

            found = suspects[node] = {}
            try:
                return await self._list(survey, node, note, fates=fates)
            except ReknitError as error:
                unheard[node], suspects[node] = error, among or found
                return []

        for node in _nodes(survey):
            if not isinstance(unheard.get(node), Unavailable):
                verdict.warnings.extend(
                    f"{node} has a store set aside in {folder}, whose shares were not checked"
                    for folder in await look(node, None)
                )
        if any(suspects.values()):
            await self._backend.waiting.sleep(limits.ERASURE_GRACE_S)
        for node, found in list(suspects.items()):
            if found:
                await look(node, found)
        for node, found in suspects.items():
            findings = list(_findings(node, found.values(), judge))
            for is_problem, text in findings:
                (verdict.problems if is_problem else verdict.warnings).append(text)
            if node not in unheard and not any(is_problem for is_problem, _ in findings):
                verdict.confirmed_by.append(node)
        verdict.problems.extend(_unheard_groups(survey, unheard))
        verdict.warnings.extend(f"{node} was not checked: {_why(e)}" for node, e in unheard.items())
        return verdict

    async def _list(
        self, survey: Survey, node: str, note: Callable[[Document], None], *, fates: bool
    ) -> list[str]:
        """Pass each of a node's shares to `note`. Returns the folders that it has set aside."""
        prefix = survey.prefix.removeprefix(LOST_AND_FOUND) if survey.is_name else survey.prefix
        after = pages = 0
        while True:
            page = await self._backend.shares(
                node, prefix, after, exact=survey.is_name, fates=fates
            )
            for share in page["shares"]:
                note(share)
            if (after := page["next"]) is None:
                return list(page["set_aside"])
            if survey.is_name and (pages := pages + 1) > limits.PAGES_OF_A_NAME_MAX:
                raise Unavailable("its list does not end")


def _after_destroy(before: Survey, version: int, share: Document) -> tuple[bool, str] | None:
    is_for_found = before.prefix.startswith(LOST_AND_FOUND)
    if share["version"] is None:
        if share["id"] not in before.is_recorded:
            return None
        return not (version or is_for_found), "from a put that it has no record of"
    if version and share["version"] != version:
        return None
    if share["found"] != is_for_found:
        return None if is_for_found else (False, f"under {LOST_AND_FOUND}")
    if version or before.is_recorded.get(share["id"]):
        return True, "that should have been destroyed"
    return False, "from a put that committed meanwhile"


def _after_refresh(before: Survey, share: Document) -> tuple[bool, str] | None:
    if share["id"] not in before.is_recorded:
        return None
    if before.is_recorded[share["id"]] or share["surplus"]:
        return True, "from before the refresh"
    return False, "from a put that was not on record when the refresh began"


def _by_the_catalog(share: Document) -> tuple[bool, str] | None:
    if share["fate"] in ("destroyed", "superseded"):
        return True, f"that the catalog calls {share['fate']}"
    if share["surplus"]:
        return True, "beside a later epoch, as when a refresh is running, has failed or was faked"
    if share["fate"] == "current":
        return None if share["version"] else (True, "whose record it was never sent")
    return False, "from a put, refresh or move that has not committed"


def _findings(node: str, shares: Iterable[Document], judge: _Judge) -> Iterator[tuple[bool, str]]:
    counts, examples = Counter[tuple[bool, str]](), dict[tuple[bool, str], str]()
    for share in shares:
        if kind := judge(share):
            counts[kind] += 1
            examples.setdefault(kind, share["name"])
    for (is_problem, what), count in counts.items():
        shares_text = "a share" if count == 1 else f"{count:,} shares"
        yield is_problem, f"{node} holds {shares_text} {what} ({examples[is_problem, what]!r})"


def _unheard_groups(survey: Survey, unheard: dict[str, ReknitError]) -> Iterator[str]:
    """The coordinator says where the nodes are, so it could make the telling ones look down."""
    for group, nodes in survey.groups.items():
        errors = [unheard[node] for node in nodes if node in unheard]
        silent = [error for error in errors if not _is_too_old(error)]
        is_elsewhere = survey.is_name and survey.holders and survey.holders.isdisjoint(nodes)
        if is_elsewhere or 2 * len(errors) < len(nodes):
            continue
        count = f"only {len(nodes) - len(errors)} of the {len(nodes)} nodes of {group} answered"
        yield count if 2 * len(silent) >= len(nodes) else f"{_TOO_OLD}: {count}"


def _nodes(survey: Survey) -> list[str]:
    return [node for nodes in survey.groups.values() for node in nodes]


def _is_too_old(error: ReknitError) -> bool:
    """A node of release 0.1 has no such call, and a gateway no such route.

    The type counts too, since a coordinator chooses the words for why a node is down.
    """
    if type(error) is ReknitError:
        return str(error).startswith("there is no such route")
    return isinstance(error, BadRequest) and "has no call" in str(error)


def _why(error: ReknitError) -> str:
    return "it or the gateway is too old to list shares" if _is_too_old(error) else str(error)
