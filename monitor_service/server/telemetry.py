"""What a server reports of itself: its log, as text or as JSON lines, and its own metrics."""

import json
import logging
import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, cast

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from monitor_service.errors import MonitorError
from monitor_service.report.terminal import printable
from monitor_service.store.contract import LockedError, Store
from monitor_service.wire.transport import CAUSES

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


PREFIX = "gibbs_monitor_"

_SECONDS = (0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


class ServiceMetrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.requests = Counter(
            f"{PREFIX}requests", "Finished gRPC calls, by status code.", ["method", "code"], registry=registry
        )
        self.latency = Histogram(
            f"{PREFIX}request_duration_seconds",
            "Time to answer a unary gRPC call.",
            ["method"],
            buckets=_SECONDS,
            registry=registry,
        )
        self.refusals = Counter(f"{PREFIX}refusals", "Refused requests, by cause.", ["cause"], registry=registry)
        self.streams = Gauge(f"{PREFIX}open_streams", "Open push and watch streams.", registry=registry)
        self.commits = Histogram(
            f"{PREFIX}commit_duration_seconds",
            "Time of a commit, which runs may share.",
            buckets=_SECONDS,
            registry=registry,
        )
        self.store_errors = Counter(f"{PREFIX}store_errors", "Failed store operations.", registry=registry)
        self.loaded_runs = Gauge(f"{PREFIX}loaded_runs", "Runs whose rule is in memory.", registry=registry)
        self.resident_events = Gauge(
            f"{PREFIX}resident_events", "Events that the loaded runs hold in memory.", registry=registry
        )
        # A counter that starts at 0 lets rate() see its first increase.
        for cause in CAUSES:
            self.refusals.labels(cause)

    def observe(self, store: Store) -> Store:
        """Wrap a store, to have its commits timed and its failures counted and logged."""
        return cast("Store", _ObservedStore(store, self))


class _ObservedStore:
    def __init__(self, store: Store, metrics: ServiceMetrics) -> None:
        self._store = store
        self._metrics = metrics
        self._append = self._counting(store.append)

    def append(self, *arguments: Any) -> Any:
        with self._metrics.commits.time():
            return self._append(*arguments)

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._store, name)
        return self._counting(member) if callable(member) else member

    def _counting(self, operation: Callable[..., Any]) -> Callable[..., Any]:
        def counted(*arguments: Any) -> Any:
            try:
                return operation(*arguments)
            except LockedError:
                # Replicas meet each other's locks in every merge. A lock that lasts is counted as a refusal.
                raise
            except MonitorError as error:
                self._metrics.store_errors.inc()
                log_event("store failed", logging.ERROR, throttle=True, error=str(error))
                raise

        return counted
