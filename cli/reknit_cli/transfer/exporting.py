"""Writes secrets as an env, JSON or YAML file, in which every value stays text."""

import json
import math

import yaml

from reknit import _env_file
from reknit._sdk.operations import AsyncSecrets
from reknit_cli.failures import with_hint
from reknit_cli.transfer import environment, folders
from reknit_cluster.errors import BadRequest
from reknit_cluster.limits import DOCUMENT_BYTES_MAX


async def export(client: AsyncSecrets, prefix: str, file_format: str, *, upper: bool) -> bytes:
    if upper and file_format != "env":
        raise BadRequest("--upper is for --format env")
    folder = folders.as_folder(prefix)
    values = await folders.values_in(client, folder, DOCUMENT_BYTES_MAX)
    return render(values, folder, file_format, upper=upper).encode()


def render(values: dict[str, bytes], folder: str, file_format: str, *, upper: bool = False) -> str:
    """Return the file's text. JSON and YAML are flat, since `a` and `a/b` can both be names."""
    texts = {name.removeprefix(folder): _as_text(value) for name, value in values.items()}
    # Values are always quoted: parsers differ on whether `1e3` is a number.
    if file_format == "yaml":
        return yaml.safe_dump(texts, default_style='"', allow_unicode=True, width=math.inf)
    for name, text in texts.items():
        if isinstance(text, bytes):
            error = BadRequest(f"{folder + name!r} is not UTF-8 text")
            raise with_hint(error, "use --format yaml, or `reknit cp -r`")
    if file_format == "json":
        return json.dumps(texts, ensure_ascii=False, indent=2) + "\n"
    found = environment.variables(values, folder, upper=upper)
    return "".join(f"{key}={_env_file.quote(value.decode())}\n" for key, value in found.items())


def _as_text(value: bytes) -> str | bytes:
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value
