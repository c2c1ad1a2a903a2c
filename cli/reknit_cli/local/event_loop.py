"""The one event loop on which a command makes all of its calls to the services.

gRPC delivers a closed channel's last events to the loop that made the channel. If each step of a
command had a loop of its own, the next step would print tracebacks about the closed one.
"""

import asyncio
import atexit
import threading
from collections.abc import Coroutine
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")
_running = threading.Lock()


def run(work: Coroutine[Any, Any, T]) -> T:
    with _running:
        return _runner().run(work)


@cache
def _runner() -> asyncio.Runner:
    atexit.register((runner := asyncio.Runner(loop_factory=asyncio.new_event_loop)).close)
    return runner
