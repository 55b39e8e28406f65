"""Sends what earlier processes have left in the spool."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from monitor_service.client.connection import Connection, log
from monitor_service.client.opening import Link, Opening
from monitor_service.client.spool import UNMENDABLE, Spool, left_behind, spool_of
from monitor_service.client.waiting import WaitingSpool
from monitor_service.errors import MonitorError, UnknownRunError
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.runs import run_from_wire


def send_left_behind(root: Path, link: Link) -> bool:
    """Send the unsent events of a run's earlier samplers, and say whether there were any files."""
    spools = list(left_behind(root, link.run))
    for spool in spools:
        _send(spool, link)
    return bool(spools)


def send_orphans(root: Path, connection: Connection, opening: Opening) -> None:
    """Send the events of samplers that asked this monitor for the same name, and ended before it answered."""
    for spool in WaitingSpool.orphans(root):
        if spool.name == opening.name and _plain(spool.address) == _plain(connection.address):
            _send_waiting(root, connection, spool)


def send_all(root: Path, connection: Connection) -> dict[str, int]:
    """Send all that this monitor can take, and return the number of events by run."""
    sent: dict[str, int] = {}
    for spool in left_behind(root):
        try:
            run = run_from_wire(connection.ask("GetRun", pb.GetRunRequest(name=spool.name)).run)
        except UnknownRunError:
            run = None
        if run is None or spool_of(root, run, spool.source).folder != spool.folder:
            log.warning("the events in %s are for a run %r that this monitor does not have", spool.folder, spool.name)
        else:
            sent[run.name] = sent.get(run.name, 0) + _send(spool, Link(connection, run))
    for waiting in WaitingSpool.orphans(root):
        name, events = _send_waiting(root, connection, waiting)
        sent[name] = sent.get(name, 0) + events
    return sent


def _send_waiting(root: Path, connection: Connection, spool: WaitingSpool) -> tuple[str, int]:
    try:
        link = connection.persist(partial(spool.open, connection, partial(send_left_behind, root)))
    except UNMENDABLE as error:
        raise _set_aside(spool, error) from None
    try:
        events = _send(spool, link, spool.first_index or 0)
    finally:
        link.release()
    spool.close()
    return link.run.name, events


def _send(spool: Spool, link: Link, offset: int = 0) -> int:
    link, events = replace(link, source=spool.source), 0
    for path, first_index, batch in spool.saved(link.run.config):
        try:
            link.connection.persist(partial(link.push, offset + first_index, batch))
        except UNMENDABLE as error:
            raise _set_aside(spool, error) from None
        spool.remove(path)
        events += len(batch.omega)
    if events:
        log.warning("sent %d events that an earlier process had left unsent for run %r", events, link.run.name)
    return events


def _set_aside(spool: Spool, error: MonitorError) -> MonitorError:
    error.args = (f"unsent events of an earlier process, now in {spool.set_aside()}, do not fit: {error}",)
    return error


def _plain(address: str) -> str:
    return address.replace("localhost:", "127.0.0.1:")
