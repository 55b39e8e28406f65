"""Sends what earlier processes have left in the spool."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from monitor_service.client.connection import Connection, log
from monitor_service.client.opening import Link, Opening
from monitor_service.client.spool import Spool, left_behind, spool_of
from monitor_service.client.waiting import WaitingSpool
from monitor_service.errors import MonitorError, RunBusyError, UnknownRunError
from monitor_service.run_info import RunInfo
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
        is_for_this_run = spool.name == opening.name and _is_meant_for(spool, connection)
        if is_for_this_run and _send_waiting(root, connection, spool) is None:
            return


def send_all(root: Path, connection: Connection) -> dict[str, int]:
    """Send all that this monitor can take, and return the number of events by run."""
    sent: dict[str, int] = {}
    for spool in left_behind(root):
        run = _find_run(connection, spool.name)
        if run is None or spool_of(root, run, spool.source).folder != spool.folder:
            log.warning("the events in %s are for a run %r that this monitor does not have", spool.folder, spool.name)
        else:
            sent[run.name] = sent.get(run.name, 0) + _send(spool, Link(connection, run))
    # Events must keep their order, so a spool that has to wait holds up the later ones of its run.
    held_up: set[tuple[str, str]] = set()
    for waiting in WaitingSpool.orphans(root):
        destination = waiting.name, _plain(waiting.address)
        if destination in held_up or (result := _send_waiting(root, connection, waiting)) is None:
            held_up.add(destination)
        else:
            name, events = result
            sent[name] = sent.get(name, 0) + events
    return sent


def _find_run(connection: Connection, name: str) -> RunInfo | None:
    try:
        return run_from_wire(connection.ask("GetRun", pb.GetRunRequest(name=name)).run)
    except UnknownRunError:
        return None


def _send_waiting(root: Path, connection: Connection, spool: WaitingSpool) -> tuple[str, int] | None:
    """The run's name and the number of events sent, or None if they may be accepted later or by another monitor."""
    try:
        link = connection.persist(partial(spool.open, connection, partial(send_left_behind, root)))
    except MonitorError as error:
        if isinstance(error, RunBusyError) or (spool.is_refused and not _is_meant_for(spool, connection)):
            log.warning("the events in %s stay there, for the monitor at %s: %s", spool.folder, spool.address, error)
            return None
        raise _set_aside_if_refused(spool, error) from None
    try:
        events = _send(spool, link, spool.first_index or 0)
    finally:
        link.release()
    spool.close()
    return link.run.name, events


def _send(spool: Spool, link: Link, offset: int = 0) -> int:
    link, events, end = replace(link, source=spool.source), 0, 0
    for path, first_index, batch in spool.saved(link.run.config):
        try:
            with spool.noting_refusal():
                link.connection.persist(partial(link.push, offset + first_index, batch))
        except MonitorError as error:
            raise _set_aside_if_refused(spool, error) from None
        spool.remove(path)
        if first_index + len(batch) > end:
            events += len(batch[max(end - first_index, 0) :].omega)
            end = first_index + len(batch)
    if events:
        log.warning("sent %d events that an earlier process had left unsent for run %r", events, link.run.name)
    return events


def _set_aside_if_refused(spool: Spool, error: MonitorError) -> MonitorError:
    if spool.is_refused:
        error.args = (f"unsent events of an earlier process, now in {spool.set_aside()}, do not fit: {error}",)
    return error


def _is_meant_for(spool: WaitingSpool, connection: Connection) -> bool:
    return _plain(spool.address) == _plain(connection.address)


def _plain(address: str) -> str:
    return address.replace("localhost:", "127.0.0.1:")
