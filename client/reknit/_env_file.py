"""Reads and quotes KEY=value lines, as in a .env file. Errors never quote a line: it is secret."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from dotenv.parser import parse_stream

from reknit_cluster.errors import BadRequest

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_QUOTED = re.compile(r"""[^=]*=[^\S\r\n]*(['"])((?:\\.|(?!\1)[^\\])*)\1""", re.DOTALL)
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"} | {mark: mark for mark in '\\"$`'}


class Entry(NamedTuple):
    """One assignment, and the number of the line on which it starts."""

    key: str
    value: str
    line: int


def text_of(content: bytes, source: str, encoding: str | None = None) -> str:
    """Decode UTF-8, UTF-16 or UTF-32. If all lines end in CRLF, or all in CR, convert to LF."""
    encoding = encoding or _encoding_of(content)
    try:
        text = content.decode(encoding).removeprefix("\ufeff")
    except LookupError:
        raise BadRequest(f"there is no encoding {encoding!r}") from None
    except UnicodeError as error:
        before = content[: getattr(error, "start", 0)].decode(encoding, errors="replace")
        line = before.count("\n") + 1
        raise NotText(f"line {line} of {source} is not {encoding.upper()} text") from None
    if "\0" in text:
        line = text[: text.index("\0")].count("\n") + 1
        raise NotText(f"line {line} of {source} has a NUL character, so it is not text")
    if "\n" not in text:
        return text.replace("\r", "\n")
    return text.replace("\r\n", "\n") if text.count("\r\n") == text.count("\n") else text


class NotText(BadRequest):
    """The file cannot be decoded as text."""

    hint = "save it as UTF-8"


def entries(text: str, source: str) -> Iterator[Entry]:
    """Yield each assignment. Variables are not expanded. Double quotes allow escapes."""
    for binding in parse_stream(io.StringIO(text, newline="")):
        typed = binding.original.string.lstrip()
        line = binding.original.line + binding.original.string.removesuffix(typed).count("\n")
        if binding.error or (binding.key is not None and binding.value is None):
            raise BadRequest(
                f"line {line} of {source} is not of the form KEY=value, or has a stray quote"
            )
        if binding.key is not None and binding.value is not None:
            # Unquote here: python-dotenv would also unescape `\a`, `\b` and single-quoted `\\`.
            quoted = _QUOTED.match(typed.replace("\r\n", "\n") if typed[-2:] == "\r\n" else typed)
            value = _unquoted(*quoted.groups()) if quoted else binding.value
            yield Entry(binding.key, value, line)


def quote(value: str) -> str:
    """Quote a value so that both a shell and `entries` read it back unchanged."""
    if "'" not in value and "\\" not in value:
        return f"'{value}'"
    return '"' + re.sub(r'([\\"$`])', r"\\\1", value) + '"'


def _unquoted(mark: str, text: str) -> str:
    if mark == "'":
        return re.sub(r"\\(.)", lambda m: "'" if m[1] == "'" else m[0], text, flags=re.DOTALL)
    return re.sub(r"\\(.)", lambda m: _ESCAPES.get(m[1], m[0]), text, flags=re.DOTALL)


def _encoding_of(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # With no byte order mark, UTF-16 shows as a zero byte in the first character, if that is ASCII.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(content[:2].find(0), "utf-8")
