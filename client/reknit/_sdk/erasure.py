"""Asks the nodes themselves whether shares are erased, since a coordinator could lie about it.

A share's id changes with each refresh. So a destroy or a refresh has worked if no node still lists
an id that some node listed beforehand. A node that lies can keep its own shares undetected.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial

from reknit._sdk.backend import Backend, Document
from reknit._sdk.retries import Retrier
from reknit_cluster import limits
from reknit_cluster.errors import BadRequest, ReknitError, Unavailable
from reknit_cluster.model.names import LOST_AND_FOUND

_TOO_OLD = "nothing can be confirmed until the gateway and most nodes are upgraded"


@dataclass(frozen=True)
class Verdict:
    """The result of asking the nodes. The erasure is confirmed if there are no `problems`."""

    confirmed_by: list[str]
    """The nodes that answered, and hold nothing that they should not."""
    problems: list[str]
    warnings: list[str]
    """Messages about nodes that could not be checked, and leftovers that may be harmless."""


@dataclass(frozen=True)
class Survey:
    """The shares that the nodes held of a name or a prefix, before a destroy or a refresh."""

    prefix: str
    is_name: bool
    groups: dict[str, list[str]]
    is_recorded: dict[str, bool] = field(default_factory=dict, repr=False)
    """By share id, whether any node knew during the survey that the share's put had committed."""
    holders: set[str] = field(default_factory=set)
    unheard: dict[str, ReknitError] = field(default_factory=dict)


def is_for_old_services(problem: str) -> bool:
    """Say whether a verdict's problem is only that the cluster is not yet upgraded."""
    return problem.startswith(_TOO_OLD)


_Finding = tuple[bool, str]
"""Whether a share is a problem (and not only a warning), and the words that describe the share."""
_Classifier = Callable[[Document], _Finding | None]
"""Returns what is wrong with a share, or None if the share may remain."""


class ErasureCheck:
    """Lists each node's shares through a backend, and finds those that should be gone."""

    def __init__(self, backend: Backend, retrier: Callable[[], Retrier]) -> None:
        self._backend, self._retrier = backend, retrier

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
        classify = partial(_after_destroy, before, version) if before.is_name else None
        return await self._verdict(before, classify or partial(_after_refresh, before), fates=False)

    async def verify(self, prefix: str) -> Verdict:
        return await self._verdict(await self._blank_survey(prefix), _against_catalog, fates=True)

    async def _blank_survey(self, prefix: str, *, is_name: bool = False) -> Survey:
        groups = await self._retrier().read(self._backend.groups)
        return Survey(prefix, is_name, {group["name"]: group["nodes"] for group in groups})

    async def _verdict(self, survey: Survey, classify: _Classifier, *, fates: bool) -> Verdict:
        """List every node's shares, and report those that `classify` objects to.

        Nodes erase a moment after the coordinator commits. So a share counts against its node only
        if a second listing, after ERASURE_GRACE_S, still shows the share.
        """
        unheard, verdict = dict(survey.unheard), Verdict([], [], [])
        suspects: dict[str, dict[str, Document]] = {}

        async def look(node: str, among: dict[str, Document] | None) -> list[str]:
            def note(share: Document) -> None:
                if (among is None or share["id"] in among) and classify(share):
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
            findings = list(_findings(node, found.values(), classify))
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
        """Pass each of a node's shares to `note`. Returns the folders of its set-aside stores."""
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


def _after_destroy(before: Survey, version: int, share: Document) -> _Finding | None:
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


def _after_refresh(before: Survey, share: Document) -> _Finding | None:
    if share["id"] not in before.is_recorded:
        return None
    if before.is_recorded[share["id"]] or share["surplus"]:
        return True, "from before the refresh"
    return False, "from a put that was not on record when the refresh began"


def _against_catalog(share: Document) -> _Finding | None:
    if share["fate"] in ("destroyed", "superseded"):
        return True, f"that the catalog calls {share['fate']}"
    if share["surplus"]:
        return True, "beside a later epoch, as when a refresh is running, has failed or was faked"
    if share["fate"] == "current":
        return None if share["version"] else (True, "whose record it was never sent")
    return False, "from a put, refresh or move that has not committed"


def _findings(node: str, shares: Iterable[Document], classify: _Classifier) -> Iterator[_Finding]:
    """Yield one line for each kind of share that a node should not hold."""
    counts, examples = Counter[_Finding](), dict[_Finding, str]()
    for share in shares:
        if kind := classify(share):
            counts[kind] += 1
            examples.setdefault(kind, share["name"])
    for (is_problem, what), count in counts.items():
        shares_text = "a share" if count == 1 else f"{count:,} shares"
        yield is_problem, f"{node} holds {shares_text} {what} ({examples[is_problem, what]!r})"


def _unheard_groups(survey: Survey, unheard: dict[str, ReknitError]) -> Iterator[str]:
    """Yield a problem for each group in which half of the nodes or more did not answer.

    The coordinator supplies the nodes' addresses, so it could hide the nodes that still hold shares
    by calling them down.
    """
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
    """Say whether the error is from a node or gateway of release 0.1, which cannot list shares.

    The error's type is checked as well as its text, because a coordinator chooses the text that
    says why a node is down, and could imitate these messages.
    """
    if type(error) is ReknitError:
        return str(error).startswith("there is no such route")
    return isinstance(error, BadRequest) and "has no call" in str(error)


def _why(error: ReknitError) -> str:
    return "it or the gateway is too old to list shares" if _is_too_old(error) else str(error)
