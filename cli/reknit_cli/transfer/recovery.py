"""`reknit recover`: reads the secrets from nodes' data folders, with no service running."""

import json
import os
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from reknit._core.read import offline
from reknit_cluster.disk import files
from reknit_cluster.errors import BadRequest, Corrupt, SetupError
from reknit_cluster.model.names import LOST_AND_FOUND, require_normal
from reknit_cluster.model.records import supersedes
from reknit_node.offline.salvage import Salvage, Share, salvaging
from reknit_protos.shares_pb2 import Record

FORMAT = 1
INDEX = "reknit-index.json"
OTHERS = "reknit-other-names"
"""The folder for the secrets whose names cannot be used as paths."""
RECOVERED, UNCONFIRMED, DELETED, FAILED = "recovered", "unconfirmed", "deleted", "failed"

_Key = tuple[str, str]
"""Identifies a version: its secret's name, and its version id in hex."""


@dataclass
class Outcome:
    """What became of one secret in a recovery: an entry of the index file."""

    name: str
    version: int | None
    version_id: str
    state: str
    file: str | None = None
    error: str | None = None


def recover(folders: Sequence[Path], out: Path, warn: Callable[[str], object]) -> list[Outcome]:
    folders = list({folder.resolve(): folder for folder in folders}.values())
    _require_usable(out, folders)
    files.make_folder(out)
    try:
        return _recover(folders, out, warn)
    except OSError as error:
        raise SetupError(
            f"cannot write to {out}: {error.strerror}. What it has is in the clear, and incomplete"
        ) from None


def _recover(folders: Sequence[Path], out: Path, warn: Callable[[str], object]) -> list[Outcome]:
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=".reknit-", dir=out)))
        found = [stack.enter_context(salvaging(folder, scratch)) for folder in folders]
        _require_one_cluster(folders, found)
        for trouble in (trouble for salvage in found for trouble in salvage.troubles):
            warn(trouble)
        shares: dict[_Key, list[Share]] = defaultdict(list)
        for share in (share for salvage in found for share in salvage.shares):
            shares[share.extent.label.name, share.extent.label.version_id.hex()].append(share)
        wanted = list(_versions_to_recover(_agreed_records(found, shares, warn), shares))
        _warn_of_weak_versions([item for _, item in wanted], shares, warn)
        # Restore `a/b` before `a`: if both are names, the path `a` must become a folder.
        for path, item in sorted(wanted, key=lambda pair: pair[0], reverse=True):
            if item.state != DELETED:
                _restore(item, shares[item.name, item.version_id], path, out, scratch)
    items = sorted((item for _, item in wanted), key=lambda item: item.name)
    index = {"format": FORMAT, "secrets": [asdict(item) for item in items]}
    files.write_file(out / INDEX, json.dumps(index, indent=1, ensure_ascii=False).encode())
    os.sync()  # One sync at the end: a sync for each of many small files would take hours.
    if all(salvage.troubles and not salvage.records for salvage in found):
        raise SetupError(
            f"no index can be read, so {out} lacks the small secrets, and may have old ones"
        )
    return items


def _require_usable(out: Path, folders: Sequence[Path]) -> None:
    for folder in folders:
        if out.resolve().is_relative_to(folder.resolve()):
            raise SetupError(f"{out} is inside {folder}, which must not change: use another --out")
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise SetupError(f"{out} exists and is not an empty folder: use another --out")


def _require_one_cluster(folders: Sequence[Path], found: Sequence[Salvage]) -> None:
    clusters = {
        owner.partition(".")[2]: folder
        for folder, salvage in zip(folders, found, strict=True)
        for owner in salvage.owners
    }
    if len(set(clusters.values())) > 1:
        first, second, *_ = dict.fromkeys(clusters.values())
        raise SetupError(f"{first} and {second} are from different clusters")


def _agreed_records(
    found: Sequence[Salvage], shares: dict[_Key, list[Share]], warn: Callable[[str], object]
) -> dict[_Key, Record]:
    """Return the latest catalog record of each version, from the copies that the nodes keep.

    The coordinators' seal key is not at hand, so the records cannot be authenticated. A warning is
    therefore given wherever one folder's record alone would hide a secret.
    """
    claims: dict[_Key, dict[Path, Record]] = defaultdict(dict)
    records: dict[_Key, Record] = {}
    for salvage in found:
        for record in salvage.records:
            key = (record.name, record.version_id.hex())
            claims[key][salvage.folder] = record
            if key not in records or supersedes(record, records[key]):
                records[key] = record
    for key, record in records.items():
        backers = [
            folder for folder, claim in claims[key].items() if _state_of(claim) == _state_of(record)
        ]
        holders = {share.folder for share in shares.get(key, ())} - set(backers)
        is_hiding = _state_of(record) != "stored" and len(holders) > 1
        if len(backers) == 1 < len(found) and (is_hiding or not (holders or record.destroyed)):
            warn(
                f"only {backers[0]} says that version {record.version} of {record.name!r} is "
                f"{_state_of(record)}: if that is wrong, recover again without that folder"
            )
    return records


def _warn_of_weak_versions(
    items: Sequence[Outcome], shares: dict[_Key, list[Share]], warn: Callable[[str], object]
) -> None:
    """Warn if a name's latest version is in so few folders that they could have forged it.

    No manifest is at hand to say which schemes are allowed, so a few nodes could have added a
    version under a scheme that needs only their own shares.
    """
    hides = defaultdict[str, dict[Path, int]](dict)
    for (name, _), held in shares.items():
        for share in held:
            hide = share.extent.label.scheme.hide
            hides[name][share.folder] = max(hide, hides[name].get(share.folder, 0))
    for item in (item for item in items if item.state != DELETED):
        held = shares.get((item.name, item.version_id), [])
        folders = {share.folder for share in held}
        is_readable = any(share.extent.label.scheme.need <= len(folders) for share in held)
        others = (hide for folder, hide in hides[item.name].items() if folder not in folders)
        if is_readable and max(others, default=0) >= len(folders):
            warn(
                f"only {' and '.join(sorted(map(str, folders)))} have the latest {item.name!r}, "
                "under a weaker scheme than its other versions: they could have made it up"
            )


def _state_of(record: Record) -> str:
    if record.destroyed or not record.version:
        return "destroyed"
    return "deleted" if record.HasField("deleted_at") else "stored"


def _versions_to_recover(
    records: dict[_Key, Record], shares: dict[_Key, list[Share]]
) -> Iterator[tuple[str, Outcome]]:
    """Yield the output path and `Outcome` of each latest version, and each uncommitted put."""
    by_number = sorted(records.values(), key=lambda record: (record.version, record.sequence))
    latest = {record.name: record for record in by_number if record.version and not record.found}
    for name, record in latest.items():
        if not record.destroyed:
            state = DELETED if record.HasField("deleted_at") else RECOVERED
            yield name, Outcome(name, record.version, record.version_id.hex(), state)
    unconfirmed: dict[str, list[str]] = defaultdict(list)
    for name, version_id in shares:
        known = records.get((name, version_id))
        # If the catalog was ever lost or restored, two puts may have one version number.
        is_rival = (
            known
            and name in latest
            and known.version == latest[name].version
            and known is not latest[name]
        )
        if known is None or (not known.destroyed and (known.found or is_rival)):
            unconfirmed[name].append(version_id)
    for name, ids in unconfirmed.items():
        is_alone = name not in latest and len(ids) == 1
        for version_id in ids:
            yield (
                LOST_AND_FOUND * (not is_alone) + name,
                Outcome(name, None, version_id, UNCONFIRMED),
            )


def _restore(item: Outcome, shares: list[Share], path: str, out: Path, scratch: Path) -> None:
    """Decode one secret into a file under `out`, and note the file or the error in `item`."""
    draft = scratch / "value"
    try:
        _decode(shares, draft)
    except Corrupt as error:
        item.state, item.error = FAILED if item.version else item.state, str(error)
        return
    if not _is_safe(path) or not _move_into_place(draft, out, path):
        path = f"{OTHERS}/{item.version_id}"
        while not _move_into_place(draft, out, path, must=True):
            path += "+"
    item.file = path


def _decode(shares: list[Share], draft: Path) -> None:
    errors = []
    for extent in offline.extents_of(shares):
        try:
            with open(draft, "wb", opener=files.private_opener) as file:
                file.writelines(offline.read(extent, shares))
        except Corrupt as error:
            errors.append(error)
        else:
            return
    raise errors[0]


def _is_safe(path: str) -> bool:
    """Say whether a name is safe as a path. A name from a node's disk is not trusted."""
    with suppress(BadRequest):
        top = require_normal(path).split("/")[0].casefold()
        return "\\" not in path and top not in (INDEX, OTHERS) and not top.startswith(".reknit-")
    return False


def _move_into_place(draft: Path, out: Path, path: str, *, must: bool = False) -> bool:
    """Move the decoded file to `path`. Return False if that path is taken.

    If the file system refuses the path, also return False, or with `must` raise the error.
    """
    try:
        folder = out
        for part in path.split("/")[:-1]:
            (folder := folder / part).mkdir(mode=0o700, exist_ok=True)
        if (out / path).exists():
            return False
        draft.rename(out / path)
    except (OSError, UnicodeError):
        if must:
            raise
        return False
    return True
