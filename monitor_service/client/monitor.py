"""The client of a monitor, which opens, reads and manages runs."""

import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, Self
from weakref import WeakSet

from monitor_service.client import lifetime
from monitor_service.client.connection import Connection, Outage, log
from monitor_service.client.grpc_channel import Credentials, is_tls_mistake
from monitor_service.client.opening import IfExists, Link, Opening, made_up_name, open_link
from monitor_service.client.run import Run, inherited_stop_message
from monitor_service.client.sender import Outbox, Sender
from monitor_service.client.spool import (
    Spool,
    WaitingSpool,
    default_spool_folder,
    send_all,
    send_left_behind,
    send_orphans,
    spool_of,
)
from monitor_service.errors import InvalidInputError, MonitorError, StoreError, UnavailableError
from monitor_service.limits import MAX_BATCH_EVENTS
from monitor_service.model.batches import EventBatch, GroupBatch, join
from monitor_service.model.config import RunConfig
from monitor_service.model.position import ChainPosition, EnsemblePosition, Position, start_position
from monitor_service.model.verdict import Checkpoint
from monitor_service.rule.kinds import new_rule
from monitor_service.run_info import RunInfo, check_name, check_source, replaced_run
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.messages import batch_from_wire, checkpoint_from_wire, run_from_wire
from monitor_service.wire.transport import DEFAULT_ADDRESS, OBSERVABLES

# With `offline`, how long a monitor has to answer before the run starts without it.
_OFFLINE_SECONDS = 1.0


class MonitorClient:
    """Opens, reads and manages runs. Threads may share it, and so may forked processes.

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
        self._senders: WeakSet[Sender] = WeakSet()
        lifetime.client_opened(self)

    def open_run(
        self,
        name: str | RunConfig | None = None,
        config: RunConfig | None = None,
        *,
        if_exists: IfExists = "resume",
        offline: bool = False,
        tags: Mapping[str, str] | None = None,
        source: str | None = None,
        from_start: bool = False,
        batch_events: int = 10_000,
        flush_interval: float = 0.1,
        buffer_events: int = 1_000_000,
    ) -> Run:
        """Create a run or resume it. Events that an earlier process left unsent go first.

        Args:
            name: Unique on the monitor. Leave it out, as in `open_run(config)`, to have one made up.
            config: Must equal the run's own, if it is resumed.
            if_exists: If the name is taken: "resume" that run, "fail", or start a "new" one, whose name ends in -2,
                -3 and so on. `run.info.name` has the name.
            offline: If the monitor is away, do not wait for it: record to the spool, and open the run once it answers.
                `next_index` then counts from 0, whatever the run holds.
            tags: Free notes, kept if this call creates the run.
            source: For an ensemble, this sampler's name. Several can feed one run, and each numbers its own groups.
                By default every call is a new source.
            from_start: The sampler gives its record again from the first event, as a seeded simulation can. The
                monitor checks what it already holds, and counts it once. Otherwise events follow those stored.
            batch_events: Events are sent when this many are waiting.
            flush_interval: Fewer events are sent after this many seconds.
            buffer_events: Recording waits only while more than this many events are unacknowledged.

        Returns:
            The handle to record through.

        Raises:
            ConfigMismatchError: The run exists with another configuration.
            RunExistsError: It exists, and `if_exists` is "fail".
            RunBusyError: It is a chain that another sampler is feeding.
        """
        if isinstance(name, RunConfig) and config is None:
            name, config = None, name
        if not isinstance(config, RunConfig) or isinstance(name, RunConfig):
            raise InvalidInputError("open_run needs a RunConfig, after the run's name if it has one", field="config")
        if not (0 < batch_events <= MAX_BATCH_EVENTS and buffer_events > 0 and 0 < flush_interval <= 3600):
            raise InvalidInputError(
                f"batch_events must be 1 to {MAX_BATCH_EVENTS:,}, buffer_events positive, flush_interval 0 to 3600 s"
            )
        if source is None:
            source = uuid.uuid4().hex if config.kind == "ensemble" else ""
        else:
            check_source(source, config)
        opening = Opening(
            name=made_up_name() if name is None else name,
            config=config,
            tags=dict(tags or {}),
            source=source,
            if_exists=if_exists,
            from_start=from_start,
        )
        link: Link | Callable[[], Link]
        spool: Spool
        if offline and (absence := self._absence()) is not None:
            spool = self._waiting_spool(opening, absence)
            link, info, position = partial(self._open_later, spool), _unopened(opening), start_position(config)
        else:
            link, position = self._open_now(opening)
            info, spool = link.run, spool_of(self._spool, link.run, source)
        outbox = Outbox(position.length, batch_events, spool)
        sender = Sender(self._connection, info, link, outbox, flush_interval)
        self._senders.add(sender)
        return Run(sender, outbox, position, replays=from_start, batch_events=batch_events, buffer_events=buffer_events)

    def send_unsent(self) -> dict[str, int]:
        """Send what earlier processes have left in the spool, as `open_run` does for one run.

        Returns:
            The number of events sent, by the name of their run.
        """
        return send_all(self._spool, self._connection)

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
        outage, run_id = Outage(), None
        while True:
            try:
                for response in self._connection.stream("WatchRun", pb.WatchRunRequest(name=name)):
                    outage.ended()
                    if run_id not in (None, response.run.id):
                        raise replaced_run(name)
                    run_id = response.run.id
                    yield run_from_wire(response.run)
                return
            except UnavailableError as error:
                self._connection.pause(outage, error)

    def read_events(self, name: str, *, first_index: int = 0) -> Iterator[EventBatch | GroupBatch]:
        """The stored record, a page at a time. For an ensemble the index counts groups."""
        check_name(name)
        yield from map(
            batch_from_wire, self._pages("ListEvents", pb.ListEventsRequest(name=name, first_index=first_index))
        )

    def read_checkpoints(self, name: str, *, first_index: int = 0) -> Iterator[Checkpoint]:
        """The run's checkpoints in order, from the one numbered `first_index`."""
        check_name(name)
        for page in self._pages("ListCheckpoints", pb.ListCheckpointsRequest(name=name, first_index=first_index)):
            yield from map(checkpoint_from_wire, page.checkpoints)

    def cancel_run(self, name: str) -> RunInfo:
        """Stop a run, unless it has stopped. Its record is kept."""
        check_name(name)
        return run_from_wire(self._connection.ask("CancelRun", pb.CancelRunRequest(name=name)).run)

    def delete_run(self, name: str) -> None:
        """Remove a run and its record, for good."""
        # Not retried: after a lost answer, the name could be another run's.
        # A run that is damaged can still be deleted.
        with suppress(StoreError):
            self.get_run(name)
        self._connection.call("DeleteRun", pb.DeleteRunRequest(name=name))

    def close(self) -> None:
        """Close the runs opened here, and then the connection."""
        with ExitStack() as stack:
            stack.callback(lifetime.client_closed, self)
            stack.callback(self._connection.close)
            for sender in self._senders:
                stack.callback(sender.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _pages(self, method: str, request: pb.ListEventsRequest | pb.ListCheckpointsRequest) -> Iterator[Any]:
        run_id = None
        while True:
            page = self._connection.ask(method, request)
            if run_id not in (None, page.run_id):
                raise replaced_run(request.name)
            yield page
            if not page.HasField("next_index"):
                return
            run_id, request.first_index = page.run_id, page.next_index

    def _has_observables(self) -> bool:
        """Whether the monitor takes observables and their settings. It waits for a monitor that is away."""
        return self._connection.persist(partial(self._connection.has, OBSERVABLES, self._connection.deadline))

    def _absence(self) -> MonitorError | None:
        """Why the monitor cannot be reached now, or None if it can."""
        try:
            self._connection.call("GetFeatures", pb.GetFeaturesRequest(), _OFFLINE_SECONDS)
        except MonitorError as error:
            return error if error.retryable else None
        return None

    def _open_now(self, opening: Opening) -> tuple[Link, Position]:
        attempt = partial(open_link, self._connection, opening, self._connection.deadline)
        try:
            send_orphans(self._spool, self._connection, opening)
            link = self._connection.persist(attempt)
        except UnavailableError as error:
            if not is_tls_mistake(error):
                error.args = (f"{error}; start it, or record without it with open_run(..., offline=True)",)
            raise
        try:
            if send_left_behind(self._spool, link):
                link = self._connection.persist(attempt)
            _announce(link.run, opening)
            return link, start_position(opening.config) if opening.from_start else self._end_of(link.run, link.stored)
        except BaseException:
            link.release()
            raise

    def _waiting_spool(self, opening: Opening, absence: MonitorError) -> WaitingSpool:
        try:
            spool = WaitingSpool.create(self._spool, opening, self._connection.address)
        except OSError as error:
            raise UnavailableError(
                f"the monitor is away, and {self._spool} cannot be written: {error.strerror}"
            ) from None
        log.warning("%s; recording to %s meanwhile", absence, spool.folder)
        return spool

    def _open_later(self, spool: WaitingSpool) -> Link:
        send_orphans(self._spool, self._connection, spool.opening)
        link = spool.open(self._connection, partial(send_left_behind, self._spool))
        _announce(link.run, spool.opening)
        return link

    def _end_of(self, run: RunInfo, next_index: int) -> Position:
        if run.config.kind == "ensemble":
            return EnsemblePosition(groups=next_index)
        if not run.status.events and not run.status.steps:
            return ChainPosition()
        last = max(next_index - 1, 0)
        tail = join(list(self.read_events(run.name, first_index=last)))
        return ChainPosition().after(tail, run.config)._replace(events=last + len(tail))


def _announce(run: RunInfo, opening: Opening) -> None:
    """Says so where a run is not simply new, since a script that is run again does not expect that."""
    if run.name != opening.name:
        log.warning("there is a run named %r already, so this one is %r", opening.name, run.name)
    elif run.status.should_stop:
        log.warning("%s", inherited_stop_message(run))
    elif run.status.events and run.config.kind == "chain" and not opening.from_start:
        log.warning(
            'run %r goes on after %s earlier events, which its verdict will rest on too; if_exists="new" starts afresh',
            run.name,
            f"{run.status.events:,}",
        )


def _unopened(opening: Opening) -> RunInfo:
    return RunInfo(
        name=opening.name,
        id="",
        config=opening.config,
        tags=opening.tags,
        created_at=datetime.now(UTC),
        last_event_at=None,
        status=new_rule(opening.config).status,
    )
