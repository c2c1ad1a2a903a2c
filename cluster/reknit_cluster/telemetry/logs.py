"""A service's log: lines for people on a terminal, and JSON lines anywhere else."""

import json
import logging
import os
import sys
from datetime import UTC, datetime
from typing import Any

from reknit_cluster.errors import SetupError
from reknit_cluster.telemetry import request_ids

LEVEL = "REKNIT_LOG_LEVEL"
"""The environment variable that sets the log level."""
FIELDS = "fields"
"""Under this key, a log call's `extra` may hold a dict of more fields."""

_LEVELS = ("debug", "info", "warning", "error")
_OURS = ("reknit", "reknit_cluster", "reknit_coordinator", "reknit_node")


class _Lines(logging.Formatter):
    """Formats a log record as one line, with the service's name and the current request's id."""

    def __init__(self, *, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json
        self.service = ""

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        time, fields = time.replace("+00:00", "Z"), dict[str, Any](getattr(record, FIELDS, {}))
        if request_id := request_ids.current.get():
            fields["request_id"] = request_id
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            head = {"time": time, "level": record.levelname.lower(), "service": self.service}
            tail = {"exception": trace} if trace else {}
            return json.dumps(head | {"message": record.getMessage()} | fields | tail)
        pairs = (f"{key}={value}" for key, value in fields.items())
        line = " ".join([time, record.levelname, record.getMessage(), *pairs])
        # A message may quote a peer, whose control characters must not reach a terminal.
        line = "".join(letter if letter.isprintable() else " " for letter in line)
        return f"{line}\n{trace}" if trace else line


def start_logging() -> None:
    """Send this process's log to standard error, at the level that REKNIT_LOG_LEVEL names."""
    level = os.environ.get(LEVEL, "").lower() or "info"
    if level not in _LEVELS:
        raise SetupError(f"{LEVEL} must be one of {', '.join(_LEVELS)}")
    handler = logging.StreamHandler()
    handler.setFormatter(_Lines(as_json=not (sys.stderr and sys.stderr.isatty())))
    # Other libraries log only warnings. At lower levels, some would quote the data that they send.
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.captureWarnings(True)
    for name in _OURS:
        logging.getLogger(name).setLevel(level.upper())


def log_as(service: str) -> None:
    """Put a service's name on every later log line. The name is known once credentials load."""
    for handler in logging.getLogger().handlers:
        if isinstance(handler.formatter, _Lines):
            handler.formatter.service = service
