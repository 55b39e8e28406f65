"""The commands of a monitor's operator: `serve`, `backup` and `copy-store`."""

import asyncio
import logging
import os
import signal
from contextlib import closing, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from monitor_service.cli.options import with_groups
from monitor_service.errors import InvalidInputError
from monitor_service.files.source import check_output_name
from monitor_service.server.scheduling import run_as_process
from monitor_service.server.server_settings import Access, Bounds, Role, ServerSettings, Tokens, read_tokens
from monitor_service.server.service import serving
from monitor_service.server.telemetry import JsonFormatter, log_event
from monitor_service.store import locations
from monitor_service.store.sqlite import back_up
from monitor_service.wire.transport import DEFAULT_ADDRESS

_SIGNAL_SECONDS = 0.2
_ROLES: tuple[Role, ...] = ("read", "write")


def _setting(name: str, text: str, panel: str | None = None, **extra: Any) -> Any:
    flag, variable = f"--{name.replace('_', '-')}", f"GIBBS_MONITOR_{name.upper()}"
    return typer.Option(flag, envvar=variable, help=text, rich_help_panel=panel, **extra)


StorePlace = Annotated[str, _setting("store", "A SQLite file, or a postgresql:// URL.", metavar="PATH|URL")]
DEFAULT_STORE = "gibbs-monitor.db"


def _access(
    tokens: Annotated[
        Path | None, _setting("tokens", "A file of lines 'read TOKEN' and 'write TOKEN'.", "Access")
    ] = None,
    allow_anonymous: Annotated[
        bool, _setting("allow_anonymous", "Listen beyond loopback with no token.", "Access")
    ] = False,
    open_health: Annotated[bool, _setting("open_health", "Answer health checks with no token.", "Access")] = False,
    tls_cert: Annotated[Path | None, _setting("tls_cert", "The certificate for both ports, in PEM.", "Access")] = None,
    tls_key: Annotated[Path | None, _setting("tls_key", "The certificate's key.", "Access")] = None,
    tls_client_ca: Annotated[
        Path | None, _setting("tls_client_ca", "Require client certificates signed by this authority.", "Access")
    ] = None,
) -> Access:
    # Tokens have no flags, which every user of the machine could read.
    variables = {role: f"GIBBS_MONITOR_{role.upper()}_TOKEN" for role in _ROLES}
    given = [(role, os.environ[name].strip(), name) for role, name in variables.items() if name in os.environ]
    return Access(
        tokens=Tokens([*given, *(() if tokens is None else read_tokens(tokens))]),
        allow_anonymous=allow_anonymous,
        open_health=open_health,
        tls_cert=tls_cert,
        tls_key=tls_key,
        tls_client_ca=tls_client_ca,
    )


def _bounds(
    idle_seconds: Annotated[
        float, _setting("idle_seconds", "A run leaves memory after this long unused.", "Resources")
    ] = Bounds.idle_seconds,
    metrics_expiry: Annotated[
        float, _setting("metrics_expiry", "Seconds for which a finished run stays in the metrics.", "Resources")
    ] = Bounds.metrics_expiry,
    retain_days: Annotated[
        float | None, _setting("retain_days", "Delete finished runs after this long. By default, never.", "Resources")
    ] = None,
    memory_events: Annotated[
        int, _setting("memory_events", "With more events than this in memory, no further run is loaded.", "Resources")
    ] = Bounds.memory_events,
    max_pending: Annotated[
        int, _setting("max_pending", "With more requests than this waiting, others are refused.", "Resources")
    ] = Bounds.max_pending,
) -> Bounds:
    settings = dict(locals())
    for name, value in settings.items():
        if value is not None and not value > 0:
            raise InvalidInputError(f"{name} is {value}; it must be positive", field=name)
    return Bounds(**settings)


@with_groups(access=_access, bounds=_bounds)
def serve(
    access: Access,
    bounds: Bounds,
    listen: Annotated[
        str, _setting("listen", "For gRPC. Port 0 takes a free one.", metavar="HOST:PORT")
    ] = DEFAULT_ADDRESS,
    http: Annotated[
        str, _setting("http", "For the live page and /metrics, or 'off'.", metavar="HOST:PORT")
    ] = "127.0.0.1:9464",
    store: StorePlace = DEFAULT_STORE,
    log_format: Annotated[str, _setting("log_format", "text or json.")] = "text",
) -> None:
    """Run the monitor, until SIGTERM or Ctrl-C."""
    if log_format not in ("text", "json"):
        raise InvalidInputError(f"log_format is {log_format!r}; it must be text or json", field="log_format")
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.INFO, force=True)
    if log_format == "json":
        logging.getLogger().handlers[0].setFormatter(JsonFormatter())
    http_place = None if http == "off" else http
    run_as_process(_serve(ServerSettings(store=store, listen=listen, http=http_place, access=access, bounds=bounds)))


async def _serve(settings: ServerSettings) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    # Not the loop's own handlers, which Windows lacks. Its consoles send SIGBREAK where others send SIGTERM.
    for name in ("SIGTERM", "SIGINT", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: stop.is_set() or loop.call_soon_threadsafe(stop.set))
    async with serving(settings) as endpoints:
        log_event("listening", **endpoints._asdict(), tls=settings.access.tls_cert is not None)
        while not stop.is_set():
            # Python runs a handler only once its main thread is awake, and the system may signal any thread.
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), _SIGNAL_SECONDS)
        log_event("shutting down")
    log_event("stopped")


def copy_store(
    source: Annotated[str, typer.Argument(help="A SQLite file that no server holds, or a postgresql:// URL.")],
    target: Annotated[str, typer.Argument(help="A SQLite file or a postgresql:// URL. It may hold other runs.")],
) -> None:
    """Copy every run from one store to another, as from SQLite to PostgreSQL: all of them, or none."""
    check_output_name(target, ".sqlite", ".sqlite3", ".db")
    locations.check_exists(source)
    with closing(locations.open_store(source)) as origin, closing(locations.open_store(target)) as destination:
        copied, present = locations.copy_store(origin, destination)
        print(
            f"Copied {copied:,} runs to {destination.name}" + (f"; {present:,} were there already." if present else ".")
        )


def backup(
    output: Annotated[Path, typer.Option("--output", "-o", help="A new file, which is itself a store.")],
    store: StorePlace = DEFAULT_STORE,
) -> None:
    """Copy a SQLite store as it is at one moment. Its server can keep running."""
    if locations.is_url(store):
        raise InvalidInputError("this backs up a SQLite file; for PostgreSQL, use pg_dump --schema gibbs_monitor")
    locations.check_exists(store)
    check_output_name(output, ".sqlite", ".sqlite3", ".db")
    back_up(Path(store), output)
    print(f"Wrote {output}.")
