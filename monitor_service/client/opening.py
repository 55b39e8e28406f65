"""Opening a run on the monitor, and the calls that its sampler then makes."""

import secrets
import time
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from typing import Literal, get_args

from monitor_service.client.connection import Connection, log
from monitor_service.errors import (
    InvalidInputError,
    MonitorError,
    RunExistsError,
    UnsupportedError,
)
from monitor_service.limits import MAX_NAME_LENGTH
from monitor_service.model.batches import Batch, GroupBatch
from monitor_service.model.config import GOAL_SETTINGS, OBSERVABLE_SETTINGS, RunConfig, settings_in_use
from monitor_service.rule.status import Status
from monitor_service.run_info import RunInfo, check_name, check_source, check_tags, replaced_run
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.messages import batch_to_wire, config_to_wire, run_from_wire, status_from_wire
from monitor_service.wire.transport import GOALS, HOLDS, OBSERVABLES, SILENCE_SECONDS

IfExists = Literal["resume", "fail", "new"]

# Nobody should wait long for a courtesy to the next sampler.
_RELEASE_SECONDS = 2.0


def made_up_name(stem: str = "run") -> str:
    """A name that no other run has, and that sorts by time."""
    return f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"


@dataclass(frozen=True, kw_only=True)
class Opening:
    """What a sampler asks for; `MonitorClient.open_run` describes it. Asking again with the same `key` is safe."""

    name: str
    config: RunConfig
    tags: dict[str, str]
    source: str
    if_exists: IfExists
    from_start: bool
    key: str = field(default_factory=lambda: secrets.token_hex(16))

    def __post_init__(self) -> None:
        check_name(self.name)
        check_tags(self.tags)
        if self.source:
            check_source(self.source, self.config)
        if self.if_exists not in get_args(IfExists):
            raise InvalidInputError(
                f"if_exists is {self.if_exists!r}; it must be resume, fail or new", field="if_exists"
            )


@dataclass(frozen=True)
class Link:
    """One sampler's way to one run. Each method is one attempt.

    Attributes:
        run: The run as it was when opened.
        writer: The name under which the sampler holds a chain, if it does.
        stored: The events that the run then held, or the groups from this source.
    """

    connection: Connection
    run: RunInfo
    source: str = ""
    writer: str = ""
    stored: int = 0

    def push(self, first_index: int, batch: Batch) -> Status:
        if isinstance(batch, GroupBatch):
            if batch.energy is not None and not self.connection.has(GOALS):
                raise _too_old(self.connection, "energies")
            if batch.observables and not self.connection.has(OBSERVABLES):
                raise _too_old(self.connection, "observables")
            if batch.energy_by_step is not None and not self.connection.has(OBSERVABLES):
                raise _too_old(self.connection, "energy_by_step")
            if batch.pair is not None and not self.connection.has(OBSERVABLES):
                raise _too_old(self.connection, "pairs")
        request = pb.PushEventsRequest(
            name=self.run.name,
            run_id=self.run.id,
            source=self.source,
            writer=self.writer,
            first_index=first_index,
            **batch_to_wire(batch),
        )
        return status_from_wire(self.connection.call("PushEvents", request).status)

    def poll(self) -> Status:
        """The status. It also shows that the sampler is alive."""
        if self.writer:
            request = pb.KeepRunRequest(name=self.run.name, run_id=self.run.id, writer=self.writer)
            return status_from_wire(self.connection.call("KeepRun", request).run.status)
        run = self.connection.call("GetRun", pb.GetRunRequest(name=self.run.name)).run
        if run.id != self.run.id:
            raise replaced_run(self.run.name)
        return status_from_wire(run.status)

    def release(self) -> None:
        """If this fails, the next sampler only waits a little."""
        if self.writer:
            request = pb.KeepRunRequest(name=self.run.name, run_id=self.run.id, writer=self.writer, release=True)
            with suppress(MonitorError):
                self.connection.call("KeepRun", request, _RELEASE_SECONDS)


def open_link(connection: Connection, opening: Opening, deadline: float) -> Link:
    """One attempt to create the run or to resume it."""
    holds = connection.has(HOLDS, deadline)
    if not holds and opening.if_exists != "resume":
        raise _too_old(connection, f"if_exists={opening.if_exists!r}")
    for feature, settings in ((GOALS, GOAL_SETTINGS), (OBSERVABLES, OBSERVABLE_SETTINGS)):
        if (used := settings_in_use(opening.config, settings)) and not connection.has(feature, deadline):
            raise _too_old(connection, ", ".join(used))
    is_chain = opening.config.kind == "chain"
    request = pb.OpenRunRequest(
        config=config_to_wire(opening.config),
        tags=opening.tags,
        source=opening.source,
        creation_key="" if opening.if_exists == "resume" else opening.key,
        writer=opening.key if holds and is_chain else "",
        replays=holds and opening.from_start,
    )
    for number in count(1):
        suffix = f"-{number}" if number > 1 else ""
        request.name = opening.name[: MAX_NAME_LENGTH - len(suffix)] + suffix
        try:
            opened = connection.call("OpenRun", request, deadline + SILENCE_SECONDS * is_chain)
            break
        except RunExistsError:
            if opening.if_exists != "new":
                raise
    if is_chain and not holds:
        log.warning(
            "the monitor at %s is too old to refuse a second sampler on run %r", connection.address, request.name
        )
    run = run_from_wire(opened.run)
    # Behind a proxy, the replica that opened the run may be older than the one that listed its features.
    if ignored := run.config.differences(opening.config):
        raise UnsupportedError(
            f"a monitor at {connection.address} has ignored {', '.join(ignored)}; "
            f"upgrade every replica, and delete run {run.name!r}"
        )
    return Link(connection, run, opening.source, request.writer, opened.next_index)


def _too_old(connection: Connection, needed: str) -> UnsupportedError:
    return UnsupportedError(f"the monitor at {connection.address} is too old for {needed}; upgrade it")
