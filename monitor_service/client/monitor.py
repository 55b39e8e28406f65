"""A connection to a monitor."""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Self
from weakref import WeakSet

from monitor_service.client.connection import Connection, Outage, log
from monitor_service.client.credentials import Credentials
from monitor_service.client.outbox import Outbox
from monitor_service.client.run import Run
from monitor_service.client.spool import UNMENDABLE, Spool, default_spool_folder
from monitor_service.errors import InvalidInputError, UnavailableError
from monitor_service.limits import MAX_BATCH_EVENTS
from monitor_service.rule.config import RunConfig
from monitor_service.rule.events import EventBatch
from monitor_service.rule.groups import GroupBatch, join
from monitor_service.rule.position import ChainPosition, EnsemblePosition, Position, start_position
from monitor_service.rule.status import Checkpoint
from monitor_service.run_info import RunInfo, check_name, check_source, check_tags
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.channel import DEFAULT_ADDRESS
from monitor_service.wire.events import batch_from_wire
from monitor_service.wire.runs import checkpoint_from_wire, config_to_wire, run_from_wire


class MonitorClient:
    """Opens, reads and manages runs. Threads may share it; a forked process needs its own.

    Args:
        address: The monitor's HOST:PORT.
        patience: For how many seconds a call that has to wait keeps trying, before it raises `UnavailableError`.
        spool: The folder for unsent events while the monitor is away. By default it is `GIBBS_MONITOR_SPOOL`, or
            else ~/.local/state/gibbs-monitor/unsent.
        credentials: A token and TLS settings. By default they come from the environment.
    """

    def __init__(
        self,
        address: str = DEFAULT_ADDRESS,
        *,
        patience: float = 60.0,
        spool: str | Path | None = None,
        credentials: Credentials | None = None,
    ) -> None:
        if not patience > 0:
            raise InvalidInputError(f"patience is {patience}; it must be positive", field="patience")
        self._connection = Connection(address, patience, credentials or Credentials.from_environment())
        self._spool = default_spool_folder() if spool is None else Path(spool)
        self._runs: WeakSet[Run] = WeakSet()

    def open_run(
        self,
        name: str,
        config: RunConfig,
        *,
        tags: Mapping[str, str] | None = None,
        source: str | None = None,
        from_start: bool = False,
        batch_events: int = 10_000,
        flush_interval: float = 0.1,
        buffer_events: int = 1_000_000,
    ) -> Run:
        """Create a run or resume it. Events that an earlier process left unsent go first.

        Args:
            name: Unique on the monitor.
            config: Must equal the run's own, if it exists.
            tags: Free notes, kept if this call creates the run.
            source: For an ensemble, this sampler's name. Several can feed one run, and each numbers its own groups.
                By default every call is a new source.
            from_start: The sampler gives its record again from the first event, as a seeded simulation can. The
                monitor checks what it already holds, and counts it once. Otherwise events follow those stored.
            batch_events: Events are sent when this many are waiting,
            flush_interval: or after this many seconds.
            buffer_events: Recording waits only while more than this many events are unacknowledged.

        Raises:
            ConfigMismatchError: The run exists with another configuration.
        """
        check_name(name)
        check_tags(tags or {})
        if not (0 < batch_events <= MAX_BATCH_EVENTS and buffer_events > 0 and 0 < flush_interval <= 3600):
            raise InvalidInputError(
                f"batch_events must be 1 to {MAX_BATCH_EVENTS:,}, buffer_events positive, flush_interval 0 to 3600 s"
            )
        if source is None:
            source = uuid.uuid4().hex if config.kind == "ensemble" else ""
        else:
            check_source(source, config)
        request = pb.OpenRunRequest(name=name, config=config_to_wire(config), tags=tags, source=source)
        opened = self._connection.ask("OpenRun", request)
        info = run_from_wire(opened.run)
        if sum(self._send_saved(info, spool) for spool in Spool.left_behind(self._spool, info)):
            opened = self._connection.ask("OpenRun", request)
            info = run_from_wire(opened.run)
        if info.status.should_stop:
            log.warning("run %r had already stopped (%s); a new verdict needs a new name", name, info.status.reason)
        position = start_position(config) if from_start else self._end_of(info, opened.next_index)
        run = Run(
            self._connection,
            info,
            position,
            Outbox(position.length, batch_events, Spool(self._spool, info, source)),
            batch_events=batch_events,
            buffer_events=buffer_events,
            flush_interval=flush_interval,
        )
        self._runs.add(run)
        return run

    def get_run(self, name: str, *, detail: bool = False) -> RunInfo:
        """With `detail`, the status has the histogram and the label counts."""
        check_name(name)
        return run_from_wire(self._connection.ask("GetRun", pb.GetRunRequest(name=name, detail=detail)).run)

    def list_runs(self) -> Iterator[RunInfo]:
        """Every run, by name."""
        token = None
        while token != "":
            page = self._connection.ask("ListRuns", pb.ListRunsRequest(page_token=token))
            yield from map(run_from_wire, page.runs)
            token = page.next_page_token

    def watch_run(self, name: str) -> Iterator[RunInfo]:
        """The run now and after each change, until it has stopped. It goes on across a restart of the monitor."""
        check_name(name)
        outage = Outage()
        while True:
            try:
                for response in self._connection.stream("WatchRun", pb.WatchRunRequest(name=name)):
                    outage.ended()
                    yield run_from_wire(response.run)
                return
            except UnavailableError as error:
                self._connection.pause(outage, error)

    def read_events(self, name: str, *, first_index: int = 0) -> Iterator[EventBatch | GroupBatch]:
        """The stored record, a page at a time. For an ensemble the index counts groups."""
        check_name(name)
        while True:
            page = self._connection.ask("ListEvents", pb.ListEventsRequest(name=name, first_index=first_index))
            yield batch_from_wire(page)
            if not page.HasField("next_index"):
                return
            first_index = page.next_index

    def read_checkpoints(self, name: str, *, first_index: int = 0) -> Iterator[Checkpoint]:
        """The run's checkpoints in order, from the one numbered `first_index`."""
        check_name(name)
        while True:
            page = self._connection.ask(
                "ListCheckpoints", pb.ListCheckpointsRequest(name=name, first_index=first_index)
            )
            yield from map(checkpoint_from_wire, page.checkpoints)
            if not page.HasField("next_index"):
                return
            first_index = page.next_index

    def cancel_run(self, name: str) -> RunInfo:
        """Stop a run, unless it has stopped. Its record is kept."""
        check_name(name)
        return run_from_wire(self._connection.ask("CancelRun", pb.CancelRunRequest(name=name)).run)

    def delete_run(self, name: str) -> None:
        """Remove a run and its record, for good."""
        # Not retried: after a lost answer, the name could be another run's.
        self.get_run(name)
        self._connection.call("DeleteRun", pb.DeleteRunRequest(name=name))

    def close(self) -> None:
        """Close the runs opened here, and then the connection."""
        with ExitStack() as stack:
            stack.callback(self._connection.close)
            for run in self._runs:
                stack.callback(run.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _send_saved(self, run: RunInfo, spool: Spool) -> bool:
        files = events = 0
        for path, first_index, batch in spool.saved():
            try:
                self._connection.persist(partial(self._connection.push, run, spool.source, first_index, batch))
            except UNMENDABLE as error:
                error.args = (f"unsent events of an earlier process, now in {spool.set_aside()}, do not fit: {error}",)
                raise
            spool.remove(path)
            files, events = files + 1, events + len(batch.omega)
        if events:
            log.warning("sent %d events that an earlier process had left unsent for run %r", events, run.name)
        return files > 0

    def _end_of(self, run: RunInfo, next_index: int) -> Position:
        if run.config.kind == "ensemble":
            return EnsemblePosition(groups=next_index)
        if not run.status.events and not run.status.steps:
            return ChainPosition()
        last = max(next_index - 1, 0)
        tail = join(list(self.read_events(run.name, first_index=last)))
        return ChainPosition().after(tail, run.config)._replace(events=last + len(tail))
