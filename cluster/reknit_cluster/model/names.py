"""The rules for secrets' names. A name is never used as a file path."""

import re
import unicodedata

from reknit_cluster.errors import BadRequest
from reknit_cluster.limits import NAME_BYTES_MAX

CANARIES = ".reknit/drills/"
"""The prefix of the test secrets that a drill writes, and may corrupt."""
SOAKS = ".reknit/soaks/"
"""The prefix of the test secrets that a soak writes."""
TEST_PREFIXES = (CANARIES, SOAKS)
LOST_AND_FOUND = "lost+found/"
"""`lost+found/NAME` holds puts of NAME whose shares survive, but whose commit no catalog has."""
FIRST_MOUNT = "secret/"

_NEVER_MOUNTED = ("sys/", "auth/", "identity/", "cubbyhole/", ".reknit/", LOST_AND_FOUND)
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")
_PLAIN_PART = r"[ -\-0-~][ -.0-~]*"  # Printable ASCII, with no slash, and no dot at its start.
_PLAIN = re.compile(f"{_PLAIN_PART}(?:/{_PLAIN_PART})*")


def normalise_name(name: str) -> str:
    """Return the name in NFC. Raises BadRequest with the rule that it breaks."""
    if type(name) is str and len(name) <= NAME_BYTES_MAX and _PLAIN.fullmatch(name):
        return name
    name = normalise_fragment(name, "name")
    if not name:
        raise BadRequest("the name is empty")
    for part in name.split("/"):
        if not part:
            raise BadRequest("the name has an empty part: a leading, trailing or doubled '/'")
        if part in (".", ".."):
            raise BadRequest(f"the name has {part!r} as a part")
    return name


def normalise_fragment(text: str, what: str, slack_bytes: int = 0) -> str:
    """Return a prefix or a page marker in NFC. Unlike a name, it may be empty or end in '/'."""
    text = unicodedata.normalize("NFC", text) if isinstance(text, str) else text
    return require_text(text, what, slack_bytes)


def require_text(text: str, what: str, slack_bytes: int = 0) -> str:
    """Return text as it is, if its length and its characters would do for a name."""
    if not isinstance(text, str):
        raise BadRequest(f"the {what} must be text, not {type(text).__name__}")
    try:
        size = len(text.encode())
    except UnicodeEncodeError:
        raise BadRequest(f"the {what} is not valid UTF-8") from None
    if size - slack_bytes > NAME_BYTES_MAX + len(LOST_AND_FOUND) * text.startswith(LOST_AND_FOUND):
        raise BadRequest(f"the {what} is {size:,} bytes long, and the limit is {NAME_BYTES_MAX:,}")
    if control := _CONTROL.search(text):
        raise BadRequest(f"the {what} has the control character U+{ord(control[0]):04X}")
    return text


def require_writable(name: str) -> str:
    if name.startswith(LOST_AND_FOUND):
        raise BadRequest(f"nothing can be stored under {LOST_AND_FOUND}, which rebuilds fill")
    return name


def require_mount_path(path: str) -> str:
    if path != require_normal(path.removesuffix("/")) + "/":
        raise BadRequest("the path of a mount ends in '/'")
    if path.startswith(_NEVER_MOUNTED):
        raise BadRequest(f"{path!r} is reserved, and cannot be a mount")
    return path


def require_normal(name: str) -> str:
    """Return a name that a peer sent. Raises BadRequest unless it is already normalised."""
    if normalise_name(name) != name:
        raise BadRequest("the name is not in NFC")
    return name
