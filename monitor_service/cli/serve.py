"""`gibbs-monitor serve`."""

import asyncio
import logging
import signal
from typing import Annotated

import typer

from monitor_service.server.service import ServerSettings, serving
from monitor_service.wire.channel import DEFAULT_ADDRESS

_log = logging.getLogger("monitor_service.server")


def serve(
    listen: Annotated[
        str, typer.Option(envvar="GIBBS_MONITOR_LISTEN", metavar="HOST:PORT", help="For gRPC. Port 0 takes a free one.")
    ] = DEFAULT_ADDRESS,
    http: Annotated[
        str, typer.Option(envvar="GIBBS_MONITOR_HTTP", metavar="HOST:PORT", help="For /metrics, or 'off'.")
    ] = "127.0.0.1:9464",
    store: Annotated[
        str, typer.Option(envvar="GIBBS_MONITOR_STORE", metavar="PATH", help="The SQLite file that holds the runs.")
    ] = "gibbs-monitor.db",
) -> None:
    """Run the monitor, until SIGTERM or Ctrl-C."""
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.INFO, force=True)
    asyncio.run(_serve(ServerSettings(store=store, listen=listen, http=None if http == "off" else http)))


async def _serve(settings: ServerSettings) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    async with serving(settings) as endpoints:
        metrics = f"http://{endpoints.http}/metrics" if endpoints.http else "off"
        _log.info("listening on %s; metrics %s; store %s", endpoints.grpc, metrics, settings.store)
        await stop.wait()
        _log.info("shutting down")
    _log.info("stopped")
