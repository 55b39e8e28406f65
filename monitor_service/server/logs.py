"""The server's log: a fixed message with named fields, as text or as JSON lines."""

import json
import logging
import time
from datetime import UTC, datetime
from typing import Any

from monitor_service.report.terminal import printable

_THROTTLE_SECONDS = 1.0
_log = logging.getLogger("monitor_service.server")
_last_logged: dict[str, float] = {}


def log_event(message: str, level: int = logging.INFO, *, throttle: bool = False, **fields: Any) -> None:
    """With `throttle`, at most once a second: an outage or a bad client can repeat a message without end."""
    if throttle:
        if time.monotonic() - _last_logged.get(message, -_THROTTLE_SECONDS) < _THROTTLE_SECONDS:
            return
        _last_logged[message] = time.monotonic()
    _log.log(level, "%s", _Event(message, fields))


class _Event:
    def __init__(self, message: str, fields: dict[str, Any]) -> None:
        self.message, self.fields = message, fields

    def __str__(self) -> str:
        """Values are quoted, so a user's text cannot pass for a field or a line."""
        fields = (f"{name}={json.dumps(value, ensure_ascii=False)}" for name, value in self.fields.items())
        return printable(" ".join([self.message, *fields]))


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {"time": datetime.fromtimestamp(record.created, UTC).isoformat(), "level": record.levelname.lower()}
        event = record.args[0] if isinstance(record.args, tuple) and record.args else None
        line |= (
            {"message": event.message, **event.fields}
            if isinstance(event, _Event)
            else {"message": record.getMessage()}
        )
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)
