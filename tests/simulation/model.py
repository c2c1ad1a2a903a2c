"""What one name must behave like, and a search for an order of its history that does.

The search is Wing and Gong's: take any operation that no finished one precedes, apply it to the
model, and back up when a result does not fit. One whose outcome is unknown may never take effect.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

UNKNOWN, DONE, REFUSED, ABSENT = "unknown", "done", "refused", "absent"
NO_VALUE = "no value"
READS = ("get", "describe")


@dataclass(eq=False)
class Operation:
    """One client request, with when it began and ended and what the client was told."""

    action: str
    name: str
    value: bytes | None = None
    on_top_of: bytes | str | None = None
    """A put's condition: the value that must be current, or NO_VALUE."""
    version: int = 0
    outcome: str = UNKNOWN
    began: float = 0
    ended: float = math.inf

    def __str__(self):
        value, old = (
            v[:4].hex() if isinstance(v, bytes) else v for v in (self.value, self.on_top_of)
        )
        return (
            f"{self.began:8.3f} {self.ended:8.3f} {self.action} {self.name} {value or ''}"
            f"{f' on top of {old}' if old else ''}: {self.outcome} {self.version or ''}"
        )


class State(NamedTuple):
    """The model of one name: its latest value, that value's fate, and its metadata note."""

    value: bytes | None = None
    fate: str = "destroyed"
    version: int = 0
    """The highest version number seen so far."""
    note: bytes | None = None


def apply(state, operation):
    """Return the next state, or None if the operation cannot have ended as it did."""
    current = state.value if state.fate == "live" else NO_VALUE
    if operation.action == "annotate":
        return state._replace(note=operation.value)
    if operation.action == "describe":
        return state if operation.value == state.note else None
    if operation.action == "get":
        seen = operation.value if operation.outcome == DONE else NO_VALUE
        fits = seen == current and (seen == NO_VALUE or operation.version >= state.version)
        return state._replace(version=max(state.version, operation.version)) if fits else None
    if operation.action == "put":
        if (operation.on_top_of in (None, current)) == (operation.outcome == REFUSED):
            return None
        if operation.outcome == DONE and operation.version <= state.version:
            return None
        new = State(operation.value, "live", max(state.version, operation.version), state.note)
        return state if operation.outcome == REFUSED else new
    is_absent = state.fate == "destroyed" if operation.action == "undelete" else state.value is None
    if operation.action == "destroy" and is_absent:
        # A destroy succeeds on a name that has only metadata, or versions in lost+found/.
        return None if state.note and operation.outcome == ABSENT else state._replace(note=None)
    if is_absent != (operation.outcome == ABSENT):
        return None
    if operation.action == "destroy":
        state = state._replace(note=None)
    fate = {"delete": "deleted", "undelete": "live", "destroy": "destroyed"}[operation.action]
    return state if state.fate == "destroyed" else state._replace(fate=fate)


def is_linearizable(history):
    history = [o for o in history if o.action not in READS or o.outcome != UNKNOWN]
    stack, tried = [(State(), frozenset(range(len(history))))], set()
    while stack:
        state, left = stack.pop()
        first_end = min((history[i].ended for i in left), default=math.inf)
        if first_end == math.inf:
            return True
        # Operations with a known outcome are tried first.
        for i in sorted(left, key=lambda i: -history[i].ended):
            if history[i].began <= first_end and (after := apply(state, history[i])):
                step = (after, left - {i})
                if step not in tried and (after != state or history[i].outcome != UNKNOWN):
                    tried.add(step)
                    stack.append(step)
    return False
