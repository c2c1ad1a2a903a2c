"""Copies between files and secrets. Every name and path is checked before anything is written."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import aclosing
from pathlib import Path
from typing import TypeAlias

from reknit._sdk.operations import AsyncSecrets
from reknit_cli.display import terminal
from reknit_cli.failures import warn, with_hint
from reknit_cli.transfer import folders
from reknit_cluster.disk import files
from reknit_cluster.errors import BadRequest
from reknit_cluster.model.names import normalise_name, require_writable

SECRET_MARK = "reknit:"
"""What an argument of `reknit cp` starts with if it names a secret and not a file."""
_FILE_NAME_BYTES_MAX = 255

FileOrSecret: TypeAlias = Path | str
"""One end of a copy: a file's Path, or a secret's name as a string."""


async def copy(
    client: AsyncSecrets,
    source: str,
    target: str,
    profile: str | None,
    *,
    recursive: bool,
    dry_run: bool,
) -> list[tuple[FileOrSecret, FileOrSecret]]:
    """Run `reknit cp`, and return the (origin, copy) pairs. A dry run copies nothing."""
    if not source.startswith(SECRET_MARK) and not target.startswith(SECRET_MARK):
        error = BadRequest(f"one side must be in Reknit: write it as {SECRET_MARK}NAME")
        raise with_hint(error, f"reknit cp -r ./certs {SECRET_MARK}prod/certs")
    if not (source and target):
        raise BadRequest("a path is empty")
    origins = await (_origins if recursive else _origin)(client, source)
    pairs = [
        (origin, _destination(origin, rest, target, recursive)) for rest, origin in origins.items()
    ]
    _require_no_collisions(pairs)
    if dry_run:
        return pairs
    moved: dict[FileOrSecret, int] = {}
    sizes = [origin.stat().st_size for origin, _ in pairs if isinstance(origin, Path)]
    total = 0
    with terminal.progress("copying", sum(sizes) or None) as bar:

        async def one(pair: tuple[FileOrSecret, FileOrSecret]) -> None:
            def on_progress(done: int, size: int | None) -> None:
                nonlocal total
                total, moved[pair[0]] = total + done - moved.get(pair[0], 0), done
                bar(total, size if len(pairs) == 1 else None)

            await _transfer(client, *pair, profile, on_progress)

        await folders.for_each(pairs, one, "copying", writes=True, shown=False)
    return pairs


async def _transfer(
    client: AsyncSecrets,
    origin: FileOrSecret,
    copy: FileOrSecret,
    profile: str | None,
    on_progress: Callable[[int, int | None], None],
) -> None:
    if isinstance(copy, Path):
        files.make_folder(copy.parent)
        with terminal.output_to(copy.absolute()) as output:
            await client.download(str(origin), output, on_progress=on_progress)
    elif isinstance(origin, Path):
        with origin.open("rb") as file:
            await client.put(copy, file, profile=profile, on_progress=on_progress)
    else:
        async with aclosing(client.stream(origin, on_progress=on_progress)) as pieces:
            await client.put(copy, pieces, profile=profile)


async def _origin(client: AsyncSecrets, source: str) -> dict[str, FileOrSecret]:
    """Return the one file or secret that `source` names, keyed by the last part of its name."""
    is_secret = source.startswith(SECRET_MARK)
    if source.endswith(("/", SECRET_MARK)) if is_secret else Path(source).is_dir():
        raise with_hint(BadRequest(f"{source} is a folder"), "add -r to copy what is in it")
    origin = normalise_name(source.removeprefix(SECRET_MARK)) if is_secret else Path(source)
    if isinstance(origin, str) and await _is_only_a_folder(client, origin):
        raise with_hint(BadRequest(f"{source} is a folder"), "add -r to copy what is in it")
    return {Path(origin).name: origin}


async def _is_only_a_folder(client: AsyncSecrets, name: str) -> bool:
    async def first(prefix: str) -> str:
        async with aclosing(client.secrets(prefix)) as secrets:
            return getattr(await anext(secrets, None), "name", "")

    return await first(name) != name and bool(await first(f"{name}/"))


async def _origins(client: AsyncSecrets, source: str) -> dict[str, FileOrSecret]:
    """Return every file or secret under the folder `source`, keyed by its path from there."""
    if source.startswith(SECRET_MARK):
        folder = folders.as_folder(source.removeprefix(SECRET_MARK))
        return {name.removeprefix(folder): name for name in await folders.names_in(client, folder)}
    found: dict[str, FileOrSecret] = {
        str(p.relative_to(source)): p for p in _files_in(Path(source))
    }
    if not found:
        raise BadRequest(f"{source} has no files")
    return found


def _files_in(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.is_file():
            if not os.access(path, os.R_OK):
                raise OSError(errno.EACCES, os.strerror(errno.EACCES), str(path))
            yield path
        elif path.is_dir() and not path.is_symlink():
            yield from _files_in(path)
        else:
            warn(f"{path} is left out: it is not a file, a link to one, or a real folder")


def _destination(origin: FileOrSecret, rest: str, target: str, recursive: bool) -> FileOrSecret:
    """Return where a copy goes. `rest` is the origin's path within the folder being copied."""
    if not target.startswith(SECRET_MARK):
        is_folder = recursive or target.endswith("/") or Path(target).is_dir()
        return Path(target, rest) if is_folder else Path(target)
    name = target.removeprefix(SECRET_MARK)
    if recursive or not name or name.endswith("/"):
        name = folders.as_folder(name) + rest
    try:
        return require_writable(normalise_name(name))
    except BadRequest as error:
        raise BadRequest(f"{str(origin)!r} cannot be copied: {error}") from None


def _require_no_collisions(pairs: list[tuple[FileOrSecret, FileOrSecret]]) -> None:
    """Raise if two copies would collide, or one would overwrite an origin or cannot be a file."""
    taken: dict[FileOrSecret, FileOrSecret] = {}
    for origin, copy in pairs:
        if taken.setdefault(copy, origin) != origin:
            raise BadRequest(f"{str(taken[copy])!a} and {str(origin)!a} would both be {copy!r}")
    origins = set(taken.values())
    for origin, copy in pairs:
        if copy in origins:
            raise BadRequest(f"{copy!r} would be both copied and written to")
        if isinstance(copy, Path) and (fault := _why_not_writable(copy, taken)):
            error = BadRequest(f"{origin!r} cannot be a file: {fault}")
            raise with_hint(error, "`reknit export --format yaml` takes any names and values")


def _why_not_writable(path: Path, taken: dict[FileOrSecret, FileOrSecret]) -> str:
    """Return why no file can be written at `path`, or "" if one can."""
    if any(len(os.fsencode(part)) > _FILE_NAME_BYTES_MAX for part in path.parts):
        return f"a part of its name is over {_FILE_NAME_BYTES_MAX} bytes"
    for parent in path.parents:
        if parent in taken or (parent.exists() and not parent.is_dir()):
            return f"{parent} would have to be both a file and a folder"
    return f"{path} is a folder" if path.is_dir() else ""
