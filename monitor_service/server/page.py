"""The routes of the read-only page: its files, and the documents that it polls."""

import asyncio
import json
from collections.abc import Coroutine, Iterator, Sequence
from concurrent.futures import CancelledError, Future, wait
from http import HTTPStatus
from importlib.resources import files
from typing import Any, NamedTuple, TypeVar
from urllib.parse import parse_qsl

from monitor_service.errors import InvalidInputError, MonitorError, StoreError, UnavailableError, UnknownRunError
from monitor_service.model.verdict import Checkpoint
from monitor_service.report.documents import detail_of, summary_of
from monitor_service.run_info import RunInfo, check_name
from monitor_service.server.registry import Registry
from monitor_service.server.run import ServedRun

T = TypeVar("T")

_FILES = {
    "/": ("index.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/charts.js": ("charts.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
}
_REFUSALS = {UnknownRunError: HTTPStatus.NOT_FOUND, InvalidInputError: HTTPStatus.BAD_REQUEST}
_PAGE_RUNS = 50
# Shorter than the page's own patience, so that a long replay is not taken for a lost server.
_PATIENCE_SECONDS = 5.0
_LIST_SECONDS = 2.0


class Answer(NamedTuple):
    status: HTTPStatus
    body: bytes
    content_type: str = "text/plain; charset=utf-8"


class Page:
    """Called from the HTTP port's threads. Work on a run waits for its turn on `loop`, as an RPC's does."""

    def __init__(self, registry: Registry, loop: asyncio.AbstractEventLoop) -> None:
        self._registry = registry
        self._loop = loop

    def answer(self, path: str, query: str) -> Answer | None:
        """None for a path that is not the page's."""
        if path in _FILES:
            name, kind = _FILES[path]
            body = files("monitor_service.server").joinpath("static", name).read_bytes()
            return Answer(HTTPStatus.OK, body, f"{kind}; charset=utf-8")
        asked = dict(parse_qsl(query))
        try:
            if path == "/api/runs":
                return _as_json(self._runs(asked.get("after", "")))
            if path == "/api/run":
                return self._run(asked.get("name", ""), asked.get("seen", ""))
        except MonitorError as error:
            return Answer(_REFUSALS.get(type(error), HTTPStatus.SERVICE_UNAVAILABLE), f"{error}\n".encode())
        return None

    def _runs(self, after: str) -> dict[str, Any]:
        if after:
            check_name(after, "after")
        runs = self._registry.page(after, _PAGE_RUNS + 1)
        return {
            "runs": [run_summary(info) for info in self._describe_all(runs[:_PAGE_RUNS])],
            "next": runs[_PAGE_RUNS - 1].name if len(runs) > _PAGE_RUNS else None,
        }

    def _run(self, name: str, seen: str) -> Answer:
        """A poll that finds no change does not touch the rule, so an open page keeps no idle run in memory."""
        run = self._wait_for(name, self._registry.get(name))
        if run.info is not None and seen == _version(run.info):
            return Answer(HTTPStatus.NO_CONTENT, b"")
        info, history = self._wait_for(name, run.describe_in_detail())
        return _as_json(run_detail(info, history) | {"version": _version(info)})

    def _describe_all(self, runs: list[ServedRun]) -> Iterator[RunInfo]:
        """A run that is damaged, or slow to load, must not hide the others."""
        asked = {run: self._ask(run.describe()) for run in runs if run.info is None}
        wait(asked.values(), _LIST_SECONDS)
        for run in runs:
            if run not in asked or asked[run].cancel():
                yield run.info or run.loading()
                continue
            try:
                yield asked[run].result()
            except StoreError as error:
                yield run.unreadable(error)
            except MonitorError:
                yield run.loading()

    def _ask(self, operation: Coroutine[Any, Any, T]) -> Future[T]:
        return asyncio.run_coroutine_threadsafe(operation, self._loop)

    def _wait_for(self, name: str, operation: Coroutine[Any, Any, T]) -> T:
        waiting = self._ask(operation)
        try:
            return waiting.result(_PATIENCE_SECONDS)
        except (TimeoutError, CancelledError):
            waiting.cancel()
            raise UnavailableError(f"run {name!r} is still being read from the store") from None


def run_summary(run: RunInfo) -> dict[str, Any]:
    last_event_at = run.last_event_at.isoformat() if run.last_event_at else None
    return summary_of(run.status, run.config) | {"name": run.name, "last_event_at": last_event_at}


def run_detail(run: RunInfo, history: Sequence[Checkpoint]) -> dict[str, Any]:
    return run_summary(run) | detail_of(run.status, run.config, history) | {"tags": sorted(run.tags.items())}


def _version(run: RunInfo) -> str:
    status = run.status
    return f"{run.id}-{status.events}-{status.steps}-{status.groups}-{status.reason}"


def _as_json(document: dict[str, Any]) -> Answer:
    return Answer(HTTPStatus.OK, json.dumps(document, separators=(",", ":")).encode(), "application/json")
